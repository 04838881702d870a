package redisstore

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
)

// Decide implements engine.Store. If ctx has a deadline, it falls back shortly
// before then rather than wait for Redis; if it has none, Decide returns when
// it is cancelled. Otherwise it fails only for checks that are not valid and
// for engine.FallbackError.
func (s *Store) Decide(ctx context.Context, checks []engine.Check) (engine.Decision, error) {
	if err := engine.Validate(checks); err != nil {
		return engine.Decision{}, err
	}
	ops, asked := appendOps(make([]op, 0, 4), checks), s.now()
	d, replayed, debts := s.denials.replay(ops, asked)
	if replayed {
		return d, nil
	}
	s.payDebts(debts)

	d = engine.Decision{Allowed: true, At: asked, Results: make([]engine.Result, len(checks))}
	calls, giveUp := s.start(make([]*call, 0, 4), ops), giveUpTime(ctx, checks)
	var unreached []int
	var cause error
	for _, c := range calls {
		if err := c.await(ctx, giveUp); err != nil {
			unreached, cause = append(unreached, c.indices...), err
			continue
		}
		d.At, d.Allowed = c.at, d.Allowed && c.allowed()
		for i, index := range c.indices {
			d.Results[index] = c.results[i]
		}
	}

	var err error
	if errors.Is(cause, context.Canceled) && ctx.Err() != nil {
		d.Allowed, err = false, ctx.Err()
	} else if cause != nil {
		slices.Sort(unreached)
		err = s.fallBack(ctx, checks, unreached, &d, cause)
	}
	if len(calls) > 1 && !d.Allowed {
		s.giveBack(ctx, giveUp, calls, d.Results)
	}
	for _, c := range calls {
		if !c.answered {
			c.abandon(d.Allowed)
		}
		c.release()
	}
	if err != nil {
		return engine.Decision{}, err
	}
	s.rememberLocally(checks, ops, d.Results, asked)
	s.payDebts(s.denials.record(ops, d, asked, s.now))
	return d, nil
}

func (c *call) allowed() bool {
	for i := range c.ops {
		if !c.results[i].Allowed && !c.ops[i].shadow {
			return false
		}
	}
	return true
}

// giveBack refunds what some slots took for a request that another denied, and
// corrects their results. The refunds are sent even if the caller cannot wait.
func (s *Store) giveBack(ctx context.Context, giveUp time.Time, calls []*call, results []engine.Result) {
	var refunds []op
	var indices []int
	for _, c := range calls {
		if !c.answered || !c.allowed() {
			continue
		}
		for i, o := range c.ops {
			r := &c.results[i]
			if o.cost > 0 && (o.charge == engine.ChargeIfAllowed || o.charge == engine.ChargeIfRoom && r.Allowed) {
				o.cost, o.at, o.expires = -o.cost, c.at.UnixMicro(), c.at.Add(r.Reset).UnixMicro()
				refunds, indices = append(refunds, o), append(indices, c.indices[i])
				if r.Allowed {
					results[c.indices[i]].RetryAfter, results[c.indices[i]].Delay = 0, 0
				}
			}
		}
	}
	for _, c := range s.start(nil, refunds) {
		if c.await(ctx, giveUp) == nil {
			for i, index := range c.indices {
				r := &results[indices[index]]
				r.Used, r.Reset = c.results[i].Used, c.results[i].Reset
			}
		}
		c.release()
	}
	// Whoever was denied while these were charged must not stay so.
	s.payDebts(s.denials.forget(refunds))
}
