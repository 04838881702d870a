package redisstore

import (
	"context"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A request first sets its costs aside from the leases that can cover them. Redis decides
// the other checks, if there are any. What was set aside is then spent, or put back.

// maxLeasedBytes bounds the text that a lease keeps, since clients choose some of it.
const maxLeasedBytes = 512

// lifeOf returns how long a check's grants last, or zero if it can have none.
func lifeOf(c *engine.Check) time.Duration {
	mayOpen := c.Account != nil && c.Account.IfOpen // Its total would open with what the counter holds.
	if c.Lease <= 0 || mayOpen || len(c.Subject)+len(c.Name) > maxLeasedBytes {
		return 0
	}
	return algorithm.Of(c.Limit.Algorithm).LeaseLife(c.Lease, c.Limit.Window, c.Limit.Capacity())
}

// mayMeetLeases includes a check that has no lease, since its counter may have one from before.
func (s *Store) mayMeetLeases(checks []engine.Check) bool {
	return s.Leases() > 0 || slices.ContainsFunc(checks, func(c engine.Check) bool { return c.Lease > 0 })
}

// spends reports whether o is of the kind that a lease can pay for.
func (o op) spends() bool { return o.cost > 0 && o.charge != engine.ChargeNever }

// A claim is one check's dealings with the lease on its counter.
type claim struct {
	// lease is nil if the counter is not busy.
	lease *lease
	// grant is what the cost is set aside from, or nil.
	grant *grant
}

func (s *Store) decideWithLeases(
	ctx context.Context, checks []engine.Check, ops []op, now time.Time,
) (engine.Decision, error) {
	claims := make([]claim, 0, 4)
	covered := 0
	for i := range checks {
		c := claim{lease: s.leases.find(ops[i].key)}
		if c.lease != nil {
			c.grant = c.lease.reserve(&checks[i], &ops[i], now)
		}
		if c.grant != nil {
			covered++
		}
		claims = append(claims, c)
	}

	d, err := s.decideUncovered(ctx, checks, ops, claims, covered, now)
	if covered < len(checks) {
		now = s.now()
	}
	for i, c := range claims {
		check, o := &checks[i], &ops[i]
		switch {
		case c.grant != nil && err != nil:
			c.lease.conclude(c.grant, check, o, o.isUnconditional(), now)
		case c.grant != nil:
			var at time.Time
			d.Results[i], at = c.lease.conclude(c.grant, check, o, d.Allowed || o.isUnconditional(), now)
			if d.At.IsZero() {
				d.At = at
			}
		case err == nil && !d.Results[i].Degraded:
			s.noteExact(c.lease, check, o, &d.Results[i], d, now)
		}
	}
	return d, err
}

// decideUncovered leaves the results of the covered checks empty.
func (s *Store) decideUncovered(
	ctx context.Context, checks []engine.Check, ops []op, claims []claim, covered int, now time.Time,
) (engine.Decision, error) {
	switch covered {
	case 0:
		return s.decideExactly(ctx, checks, ops, now)
	case len(checks):
		return engine.Decision{Allowed: true, Results: make([]engine.Result, len(checks))}, nil
	}
	otherChecks, otherOps := make([]engine.Check, 0, 4), make([]op, 0, 4)
	for i, c := range claims {
		if c.grant == nil {
			otherChecks = append(otherChecks, checks[i])
			otherOps = append(otherOps, ops[i])
		}
	}
	d, err := s.decideExactly(ctx, otherChecks, otherOps, now)
	if err != nil {
		return d, err
	}
	others := d.Results
	d.Results = make([]engine.Result, len(checks))
	for i, c := range claims {
		if c.grant == nil {
			d.Results[i], others = others[0], others[1:]
		}
	}
	return d, nil
}

// noteExact takes in Redis's result for a check, and corrects it for what l, if any, still holds.
func (s *Store) noteExact(l *lease, check *engine.Check, o *op, r *engine.Result, d engine.Decision, now time.Time) {
	spent := lifeOf(check) > 0 && o.spends() && r.Allowed && (d.Allowed || o.isUnconditional())
	if l == nil && spent {
		l = s.leases.noteCall(check, o, now)
	}
	if l != nil {
		l.noteExact(check, o, r, spent, d.At, now)
	}
}
