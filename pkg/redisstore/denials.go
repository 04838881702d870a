package redisstore

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

const (
	// maxDenialAge bounds how long a change made elsewhere goes unnoticed.
	maxDenialAge = 950 * time.Millisecond

	maxDeniedKeys    = 16_384
	maxDenialsPerKey = 4
	// floodDenials is how many denials in a row by one key make a flood.
	floodDenials = 8
)

// denials remembers denied requests, so that a flood of them need not reach
// Redis. At first only an identical request is answered: any other may meet a
// limit with a longer wait, and its Retry-After would be too short. In a flood,
// that is the lesser harm, and any request that the same counter must deny is answered.
//
// Some checks are charged even when their request is denied. If the denial
// comes from memory, Redis has yet to hear of that charge. It is then a debt:
// an op that is sent later, ahead of the next request on its counter.
type denials struct {
	size atomic.Int64 // of byKey, so that an empty cache needs no lock

	mu    sync.RWMutex
	byKey map[engine.Key]streak // filed under the key of their denier
}

// A streak is the denials by one counter since it last had room.
type streak struct {
	latest []*denial
	length int
}

type denial struct {
	ops                    []op
	denier                 int // the op with the narrowest scope among those that denied
	decision               engine.Decision
	asked, answered, until time.Time
	// repeats counts the answers given from memory whose debts are still unsent.
	repeats atomic.Int64
}

func (known *denial) holdsAt(now time.Time) bool {
	return now.Before(known.until) && known.asked.Sub(now) < maxDenialAge // Or the clock was set back.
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
		for _, known := range m.byKey[ops[i].key].latest {
			if known.holdsAt(now) && slices.Equal(known.ops, ops) {
				return known.repeat(now), true, nil
			}
		}
	}
	for i := range ops {
		streak := m.byKey[ops[i].key]
		for _, known := range streak.latest {
			if streak.length >= floodDenials && known.holdsAt(now) && known.implies(ops, i) {
				return known.extend(now, ops, i), true, nil
			}
		}
	}
	for i := range ops {
		for _, known := range m.byKey[ops[i].key].latest {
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
		r := &d.Results[i]
		o := &known.ops[i]
		r.Reset = max(0, r.Reset-age)
		r.RetryAfter = max(0, r.RetryAfter-age)
		r.PeakBefore = r.Peak
		if o.charge == engine.ChargeAlways {
			r.Used = min(r.Used+times(o.cost, repeats), engine.MaxCount)
		}
	}
	return d
}

// implies reports whether ops[denier] is bound to deny a request, and answering
// that from memory loses nothing that must be recorded.
func (known *denial) implies(ops []op, denier int) bool {
	was := known.ops[known.denier]
	is := ops[denier]
	if is.cost < was.cost && !is.neverFits() {
		return false
	}
	is.cost = was.cost
	if is != was {
		return false
	}
	for i, o := range known.ops {
		// Two ops on one counter can be denied where either alone has room.
		if i != known.denier && o.key == was.key {
			return false
		}
	}
	if !slices.Equal(unconditional(known.ops), unconditional(ops)) {
		return false
	}
	// When a widely shared counter runs out, the many clients that it denies are no flood.
	return was.scope <= engine.ScopeAddress || !slices.ContainsFunc(ops, func(o op) bool {
		return o.scope < was.scope && !slices.Contains(known.ops, o)
	})
}

func unconditional(ops []op) (found []op) {
	for _, o := range ops {
		if o.isUnconditional() {
			found = append(found, o)
		}
	}
	return found
}

// extend answers a request that the denial implies. Counters that the denial
// knows nothing of are shown as unused.
func (known *denial) extend(now time.Time, ops []op, denier int) engine.Decision {
	repeated := known.repeat(now)
	d := engine.Decision{At: repeated.At, Results: make([]engine.Result, len(ops))}
	for i, o := range ops {
		if at := slices.Index(known.ops, o); at >= 0 {
			d.Results[i] = repeated.Results[at]
		} else {
			d.Results[i] = engine.Result{Allowed: true, Limit: o.limit.Capacity()}
		}
	}
	d.Results[denier] = repeated.Results[known.denier]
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
			o.cost = times(o.cost, repeats)
			o.charge = chargeIfOvershot
			o.shadow = true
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
	denier, age, ok := replayable(ops, d)
	if !ok || m.size.Load() >= maxDeniedKeys {
		return debts
	}
	d.Results = slices.Clone(d.Results)
	latest := &denial{
		ops:      slices.Clone(ops),
		denier:   denier,
		decision: d,
		asked:    asked,
		answered: now(),
		until:    asked.Add(age),
	}
	key := ops[denier].key

	m.mu.Lock()
	defer m.mu.Unlock()
	kept := []*denial{latest}
	for _, known := range m.byKey[key].latest {
		if len(kept) < maxDenialsPerKey && !slices.Equal(known.ops, ops) {
			kept = append(kept, known)
		} else {
			debts = known.appendDebts(debts)
		}
	}
	if m.byKey == nil {
		m.byKey = map[engine.Key]streak{}
	}
	m.byKey[key] = streak{latest: kept, length: m.byKey[key].length + 1}
	m.size.Store(int64(len(m.byKey)))
	return debts
}

// replayable reports whether repeating a request would be denied in the same
// way, for how long, and which op is its denier.
func replayable(ops []op, d engine.Decision) (denier int, age time.Duration, ok bool) {
	age = maxDenialAge
	for i := range ops {
		o := &ops[i]
		r := &d.Results[i]
		charged := o.cost > 0 && o.charge == engine.ChargeAlways
		aligned := algorithm.Of(o.limit.Algorithm).Aligned
		// Only an overshot fixed window is indifferent to when it is charged.
		if o.cost < 0 || charged && (!aligned || r.Used <= r.Limit) {
			return 0, 0, false
		}
		if !r.Allowed && !o.shadow && algorithm.Of(o.limit.Algorithm).HasSlots {
			return 0, 0, false
		}
		if aligned {
			age = min(age, r.Reset)
		}
		if !r.Allowed && !o.shadow {
			age = min(age, r.RetryAfter)
			if !ok || o.scope < ops[denier].scope {
				denier = i
				ok = true
			}
		}
	}
	return denier, age, ok && age > 0
}

// forget drops the denials by the keys of ops, and returns their debts.
func (m *denials) forget(ops []op) (debts []op) {
	if m.size.Load() == 0 {
		return nil
	}
	m.mu.RLock()
	found := slices.ContainsFunc(ops, func(o op) bool { return m.byKey[o.key].length > 0 })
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
	for key, streak := range m.byKey {
		if !slices.ContainsFunc(streak.latest, func(known *denial) bool { return known.holdsAt(now) }) {
			debts = m.dropLocked(key, debts)
		}
	}
	return debts
}

func (m *denials) dropLocked(key engine.Key, debts []op) []op {
	for _, known := range m.byKey[key].latest {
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
