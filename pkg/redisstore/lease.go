package redisstore

import (
	"sync"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A lease is what this process holds of one busy counter, and what it knows of it.
//
// Its grants overlap, because the next is asked for before the last runs out.
// No call is submitted while mu is held, since a call that fails may end at once.
type lease struct {
	table *leases
	key   engine.Key

	mu sync.Mutex
	terms
	grants []*grant // oldest first
	demand demand
	// unrecorded is what has been spent here, and is not yet in the table's own.
	unrecorded int64

	seen sighting
	// used is the counter as last seen, less what was then held, plus what has been spent since.
	used int64

	// asking means that a grant is on its way. None is asked for before askAgain.
	asking   bool
	askAgain time.Time
	// dropped means that the table has forgotten the lease, so it must take no more.
	dropped bool
}

// terms are what a grant is good for. A check that has others cannot spend it.
type terms struct {
	limit   engine.Limit
	account engine.Account
	// life is how long a grant lasts.
	life time.Duration
}

func termsOf(c *engine.Check, o *op) terms {
	return terms{limit: o.limit, account: o.account, life: lifeOf(c)}
}

// A sighting is a result from Redis.
type sighting struct {
	engine.Result
	// at is Redis's time then, and heard is this process's.
	at, heard time.Time
}

// A grant is units that Redis was charged for in one step. Each of them is in one of left,
// reserved, spent and returning, until Redis has heard what became of it.
type grant struct {
	// check and op are those of the request that asked for it. Only op keeps the account.
	check engine.Check
	op    op
	size  int64
	// own is how much of the counter was this process's spending.
	own int64

	left, reserved, returning int64
	// spent stays zero if there is nobody to tell.
	spent int64
	// calls counts those in flight that settle it.
	calls int

	// These are on this process's monotonic clock. It may be spent until it ends, and counts
	// in Redis until it fades.
	asked, ends, fades time.Time
	// These are on Redis's, in Unix microseconds.
	at, expires int64
}

func (g *grant) isLive(now time.Time) bool { return now.Before(g.ends) }

// reserve sets a check's cost aside, or returns nil. Redis must then find the counter as
// the check would without leases, so what is held goes back ahead of it.
func (l *lease) reserve(c *engine.Check, o *op, now time.Time) *grant {
	t := termsOf(c, o)
	if !o.spends() || t.life == 0 {
		if o.cost != 0 {
			l.surrender(now)
		}
		return nil
	}
	l.mu.Lock()
	if t != l.terms {
		l.terms = t
		l.demand = demand{}
	} else if g := l.grantForLocked(o.cost, now); g != nil {
		g.left -= o.cost
		g.reserved += o.cost
		l.mu.Unlock()
		return g
	}
	calls := l.surrenderLocked(now)
	l.mu.Unlock()
	l.table.submit(calls...)
	return nil
}

func (l *lease) grantForLocked(cost int64, now time.Time) *grant {
	for _, g := range l.grants {
		if g.left >= cost && g.isLive(now) {
			return g
		}
	}
	return nil
}

// conclude spends a reservation or puts it back. It returns the check's result, and Redis's time.
func (l *lease) conclude(g *grant, c *engine.Check, o *op, spend bool, now time.Time) (engine.Result, time.Time) {
	var renewal *call
	l.mu.Lock()
	g.reserved -= o.cost
	if spend {
		if g.mustTell() {
			g.spent += o.cost
		}
		l.used += o.cost
		l.noteSpentLocked(o.cost, now)
		renewal = l.renewLocked(c, o, now)
	} else {
		g.left += o.cost
	}
	age := max(0, now.Sub(l.seen.heard))
	r := engine.Result{
		Allowed:    true,
		Leased:     true,
		Limit:      o.limit.Capacity(),
		Used:       min(l.used, o.limit.Capacity()),
		Reset:      resetWithout(l.seen.Used-l.used, l.seen.Reset-age, o.limit),
		Peak:       l.seen.Peak,
		PeakBefore: l.seen.Peak,
	}
	at := l.seen.at.Add(age)
	l.mu.Unlock()
	if renewal != nil {
		l.table.submit(renewal)
	}
	return r, at
}

// resetWithout returns when a counter would be fresh if it were not charged for what is held.
// That makes little difference to a window.
func resetWithout(held int64, reset time.Duration, limit engine.Limit) time.Duration {
	if held > 0 && algorithm.Of(limit.Algorithm).Refills {
		reset -= time.Duration(min(float64(held)*float64(limit.Window)/float64(limit.Count), float64(reset)))
	}
	return max(0, reset)
}

func (l *lease) noteSpentLocked(cost int64, now time.Time) {
	l.demand.add(cost, l.life, now)
	l.unrecorded = min(l.unrecorded+cost, engine.MaxCount)
}

// noteExact takes in a result that Redis gave at a time, and corrects it for what is held.
func (l *lease) noteExact(c *engine.Check, o *op, r *engine.Result, spent bool, at, now time.Time) {
	var renewal *call
	l.mu.Lock()
	seen := sighting{Result: *r, at: at, heard: now}
	if r.Allowed || o.cost == 0 { // A denial shows the count that denied.
		held := min(r.Used, l.heldLocked(at))
		r.Used -= held
		r.Reset = resetWithout(held, r.Reset, o.limit)
	}
	if spent && termsOf(c, o) == l.terms {
		l.seeLocked(seen)
		l.noteSpentLocked(o.cost, now)
		renewal = l.renewLocked(c, o, now)
	}
	l.mu.Unlock()
	if renewal != nil {
		l.table.submit(renewal)
	}
}

func (l *lease) seeLocked(seen sighting) {
	if seen.at.Before(l.seen.at) && l.seen.at.Sub(seen.at) < l.life {
		return // A later one got here first.
	}
	l.seen = seen
	l.used = max(0, seen.Used-l.heldLocked(seen.at))
}

// heldLocked returns how much of the counter, at a time of Redis's, is still unspent here.
func (l *lease) heldLocked(at time.Time) (held int64) {
	for _, g := range l.grants {
		if g.at <= at.UnixMicro() && at.UnixMicro() < g.expires {
			held += g.left + g.reserved + g.returning
		}
	}
	return held
}
