package storetest

import (
	"math/big"
	"slices"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
)

// A Model decides requests slowly and plainly: with unbounded numbers, and by
// searching for each wait instead of solving for it. Time must not go back.
type Model struct {
	tallies map[engine.Key]tally
}

// A tally is a counter as of time at. Its methods return changed copies.
type tally struct {
	at                int64
	start             int64    // of a sliding window
	end               int64    // of a fixed window
	current, previous int64    // window counts
	peak              int64    // of a fixed window
	period            string   // of a quota, by name
	level             *big.Rat // of a bucket
	log               []int64
	slots             []slot
	holder            int64 // of the check being settled
}

type slot struct{ takenAt, holder int64 }

func (t tally) after(l engine.Limit, now int64) tally {
	window := l.Length().Microseconds()
	switch l.Algorithm {
	case engine.SlidingWindow:
		for range 2 {
			if now >= t.start+window {
				t.start += window
				t.previous = t.current
				t.current = 0
			}
		}
		t.at = now
		if t.previous+t.current == 0 || t.used(l) == 0 {
			t.start = now
			t.previous = 0
		}
	case engine.FixedWindow:
		end := l.WindowEnd(time.UnixMicro(now))
		if period := periodEndingAt(l, end); period == t.period {
			t.end = max(t.end, end.UnixMicro())
		} else if now >= t.end {
			t = tally{end: end.UnixMicro(), period: period}
		}
	case engine.SlidingLog:
		t.log = slices.DeleteFunc(slices.Clone(t.log), func(at int64) bool { return at <= now-window })
	case engine.InFlight:
		t.slots = slices.DeleteFunc(slices.Clone(t.slots), func(s slot) bool { return s.takenAt <= now-window })
	case engine.TokenBucket, engine.LeakyBucket:
		drained := new(big.Rat).Mul(big.NewRat(now-t.at, window), big.NewRat(l.Count, 1))
		if t.level == nil || t.level.Cmp(drained) < 0 {
			t.level = drained
		}
		t.level = new(big.Rat).Sub(t.level, drained)
	default:
		panic(unmodelled(l))
	}
	t.at = now
	return t
}

func unmodelled(l engine.Limit) string { return "storetest: no model of " + l.Algorithm.String() }

// periodEndingAt names a window as its own time zone does, so that January is
// January everywhere. Hours have no such names, and go by UTC.
func periodEndingAt(l engine.Limit, end time.Time) string {
	last := end.Add(-time.Microsecond).UTC()
	switch {
	case l.Period == engine.NoPeriod:
		return last.String()
	case l.Period == engine.Hour:
		return last.Format("2006-01-02 15h")
	case l.Location != nil:
		last = last.In(l.Location)
	}
	return last.Format(time.DateOnly)
}

func floor(r *big.Rat) int64 { return new(big.Int).Div(r.Num(), r.Denom()).Int64() }

func (t tally) used(l engine.Limit) int64 {
	window := l.Length().Microseconds()
	switch l.Algorithm {
	case engine.SlidingWindow:
		carried := new(big.Rat).Mul(big.NewRat(t.start+window-t.at, window), big.NewRat(t.previous, 1))
		return min(floor(carried)+t.current, engine.MaxCount)
	case engine.FixedWindow:
		return t.current
	case engine.SlidingLog:
		return int64(len(t.log))
	case engine.InFlight:
		return int64(len(t.slots))
	case engine.TokenBucket, engine.LeakyBucket:
		return -floor(new(big.Rat).Neg(t.level))
	}
	panic(unmodelled(l))
}

func (t tally) add(l engine.Limit, n int64) tally {
	switch l.Algorithm {
	case engine.SlidingWindow:
		t.previous = max(0, t.previous+min(0, t.current+n))
		t.current = min(max(0, t.current+n), engine.MaxCount)
	case engine.FixedWindow:
		t.current = min(max(0, t.current+n), engine.MaxCount)
		t.peak = max(t.peak, t.current)
	case engine.SlidingLog:
		t.log = slices.Concat(t.log[:max(0, t.used(l)+min(n, 0))],
			slices.Repeat([]int64{t.at}, int(min(max(n, 0), engine.MaxLogCount+1))))
		t.log = t.log[max(0, len(t.log)-engine.MaxLogCount-1):]
	case engine.InFlight:
		taken := slices.Repeat([]slot{{t.at, t.holder}}, int(min(max(n, 0), engine.MaxLogCount+1)))
		var kept []slot // newest first
		for _, s := range slices.Backward(slices.Concat(t.slots, taken)) {
			if n < 0 && s.holder == t.holder {
				n++
			} else if len(kept) <= engine.MaxLogCount {
				kept = append(kept, s)
			}
		}
		slices.Reverse(kept)
		t.slots = kept
	case engine.TokenBucket, engine.LeakyBucket:
		t.level = new(big.Rat).Add(t.level, big.NewRat(min(n, engine.MaxCount-t.used(l)), 1))
	default:
		panic(unmodelled(l))
	}
	return t.after(l, t.at)
}

// wait returns the time until at most target is used.
func (t tally) wait(l engine.Limit, target int64) time.Duration {
	if t.used(l) <= target {
		return 0
	}
	if t.level != nil && l.Count == 0 {
		return l.Length()
	}
	if l.Algorithm == engine.FixedWindow {
		return time.Duration(t.end-t.at) * time.Microsecond
	}
	if target < 0 { // Queue up behind the checks that come first.
		t = t.add(l, min(-target, engine.MaxCount))
		target = 0
	}
	low, high := int64(0), int64(1<<52)
	for low < high {
		if middle := (low + high) / 2; t.after(l, t.at+middle).used(l) <= target {
			high = middle
		} else {
			low = middle + 1
		}
	}
	return time.Duration(low) * time.Microsecond
}

// look returns a counter as of now. Merely looking changes nothing, except that
// a period which lasts longer in l's time zone keeps its later end.
func (m *Model) look(key engine.Key, l engine.Limit, now time.Time) tally {
	saved := m.tallies[key]
	t := saved.after(l, now.UnixMicro())
	if t.period != "" && t.period == saved.period {
		m.tallies[key] = t
	}
	return t
}

// Decide returns what a store must answer.
func (m *Model) Decide(now time.Time, checks []engine.Check) engine.Decision {
	if m.tallies == nil {
		m.tallies = map[engine.Key]tally{}
	}
	d := engine.Decision{Allowed: true, At: now, Results: make([]engine.Result, len(checks))}
	held := map[engine.Key]int64{}
	var later []func()
	for i, c := range checks {
		key := c.Key()
		l := c.Limit
		r := &d.Results[i]
		cost := min(max(c.Cost, -engine.MaxCount), engine.MaxCount)
		leaky := l.Algorithm == engine.LeakyBucket && l.Count > 0 && cost <= l.Count
		target := l.Capacity() - held[key] - max(cost, 0)
		if leaky {
			target = l.Capacity() - held[key] - min(max(cost, 0), 1)
		}
		possible := target >= 0 || leaky
		current := func() tally { return m.look(key, l, now) }

		var delay time.Duration
		if t := current(); possible {
			delay = t.wait(l, target)
		}
		r.Allowed = cost < 0 || possible && delay <= l.MaxDelay
		d.Allowed = d.Allowed && (r.Allowed || c.Shadow)

		settle := func(apply bool) {
			t := current()
			t.holder = c.Holder
			r.PeakBefore = t.peak
			if apply && (cost > 0 || cost < 0 && t.used(l) > 0) {
				t = t.add(l, cost)
				m.tallies[key] = t
				if r.Allowed && cost > 0 {
					r.Delay = delay
				}
			}
			r.Limit = l.Capacity()
			r.Used = t.used(l)
			r.Peak = t.peak
			r.Reset = t.wait(l, 0)
			if l.Algorithm == engine.FixedWindow {
				r.Reset = time.UnixMicro(t.end).Sub(now)
			}
			if cost >= 0 && possible {
				r.RetryAfter = max(0, t.wait(l, target)-l.MaxDelay)
			} else if cost >= 0 {
				r.RetryAfter = l.Length()
			}
		}
		if cost < 0 || c.Charge == engine.ChargeAlways {
			settle(true)
			continue
		}
		due := c.Charge == engine.ChargeIfAllowed || c.Charge == engine.ChargeIfRoom && r.Allowed
		if due {
			held[key] = min(held[key]+cost, engine.MaxCount)
		}
		later = append(later, func() { settle(due && d.Allowed) })
	}
	for _, settle := range later {
		settle()
	}
	return d
}
