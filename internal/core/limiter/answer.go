package limiter

import (
	"context"
	"iter"
	"math"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// An Answer is a plan and the decision on it. The plan's Checks and Matches and
// the decision's Results go in step.
type Answer struct {
	descriptors.Plan
	engine.Decision

	// Allowed is the final verdict, in place of the decision's. Over is its
	// opposite, except in shadow mode.
	Allowed, Over bool
	// TooLong reports a refusal for descriptors.ErrValueTooLong.
	TooLong bool
	// Shown is the check that the reply describes, or -1: the denying one with
	// the longest wait, else the one with least left.
	Shown int
	// RetryAfter is, if Over, the time until every limit would let the request pass.
	RetryAfter time.Duration
}

// Decide has store decide the answer's plan, and works out the rest.
func (a *Answer) Decide(ctx context.Context, store engine.Store) (err error) {
	if a.Decision, err = store.Decide(ctx, a.Checks); err != nil {
		return err
	}
	a.Allowed = a.Allows(a.Decision)
	if !a.Allowed && a.Decision.Allowed {
		a.refund(ctx, store)
	}
	a.Over, a.Shown, a.RetryAfter = !a.Allowed, -1, 0
	if a.Over {
		a.summariseDenial()
		return nil
	}
	for i, r := range a.Results {
		if a.Visible(i) && (a.Shown < 0 || r.Remaining() < a.Results[a.Shown].Remaining()) {
			a.Shown = i
		}
	}
	return nil
}

// refund takes back the charges of a request that the store allowed but quota
// mode denies.
func (a *Answer) refund(ctx context.Context, store engine.Store) {
	var refunds []engine.Check
	for i, c := range a.Checks {
		if c.Charge == engine.ChargeIfRoom && c.Cost > 0 && a.Results[i].Allowed {
			a.Results[i].Used -= c.Cost
			c.Cost = -c.Cost
			refunds = append(refunds, c)
		}
	}
	if len(refunds) > 0 {
		_, _ = store.Decide(ctx, refunds) // The request is denied either way.
	}
}

func (a *Answer) summariseDenial() {
	soonestQuota := time.Duration(math.MaxInt64)
	for i, r := range a.Results {
		switch {
		case !a.CanDeny(i):
			continue
		case a.Matches[i].Rule.QuotaMode:
			soonestQuota = min(soonestQuota, r.RetryAfter)
			if !a.Decision.Allowed {
				continue // An ordinary limit denied.
			}
		default:
			// Even a limit with room may have none after counting this denial.
			a.RetryAfter = max(a.RetryAfter, r.RetryAfter)
		}
		if !r.Allowed && (a.Shown < 0 || r.RetryAfter > a.Results[a.Shown].RetryAfter) {
			a.Shown = i
		}
	}
	if soonestQuota < math.MaxInt64 {
		a.RetryAfter = max(a.RetryAfter, soonestQuota)
	}
}

// CanDeny reports whether check i has a say in the verdict.
func (a *Answer) CanDeny(i int) bool {
	rule := a.Matches[i].Rule
	return !a.Checks[i].Shadow || rule.QuotaMode && !rule.Shadow
}

// Counted reports whether result i comes from a counter, not from a fallback
// that merely allows or denies.
func (a *Answer) Counted(i int) bool {
	return !a.Results[i].Degraded || a.Fallback == engine.FallbackLocal
}

// Visible reports whether a client that check i does not deny may be told of it.
func (a *Answer) Visible(i int) bool {
	rule := a.Matches[i].Rule
	return !rule.Shadow && !rule.Hidden && a.Counted(i)
}

// isReport reports whether check i records an amount for a meter.
func (a *Answer) isReport(i int) bool {
	return a.Matches[i].Rule.Meter != "" && a.Checks[i].Charge == engine.ChargeAlways
}

// A Verdict is what one rule said of a request.
type Verdict struct {
	Rule    *descriptors.Rule
	Subject string
	// Over reports that one of its limits had no room, and Denied that the
	// request was refused for that. Near is for over 80% of a limit used.
	Over, Denied, Near bool
	// Percent is how full its fullest limit is, rounded down.
	Percent int64
}

// Verdicts yields one verdict for each rule that judged the request.
func (a *Answer) Verdicts() iter.Seq[Verdict] {
	return func(yield func(Verdict) bool) {
		var v Verdict
		for i, r := range a.Results {
			c := &a.Checks[i]
			if !a.isReport(i) {
				v.Rule, v.Subject = a.Matches[i].Rule, c.Subject
				v.Over = v.Over || !r.Allowed && c.Charge != engine.ChargeIfAllowed
				v.Denied = v.Denied || !r.Allowed && !a.Allowed && a.CanDeny(i)
				v.Near = v.Near || 5*r.Used > 4*r.Limit && !algorithm.Of(c.Limit.Algorithm).GivesTurns
				v.Percent = max(v.Percent, percentUsed(r))
			}
			if v.Rule != nil && (i+1 == len(a.Results) || a.Matches[i+1] != a.Matches[i]) {
				if !yield(v) {
					return
				}
				v = Verdict{}
			}
		}
	}
}

func percentUsed(r engine.Result) int64 {
	if r.Limit == 0 {
		return 100
	}
	return 100 * r.Used / r.Limit
}

// QuotaThresholds are the percentages of a quota that are warned of.
var QuotaThresholds = [...]int64{75, 90, 100}

// Reaches reports whether used is at least percent of a limit above zero.
func Reaches(used, percent, limit int64) bool { return limit > 0 && used*100 >= limit*percent }
