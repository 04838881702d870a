package limiter

import (
	"context"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// An Answer is a plan and the decision on it.
type Answer struct {
	descriptors.Plan
	// Outcomes has one element for each check of the plan.
	Outcomes []Outcome

	// Allowed is the final verdict. Over is its opposite, except in shadow mode.
	Allowed, Over bool
	// TooLong reports a refusal for descriptors.ErrValueTooLong.
	TooLong bool
	// Blocked is the override that refused the request, or nil.
	Blocked *override.Override
	// Shown is the outcome that the reply describes, or nil: a ban, else the denying
	// one with the longest wait, else the one with least left.
	Shown *Outcome
	// RetryAfter is, if Over, the time until every limit would let the request pass.
	// It is zero for a refusal that waiting will not end.
	RetryAfter time.Duration

	// At, Degraded and Fallback are the store's: see engine.Decision.
	At       time.Time
	Degraded bool
	Fallback engine.Fallback
}

// An Outcome is one check of a request: where it came from, the part that it
// plays, and what the store said of it.
type Outcome struct {
	descriptors.Match
	Role   rules.Role
	Check  *engine.Check
	Result engine.Result
	// Counted reports that the result comes from a counter, not from a fallback
	// that merely allows or denies.
	Counted bool
	// BeganBan reports that this request's denial got the client banned.
	BeganBan bool
}

// Objects reports whether the check has a say in the verdict, and had no room.
func (o *Outcome) Objects() bool { return o.Role.CanDeny() && !o.Result.Allowed }

// Visible reports whether a client that the check does not deny may be told of it.
func (o *Outcome) Visible() bool {
	return o.Counted && !o.Rule.Shadow && !o.Rule.Hidden && !o.IsBan() && !o.IsSlot()
}

// reset makes a the answer to a call that meets no limit, and keeps its room.
func (a *Answer) reset() { *a = Answer{Plan: a.Plan, Outcomes: a.Outcomes[:0], Allowed: true} }

// IsRefused reports a denial that is no limit's, and so has no outcomes.
func (a *Answer) IsRefused() bool { return a.TooLong || a.Blocked != nil }

// isLeased reports whether the request met a limit, and leases answered for all that it met.
func (a *Answer) isLeased() bool {
	for i := range a.Outcomes {
		if !a.Outcomes[i].Result.Leased {
			return false
		}
	}
	return len(a.Outcomes) > 0
}

// block makes a the answer to a request that an override denies.
func (a *Answer) block(by *override.Override, now time.Time) {
	a.Blocked = by
	a.Over = true
	a.At = now
	a.Checks = a.Checks[:0]
	a.Matches = a.Matches[:0]
	*rules.AfterwardsOf(&a.Plan) = rules.Afterwards{}
	if !by.Expires.IsZero() {
		a.RetryAfter = max(time.Microsecond, by.Expires.Sub(now))
	}
}

// Decide has store decide the answer's plan, and works out the rest.
func (a *Answer) Decide(ctx context.Context, store engine.Store) error {
	a.reset()
	a.spare()
	d, err := store.Decide(ctx, a.Checks)
	if err != nil {
		return err
	}
	a.recordOvershoots(ctx, store, d.Results)
	a.At = d.At
	a.Degraded = d.Degraded
	a.Fallback = d.Fallback
	a.Allowed = a.Allows(d)
	a.Over = !a.Allowed
	for i, m := range a.Matches {
		a.Outcomes = append(a.Outcomes, Outcome{
			Match:   m,
			Role:    rules.RoleOf(m),
			Check:   &a.Checks[i],
			Result:  d.Results[i],
			Counted: !d.Results[i].Degraded || d.Fallback == engine.FallbackLocal,
		})
		if o := &a.Outcomes[i]; o.IsSlot() {
			o.Result.RetryAfter = min(o.Result.RetryAfter, slotRetry)
		}
	}
	a.settleBans(ctx, store)

	if a.Allowed {
		a.showLeastLeft()
		return nil
	}
	// The store does not know that alternatives deny together.
	byAlternatives := d.Allowed
	if byAlternatives {
		a.refund(ctx, store)
	}
	a.summariseDenial(byAlternatives)
	return nil
}

func (a *Answer) showLeastLeft() {
	for i := range a.Outcomes {
		o := &a.Outcomes[i]
		if o.Visible() && (a.Shown == nil || o.Result.Remaining() < a.Shown.Result.Remaining()) {
			a.Shown = o
		}
	}
}

// refund takes back the charges of a request that the store allowed.
func (a *Answer) refund(ctx context.Context, store engine.Store) {
	var refunds []engine.Check
	for i := range a.Outcomes {
		o := &a.Outcomes[i]
		if c := *o.Check; c.Charge == engine.ChargeIfRoom && c.Cost > 0 && o.Result.Allowed {
			o.Result.Used -= c.Cost
			c.Cost = -c.Cost
			refunds = append(refunds, c)
		}
	}
	if len(refunds) > 0 {
		_, _ = store.Decide(ctx, refunds) // The request is denied either way.
	}
}

// summariseDenial sets Shown and RetryAfter. A retry needs room in every enforced
// limit, and in any one alternative.
func (a *Answer) summariseDenial(byAlternatives bool) {
	waits := make([]time.Duration, rules.Alternatives(&a.Plan))
	for i := range a.Outcomes {
		o := &a.Outcomes[i]
		switch o.Role {
		case rules.Enforced:
			// Even a limit with room may have none after counting this denial.
			a.RetryAfter = max(a.RetryAfter, o.Result.RetryAfter)
		case rules.Alternative:
			number := rules.AlternativeOf(o.Match)
			waits[number] = max(waits[number], o.Result.RetryAfter)
		}
		denies := o.Objects() && (o.Role == rules.Enforced || byAlternatives)
		if denies && (a.Shown == nil || o.outranks(a.Shown)) {
			a.Shown = o
		}
	}
	if len(waits) > 0 {
		a.RetryAfter = max(a.RetryAfter, slices.Min(waits))
	}
}

// outranks reports whether o is the better reason to give for a denial.
func (o *Outcome) outranks(other *Outcome) bool {
	if o.IsBan() != other.IsBan() && o.Counted && other.Counted {
		return o.IsBan()
	}
	return o.Result.RetryAfter > other.Result.RetryAfter
}

// delay returns how long the request must wait for the last of its turns.
func (a *Answer) delay() (longest time.Duration) {
	for i := range a.Outcomes {
		if o := &a.Outcomes[i]; o.Role == rules.Enforced {
			longest = max(longest, o.Result.Delay)
		}
	}
	return longest
}
