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
	ops := appendOps(make([]op, 0, 4), checks)
	asked := s.now()
	if s.mayMeetLeases(checks) {
		return s.decideWithLeases(ctx, checks, ops, asked)
	}
	return s.decideExactly(ctx, checks, ops, asked)
}

// decideExactly takes an op for each check.
func (s *Store) decideExactly(
	ctx context.Context, checks []engine.Check, ops []op, asked time.Time,
) (engine.Decision, error) {
	d, replayed, debts := s.denials.replay(ops, asked)
	if replayed {
		return d, nil
	}
	s.payDebts(debts)

	r := request{
		Decision: engine.Decision{Allowed: true, At: asked, Results: make([]engine.Result, len(checks))},
		checks:   checks,
		giveUp:   giveUpTime(ctx, checks),
	}
	calls := s.ask(ctx, &r, s.divide(make([]*call, 0, 4), ops), make([]*call, 0, 4))
	err := s.complete(ctx, &r)
	if len(calls) > 1 && !r.Allowed {
		s.giveBack(ctx, r.giveUp, calls, r.Results)
	}
	for _, c := range calls {
		if !c.answered {
			c.abandon(r.Allowed)
		}
		c.release()
	}
	s.unfreed.note(ops, r.unreached)
	if err != nil {
		return engine.Decision{}, err
	}
	s.rememberLocally(checks, ops, r.Results, asked)
	s.payDebts(s.denials.record(ops, r.Decision, asked, s.now))
	return r.Decision, nil
}

// A request is a decision in the making.
type request struct {
	engine.Decision
	checks []engine.Check
	giveUp time.Time

	// unreached lists the checks that Redis did not decide, for the reason cause.
	unreached []int
	cause     error
	// fallbackDenial holds the results of those that cut the request short, if any did.
	fallbackDenial []engine.Result
}

// ask sends the waiting calls stage by stage, and appends them to sent.
func (s *Store) ask(ctx context.Context, r *request, waiting, sent []*call) []*call {
	for stages := 1; len(waiting) > 0; stages++ {
		size := len(waiting)
		if r.Allowed && stages < maxStages {
			size = stageSize(waiting)
		}
		stage := waiting[:size]
		waiting = waiting[size:]
		for _, c := range stage {
			if !r.Allowed {
				c.onlyTest()
			}
			s.routes.submit(c)
		}
		var early []*call
		if stages == 1 {
			early = s.startEarly(make([]*call, 0, 4), waiting)
		}
		for _, c := range stage {
			err := c.await(ctx, r.giveUp)
			if errors.Is(err, errStraddles) {
				waiting = divideByKey(c, waiting)
				continue
			}
			r.note(c, err)
			sent = append(sent, c)
		}
		for _, c := range early {
			if r.noteEarly(c, c.await(ctx, r.giveUp)) {
				waiting = slices.DeleteFunc(waiting, func(w *call) bool { return w == c.aheadOf })
				c.aheadOf.recycle()
				sent = append(sent, c)
			}
		}
		if r.Allowed && r.cause != nil && len(waiting) > 0 {
			r.fallbackDenial = s.fallbackDenial(ctx, r.checks, r.unreached)
			r.Allowed = r.fallbackDenial == nil
		}
	}
	return sent
}

// startEarly submits what can go ahead of the waiting calls, and appends it to early.
func (s *Store) startEarly(early, waiting []*call) []*call {
	for _, c := range waiting {
		if ahead := s.earlyCall(c); ahead != nil {
			s.routes.submit(ahead)
			early = append(early, ahead)
		}
	}
	return early
}

// noteEarly is note for an early call, unless that did nothing. It reports which.
func (r *request) noteEarly(c *call, err error) (settled bool) {
	if errors.Is(err, errStraddles) || err == nil && !c.allowed() {
		c.release()
		return false
	}
	if err == nil {
		for i := range c.results {
			c.results[i].RetryAfter = 0 // The other half is free.
		}
	}
	r.note(c, err)
	return true
}

// note takes in the outcome of one call.
func (r *request) note(c *call, err error) {
	if err != nil {
		r.unreached = append(r.unreached, c.indices...)
		r.cause = err
		return
	}
	r.At = c.at
	r.Allowed = r.Allowed && c.allowed()
	for i, index := range c.indices {
		r.Results[index] = c.results[i]
	}
}

// complete answers for the checks that Redis did not decide.
func (s *Store) complete(ctx context.Context, r *request) error {
	if r.cause == nil {
		return nil
	}
	if errors.Is(r.cause, context.Canceled) && ctx.Err() != nil {
		r.Allowed = false
		return ctx.Err()
	}
	slices.Sort(r.unreached)
	err := s.fallBack(ctx, r.checks, r.unreached, &r.Decision, r.cause)
	for i, result := range r.fallbackDenial {
		// The counter may have found room since, but the denial stands.
		if result.Degraded && !result.Allowed && r.Results[i].Allowed {
			r.Results[i] = result
		}
	}
	return err
}

func (c *call) allowed() bool {
	for i := range c.ops {
		if !c.results[i].Allowed && !c.ops[i].shadow {
			return false
		}
	}
	return true
}

// giveBack refunds what some calls took for a request that another denied, and
// corrects their results. The refunds are sent even if the caller cannot wait.
func (s *Store) giveBack(ctx context.Context, giveUp time.Time, calls []*call, results []engine.Result) {
	var refunds []*call
	var undone []op
	for _, c := range calls {
		if !c.answered || !c.allowed() {
			continue
		}
		for i, o := range c.ops {
			r := &results[c.indices[i]]
			if !o.isConditional() || o.charge == engine.ChargeIfRoom && !c.results[i].Allowed {
				continue
			}
			o.cost = -o.cost
			o.at = c.at.UnixMicro()
			o.expires = c.at.Add(c.results[i].Reset).UnixMicro()
			refunds = place(refunds, 0, o, c.indices[i], sameKey)
			undone = append(undone, o)
			r.Peak = r.PeakBefore
			if r.Allowed {
				r.RetryAfter, r.Delay = 0, 0
			}
		}
	}
	for _, c := range refunds {
		s.routes.submit(c)
	}
	for _, c := range refunds {
		if c.await(ctx, giveUp) == nil {
			for i, index := range c.indices {
				results[index].Used = c.results[i].Used
				results[index].Reset = c.results[i].Reset
			}
		}
		c.release()
	}
	// Whoever was denied while these were charged must not stay so.
	s.payDebts(s.denials.forget(undone))
}
