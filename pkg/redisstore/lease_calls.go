package redisstore

import (
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// Nobody waits for a lease's calls. Each has one op, and ends in a function of this file.
// They share the requests' queue, so a call that is submitted first is run first.

// refusalPart makes the pause after a refusal this part of a grant's life.
const refusalPart = 10

// renewLocked returns the call for the next grant, or nil if none is due. It takes the check that was just charged.
func (l *lease) renewLocked(c *engine.Check, o *op, now time.Time) *call {
	if l.asking || l.dropped || now.Before(l.askAgain) {
		return nil
	}
	want := l.wantLocked(o.cost, now)
	if want == 0 || termsOf(c, o) != l.terms {
		return nil
	}
	own := l.ownLocked(*c)
	offer := l.offerLocked(want, own, now)
	if offer.size/busyCalls < o.cost {
		return nil
	}
	g := &grant{check: *c, op: *o, size: offer.size, own: own, asked: now, ends: now.Add(l.life)}
	g.check.Account = nil
	l.asking = true
	ask := g.opFor(spec{cost: g.size, purpose: forLease, ceiling: offer.ceiling})
	return l.table.newCall(ask, func(c *call) { l.granted(g, c) })
}

// opFor returns an op on the grant's counter that posts to no ledger.
func (g *grant) opFor(s spec) op {
	s.limit = g.op.limit
	return op{key: g.op.key, tag: g.op.tag, spec: s}
}

func (l *lease) granted(g *grant, c *call) {
	s := l.table.store
	now := s.now()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.asking = false
	if c.err != nil || !c.results[0].Allowed {
		l.askAgain = now.Add(l.life / refusalPart)
	}
	if c.inDoubt {
		l.table.own.Adopt(g.check, 0, 0) // What may be lost was earned, and must not be earned twice.
	}
	if c.err != nil {
		return
	}

	r := c.results[0]
	if r.Allowed {
		g.left = g.size
		g.at = c.at.UnixMicro()
		g.expires = c.at.Add(r.Reset).UnixMicro()
		g.fades = now.Add(r.Reset)
		// Redis ran the call after it was asked, so its window ends no sooner than this.
		if end := g.asked.Add(r.Reset); algorithm.Of(g.op.limit.Algorithm).Aligned && end.Before(g.ends) {
			g.ends = end
		}
		l.grants = append(l.grants, g)
	}
	if l.dropped || termsOf(&g.check, &g.op) != l.terms {
		g.ends = time.Time{}
		return
	}
	l.seeLocked(sighting{Result: r, at: c.at, heard: now})
	// What is held counts as used there, since it will be spent before the fallback is asked.
	s.rememberLocally([]engine.Check{g.check}, c.ops, c.results, now)
}

// surrender ends the grants at once.
func (l *lease) surrender(now time.Time) {
	l.mu.Lock()
	calls := l.surrenderLocked(now)
	l.mu.Unlock()
	l.table.submit(calls...)
}

func (l *lease) surrenderLocked(now time.Time) []*call {
	l.endGrantsLocked()
	return l.settleLocked(nil, now)
}

func (l *lease) endGrantsLocked() {
	for _, g := range l.grants {
		g.ends = time.Time{}
	}
}

// settleLocked appends the calls that tell Redis what became of the grants that are
// over, and forgets those that it knows all about.
func (l *lease) settleLocked(calls []*call, now time.Time) []*call {
	l.grants = slices.DeleteFunc(l.grants, func(g *grant) bool {
		if g.left > 0 && g.isLive(now) {
			return false
		}
		g.left = g.refundable(now)
		if g.left+g.spent > 0 && l.table.store.routes.isUp(g.op.tag) {
			calls = l.appendReport(l.appendRefund(calls, g), g)
		}
		return g.left+g.reserved+g.spent == 0 && g.calls == 0
	})
	return calls
}

// refundable returns how much of what is left Redis still counts.
func (g *grant) refundable(now time.Time) int64 {
	if !now.Before(g.fades) {
		return 0
	}
	if !algorithm.Of(g.op.limit.Algorithm).Refills {
		return g.left
	}
	// A bucket that has filled up since has given some back by itself. Only what was spent
	// here is known to have kept it from that, since other leases may have been returned.
	return max(0, min(g.left, g.size+g.own-refilled(g.op.limit, now.Sub(g.asked))))
}

func (l *lease) appendRefund(calls []*call, g *grant) []*call {
	amount := g.left
	if amount == 0 {
		return calls
	}
	g.left = 0
	g.returning += amount
	g.calls++
	refund := g.opFor(spec{cost: -amount, purpose: forLease, at: g.at, expires: g.expires})
	return append(calls, l.table.newCall(refund, func(c *call) {
		l.mu.Lock()
		g.calls--
		g.returning -= amount
		if c.err != nil && !c.inDoubt {
			g.left += amount
		}
		l.mu.Unlock()
		if s := l.table.store; c.err == nil {
			s.payDebts(s.denials.forget(c.ops))
		}
	}))
}

// mustTell reports whether a ledger or a watcher needs to know what is spent.
func (g *grant) mustTell() bool { return g.op.hasAccount() || g.check.Watcher != nil }

func (l *lease) appendReport(calls []*call, g *grant) []*call {
	amount := g.spent
	if amount == 0 {
		return calls
	}
	g.spent = 0
	g.calls++
	report := g.opFor(spec{
		cost: amount, charge: engine.ChargeAlways, shadow: true, purpose: forSpending, at: g.at, expires: g.expires,
	})
	report.account = g.op.account
	return append(calls, l.table.newCall(report, func(c *call) {
		l.mu.Lock()
		g.calls--
		if c.err != nil && !c.inDoubt {
			g.spent += amount
		}
		l.mu.Unlock()
		switch {
		case c.inDoubt && report.hasAccount():
			l.table.warnOfLostSpending()
		case c.err == nil && g.check.Watcher != nil && c.results[0].Peak > c.results[0].PeakBefore:
			g.check.Watcher.PeakRose(g.check, c.results[0])
		}
	}))
}
