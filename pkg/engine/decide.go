package engine

// A step is one check on its way through a decision.
type step struct {
	check   *Check
	counter *counter
	cost    int64
	target  int64 // the check has room once used is at most this
	settled bool
	// For an Account: by how much the step changed its counter, and when that counter's period ends.
	moved, periodEnd int64
}

// decide runs a request's steps on counters that have been advanced. Checks
// that share a counter see one another's costs, in order.
func decide(steps []step, results []Result) (allowed bool) {
	allowed = true
	for i := range steps {
		s := &steps[i]
		r := &results[i]
		s.test(r)
		allowed = allowed && (r.Allowed || s.check.Shadow)
		switch {
		case s.isUnconditional():
			s.settle(r, true)
		case s.due(r):
			s.counter.held = min(s.counter.held+s.cost, MaxCount)
		}
	}
	for i := range steps {
		s := &steps[i]
		r := &results[i]
		if !s.settled {
			s.settle(r, allowed && s.due(r))
		}
	}
	return allowed
}

// test finds out whether the step's counter has room.
func (s *step) test(r *Result) {
	s.counter.judgeBy(s.check.Limit)
	s.cost = min(max(s.check.Cost, -MaxCount), MaxCount)
	r.Limit = s.check.Limit.Capacity()
	need := s.counter.definition().Need(s.check.Limit.Count, s.cost)
	s.target = r.Limit - need - s.counter.held
	wait, possible := s.wait()
	r.Allowed = s.cost < 0 || possible && wait <= s.check.Limit.MaxDelay.Microseconds()
	if r.Allowed && s.cost > 0 {
		r.Delay = micros(wait)
	}
}

// wait returns the time until the step's counter falls to its target.
func (s *step) wait() (wait int64, possible bool) {
	if s.target < 0 && !s.counter.definition().Queues(s.check.Limit.Count, s.cost) {
		return 0, false
	}
	return s.counter.waitFor(s.target), true
}

// isUnconditional reports whether the step is charged whatever the verdict.
func (s *step) isUnconditional() bool { return s.cost < 0 || s.check.Charge == ChargeAlways }

// due reports whether the step is to be charged if the request is allowed.
func (s *step) due(r *Result) bool {
	return s.check.Charge == ChargeIfAllowed || s.check.Charge == ChargeIfRoom && r.Allowed
}

// settle applies the step's cost if told to, and completes its result.
func (s *step) settle(r *Result, apply bool) {
	s.counter.judgeBy(s.check.Limit)
	c := s.counter
	c.holder = s.check.Holder
	v := c.view()
	s.settled = true
	peakBefore := c.extra
	countBefore := c.count
	switch {
	case apply && s.cost > 0:
		v.charge(s.cost)
		c.changed = true
	case apply && s.cost < 0 && v.used() > 0:
		v.refund(-s.cost)
		c.changed = true
	default:
		r.Delay = 0
	}
	if c.definition().Aligned {
		r.Peak = c.extra
		r.PeakBefore = peakBefore
		s.moved = c.count - countBefore
		s.periodEnd = c.stamp
	}
	c.denied = c.denied || !r.Allowed
	r.Used = v.used()
	r.Reset = micros(c.untilFull())
	if s.cost < 0 {
		return
	}
	if wait, possible := s.wait(); possible {
		r.RetryAfter = max(0, micros(wait)-s.check.Limit.MaxDelay.Truncate(micros(1)))
	} else {
		r.RetryAfter = s.check.Limit.Length()
	}
}
