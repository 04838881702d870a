package redisstore

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
)

const (
	// maxDenialAge bounds how long a change made elsewhere goes unnoticed.
	maxDenialAge = 950 * time.Millisecond

	maxDeniedKeys    = 16_384
	maxDenialsPerKey = 4
)

// denials remembers denied requests, so that a flood of them need not reach
// Redis. Only an identical request is answered: any other may meet a limit
// with a longer wait, and its Retry-After would be wrong.
type denials struct {
	size atomic.Int64 // of byKey, so that an empty cache needs no lock

	mu    sync.RWMutex
	byKey map[engine.Key][]*denial // filed under the first key that denied
}

type denial struct {
	ops             []op
	decision        engine.Decision
	answered, until time.Time
	// repeats counts the replays whose always-charged ops Redis has yet to record.
	repeats atomic.Int64
}

// replay answers a request from memory if it can. If not, it returns the debts
// on the request's keys, which must reach Redis ahead of it.
func (m *denials) replay(ops []op, now time.Time) (d engine.Decision, ok bool, debts []op) {
	if m.size.Load() == 0 {
		return d, false, nil
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	for i := range ops {
		for _, known := range m.byKey[ops[i].key] {
			if now.Before(known.until) && slices.Equal(known.ops, ops) {
				return known.repeat(now), true, nil
			}
		}
	}
	for i := range ops {
		for _, known := range m.byKey[ops[i].key] {
			debts = known.appendDebts(debts)
		}
	}
	return d, false, debts
}

func (known *denial) repeat(now time.Time) engine.Decision {
	repeats := known.repeats.Add(1)
	age := max(0, now.Sub(known.answered))
	d := engine.Decision{At: known.decision.At.Add(age), Results: slices.Clone(known.decision.Results)}
	for i := range d.Results {
		r, o := &d.Results[i], &known.ops[i]
		r.Reset, r.RetryAfter, r.PeakBefore = max(0, r.Reset-age), max(0, r.RetryAfter-age), r.Peak
		if o.charge == engine.ChargeAlways {
			r.Used = min(r.Used+times(o.cost, repeats), engine.MaxCount)
		}
	}
	return d
}

func times(cost, n int64) int64 {
	if cost > engine.MaxCount/n {
		return engine.MaxCount
	}
	return cost * n
}

func (known *denial) appendDebts(debts []op) []op {
	repeats := known.repeats.Swap(0)
	for _, o := range known.ops {
		if repeats > 0 && o.charge == engine.ChargeAlways && o.cost > 0 {
			o.cost, o.charge, o.shadow = times(o.cost, repeats), chargeIfOvershot, true
			debts = append(debts, o)
		}
	}
	return debts
}

// record learns from Redis's answer to a request made at asked. It returns the
// debts of the denials that the answer outdates.
func (m *denials) record(ops []op, d engine.Decision, asked time.Time, now func() time.Time) (debts []op) {
	if d.Degraded {
		return nil
	}
	if d.Allowed || slices.ContainsFunc(ops, op.isUnconditional) {
		debts = m.forget(ops)
	}
	key, age, ok := replayable(ops, d)
	if !ok || m.size.Load() >= maxDeniedKeys {
		return debts
	}
	d.Results = slices.Clone(d.Results)
	latest := &denial{ops: slices.Clone(ops), decision: d, answered: now(), until: asked.Add(age)}

	m.mu.Lock()
	defer m.mu.Unlock()
	kept := []*denial{latest}
	for _, known := range m.byKey[key] {
		if len(kept) < maxDenialsPerKey && !slices.Equal(known.ops, ops) {
			kept = append(kept, known)
		} else {
			debts = known.appendDebts(debts)
		}
	}
	if m.byKey == nil {
		m.byKey = map[engine.Key][]*denial{}
	}
	m.byKey[key] = kept
	m.size.Store(int64(len(m.byKey)))
	return debts
}

// replayable reports whether repeating a request would be denied in the same
// way, for how long, and by which key first.
func replayable(ops []op, d engine.Decision) (key engine.Key, age time.Duration, ok bool) {
	age = maxDenialAge
	for i := range ops {
		o, r := &ops[i], &d.Results[i]
		charged := o.cost > 0 && o.charge == engine.ChargeAlways
		// Only an overshot fixed window is indifferent to when it is charged.
		if o.cost < 0 || charged && (o.limit.Algorithm != engine.FixedWindow || r.Used <= r.Limit) {
			return key, 0, false
		}
		if o.limit.Algorithm == engine.FixedWindow {
			age = min(age, r.Reset)
		}
		if !r.Allowed && !o.shadow {
			if age = min(age, r.RetryAfter); !ok {
				key, ok = o.key, true
			}
		}
	}
	return key, age, ok && age > 0
}

// forget drops the denials by the keys of ops, and returns their debts.
func (m *denials) forget(ops []op) (debts []op) {
	if m.size.Load() == 0 {
		return nil
	}
	m.mu.RLock()
	found := slices.ContainsFunc(ops, func(o op) bool { return m.byKey[o.key] != nil })
	m.mu.RUnlock()
	if !found {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for i := range ops {
		debts = m.dropLocked(ops[i].key, debts)
	}
	return debts
}

// expire drops the denials that are over at now, and returns their debts.
func (m *denials) expire(now time.Time) (debts []op) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for key, all := range m.byKey {
		if !slices.ContainsFunc(all, func(known *denial) bool { return now.Before(known.until) }) {
			debts = m.dropLocked(key, debts)
		}
	}
	return debts
}

func (m *denials) dropLocked(key engine.Key, debts []op) []op {
	for _, known := range m.byKey[key] {
		debts = known.appendDebts(debts)
	}
	delete(m.byKey, key)
	m.size.Store(int64(len(m.byKey)))
	return debts
}

// payDebts sends charges that nobody waits for.
func (s *Store) payDebts(debts []op) {
	for some := range slices.Chunk(debts, maxScriptWeight) {
		s.start(nil, some)
	}
}

func (s *Store) sweepDenials() {
	ticker := time.NewTicker(maxDenialAge / 2)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.payDebts(s.denials.expire(s.now()))
		case <-s.closed:
			return
		}
	}
}
