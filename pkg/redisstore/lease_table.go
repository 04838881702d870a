package redisstore

import (
	"encoding/binary"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/weir-limiter/weir/pkg/engine"
)

const (
	// maxLeases bounds the busy counters that are kept track of. Further ones stay exact.
	maxLeases = 32_768
	// sweepInterval is how long, at most, a grant that is over waits to be given back.
	sweepInterval = 100 * time.Millisecond
)

// leases are those of a store, by counter.
type leases struct {
	store *Store
	// own counts what this process has spent of its busy counters. It outlasts their leases.
	own *engine.Memory
	// tallies count the calls on counters that have no lease, at a fixed cost however many those are.
	tallies [1 << 16]atomic.Uint64

	size     atomic.Int64 // of byKey
	mu       sync.RWMutex
	byKey    map[engine.Key]*lease
	closed   bool
	inFlight inFlight

	logLoss rate.Sometimes
}

func (t *leases) init(s *Store) {
	t.store = s
	t.own = engine.NewMemory(engine.MemoryOptions{MaxCounters: 2 * maxLeases, Now: s.opts.now})
	t.byKey = map[engine.Key]*lease{}
	t.inFlight.ended.L = &t.inFlight.mu
	t.logLoss.Interval = time.Second
}

func (t *leases) find(key engine.Key) *lease {
	if t.size.Load() == 0 {
		return nil
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byKey[key]
}

// A tally is a counter's calls since a time. Counters share a place by the start of their
// keys, and the latest to come takes it.
type tally struct {
	owner uint16 // more of the key
	calls uint16
	since uint32 // in milliseconds
}

func unpackTally(word uint64) tally {
	return tally{owner: uint16(word >> 48), calls: uint16(word >> 32), since: uint32(word)}
}

func (t tally) pack() uint64 { return uint64(t.owner)<<48 | uint64(t.calls)<<32 | uint64(t.since) }

// noteCall counts a charge on a counter that has no lease. It returns one if that makes the counter busy.
func (t *leases) noteCall(c *engine.Check, o *op, now time.Time) *lease {
	terms := termsOf(c, o)
	place := &t.tallies[startOf(o.key)]
	fresh := tally{owner: binary.LittleEndian.Uint16(o.key[2:]), since: uint32(now.UnixMilli())}
	tally := unpackTally(place.Load())
	age := time.Duration(int32(fresh.since-tally.since)) * time.Millisecond
	if tally.owner != fresh.owner || age.Abs() >= terms.life {
		tally = fresh
	}
	if tally.calls++; tally.calls < busyCalls {
		place.Store(tally.pack()) // A race only loses a call.
		return nil
	}
	place.Store(0)
	if t.size.Load() >= maxLeases {
		return nil
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byKey[o.key] == nil && len(t.byKey) < maxLeases && !t.closed {
		earlier := times(o.cost, busyCalls-1)
		t.byKey[o.key] = &lease{
			table: t, key: o.key, terms: terms, demand: demand{start: now, current: earlier}, unrecorded: earlier,
		}
		t.size.Store(int64(len(t.byKey)))
	}
	return t.byKey[o.key]
}

func (t *leases) run() {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			t.sweep()
		case <-t.store.closed:
			return
		}
	}
}

func (t *leases) all() []*lease {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.AppendSeq(make([]*lease, 0, len(t.byKey)), maps.Values(t.byKey))
}

// sweep settles the grants that are over, and forgets the counters that are no longer busy.
// It sends one script's worth at a time, so that no request waits behind more.
func (t *leases) sweep() {
	var calls []*call
	now := t.store.now()
	for _, l := range t.all() {
		l.mu.Lock()
		calls = l.settleLocked(calls, now)
		isIdle := len(l.grants) == 0 && !l.asking && l.demand.isOver(l.life, now)
		l.dropped = l.dropped || isIdle
		l.mu.Unlock()
		if isIdle {
			t.forget(l)
		}
		if len(calls) >= maxScriptWeight {
			t.submitAndWait(calls)
			calls = calls[:0]
			now = t.store.now()
		}
	}
	t.submitAndWait(calls)
}

func (t *leases) forget(l *lease) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byKey[l.key] == l {
		delete(t.byKey, l.key)
		t.size.Store(int64(len(t.byKey)))
	}
}

// close settles every lease, as far as Redis is there to hear of it.
func (t *leases) close() {
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	for _, l := range t.all() {
		l.mu.Lock()
		l.dropped = true
		l.endGrantsLocked()
		l.mu.Unlock()
	}
	t.inFlight.await() // A grant may be on its way.
	t.sweep()
	t.inFlight.await()
	if slices.ContainsFunc(t.all(), (*lease).hasUnreported) {
		t.warnOfLostSpending()
	}
}

func (l *lease) hasUnreported() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.grants, func(g *grant) bool { return g.spent > 0 && g.op.hasAccount() })
}

func (t *leases) warnOfLostSpending() {
	t.logLoss.Do(func() {
		t.store.opts.Logger.Error("Redis failed, so a usage report may lack what was spent from a lease (sampled)")
	})
}

// newCall returns a call that must be submitted, and that then ends in a function.
func (t *leases) newCall(o op, then func(*call)) *call {
	t.inFlight.add(1)
	c := &call{then: func(c *call) {
		then(c)
		t.inFlight.add(-1)
	}}
	c.add(o, 0)
	return c
}

func (t *leases) submit(calls ...*call) {
	for _, c := range calls {
		t.store.routes.submit(c)
	}
}

func (t *leases) submitAndWait(calls []*call) {
	var open sync.WaitGroup
	open.Add(len(calls))
	for _, c := range calls {
		then := c.then
		c.then = func(c *call) {
			then(c)
			open.Done()
		}
	}
	t.submit(calls...)
	open.Wait()
}

// inFlight counts calls. Unlike a WaitGroup, it may be added to while it is waited for.
type inFlight struct {
	mu    sync.Mutex
	ended sync.Cond
	calls int
}

func (f *inFlight) add(calls int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.calls += calls; f.calls == 0 {
		f.ended.Broadcast()
	}
}

func (f *inFlight) await() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.calls > 0 {
		f.ended.Wait()
	}
}
