package engine

import (
	"context"
	"math/bits"
	"slices"
	"sync"
	"time"
)

// DefaultMaxCounters is the size of a Memory whose options give none.
const DefaultMaxCounters = 500_000

// MemoryOptions configure a Memory. The zero value is ready to use.
type MemoryOptions struct {
	// MaxCounters bounds the counters held, at up to about 200 bytes each. A sliding
	// log counts as one more for every eight requests in it. Ledgers hold as many totals besides.
	MaxCounters int
	// Now is the clock. Nil means time.Now.
	Now func() time.Time
}

// Memory is a Store that keeps its counters in this process.
//
// Its size is bounded by forgetting. When it is full, a new counter replaces
// an expired one, or else one that is little used; counters that are denying
// go last. A forgotten client starts afresh.
type Memory struct {
	now     func() time.Time
	shards  [shardCount]shard
	ledgers ledgers
}

// NewMemory returns an empty store. It needs no closing.
func NewMemory(opts MemoryOptions) *Memory {
	m := &Memory{now: opts.Now}
	if m.now == nil {
		m.now = time.Now
	}
	if opts.MaxCounters <= 0 {
		opts.MaxCounters = DefaultMaxCounters
	}
	m.ledgers.sheets = map[sheetName]*sheet{}
	m.ledgers.room = opts.MaxCounters
	for i := range m.shards {
		m.shards[i].init(max(1, opts.MaxCounters/shardCount))
	}
	return m
}

// A workspace is the scratch space of one decision.
type workspace struct {
	steps    []step
	counters []counter
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// Decide implements Store. It fails only for checks that are not valid.
func (m *Memory) Decide(_ context.Context, checks []Check) (Decision, error) {
	if err := Validate(checks); err != nil {
		return Decision{}, err
	}
	work := workspaces.Get().(*workspace)
	defer workspaces.Put(work)
	work.steps = slices.Grow(work.steps[:0], len(checks))
	work.counters = slices.Grow(work.counters[:0], len(checks))
	steps := work.steps[:len(checks)]
	counters := work.counters
	var shards uint64
	for i := range checks {
		key := checks[i].Key()
		at := 0
		for at < len(counters) && counters[at].key != key {
			at++
		}
		if at == len(counters) {
			counters = append(counters, counter{key: key, limit: checks[i].Limit})
		}
		steps[i] = step{check: &checks[i], counter: &counters[at]}
		shards |= 1 << shardOf(key)
	}

	m.lock(shards)
	defer m.unlock(shards)
	d := Decision{At: time.UnixMicro(m.now().UnixMicro()), Results: make([]Result, len(checks))}
	for i := range counters {
		c := &counters[i]
		c.now = d.At.UnixMicro()
		m.shards[shardOf(c.key)].loadLocked(c)
		c.view().advance()
	}
	d.Allowed = decide(steps, d.Results)
	for i := range counters {
		m.shards[shardOf(counters[i].key)].saveLocked(&counters[i])
	}
	m.ledgers.postAll(steps, d)
	return d, nil
}

// Reset implements Store.
func (m *Memory) Reset(_ context.Context, checks []Check) error {
	if err := Validate(checks); err != nil {
		return err
	}
	for i := range checks {
		key := checks[i].Key()
		s := &m.shards[shardOf(key)]
		s.mu.Lock()
		s.deleteLocked(key)
		s.mu.Unlock()
	}
	return nil
}

// Adopt sets the counter of a valid check to what another store has just
// reported of it, so that m can carry on should that store fail. A result does
// not tell when each unit was charged; Adopt assumes the latest time that fits.
// Nor does it tell who holds slots, so Adopt leaves an InFlight limit alone.
func (m *Memory) Adopt(check Check, used int64, reset time.Duration) {
	if definitions[check.Limit.Algorithm].HasSlots {
		return
	}
	c := &counter{key: check.Key(), limit: check.Limit, now: m.now().UnixMicro(), changed: true}
	c.denied = used >= check.Limit.Capacity()
	c.view().advance()
	c.view().charge(min(max(used, 0), MaxCount))
	// Move the charge back in time until it clears when the original does.
	early := min(max(0, c.untilFull()-reset.Microseconds()), c.limit.Length().Microseconds())
	c.stamp -= early
	for i := range c.log {
		c.log[i] -= early
	}
	s := &m.shards[shardOf(c.key)]
	s.mu.Lock()
	defer s.mu.Unlock()
	c.view().advance()
	s.saveLocked(c)
}

// lock locks a set of shards, always in the same order.
func (m *Memory) lock(set uint64) {
	for ; set != 0; set &= set - 1 {
		m.shards[bits.TrailingZeros64(set)].mu.Lock()
	}
}

func (m *Memory) unlock(set uint64) {
	for ; set != 0; set &= set - 1 {
		m.shards[bits.TrailingZeros64(set)].mu.Unlock()
	}
}
