package limiter

import (
	"iter"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A Verdict is what one rule said of a request.
type Verdict struct {
	Rule    *descriptors.Rule
	Subject string
	// Over reports that one of its limits had no room, and Denied that the
	// request was refused for that. Near is for over 80% of a limit used.
	Over, Denied, Near bool
	// Leased reports that leases answered for all of its limits.
	Leased bool
	// Percent is how full its fullest limit is, rounded down.
	Percent int64
}

// Verdicts yields one verdict for each rule that judged the request.
func (a *Answer) Verdicts() iter.Seq[Verdict] {
	return func(yield func(Verdict) bool) {
		for outcomes := range a.byRule() {
			var v Verdict
			for i := range outcomes {
				v.add(&outcomes[i], a.Allowed)
			}
			if v.Rule != nil && !yield(v) {
				return
			}
		}
	}
}

// byRule yields the outcomes of one rule, for one descriptor, at a time.
func (a *Answer) byRule() iter.Seq[[]Outcome] {
	return func(yield func([]Outcome) bool) {
		for rest := a.Outcomes; len(rest) > 0; {
			n := 1
			for n < len(rest) && rest[n].Rule == rest[0].Rule && rest[n].Descriptor == rest[0].Descriptor {
				n++
			}
			if !yield(rest[:n]) {
				return
			}
			rest = rest[n:]
		}
	}
}

func (v *Verdict) add(o *Outcome, allowed bool) {
	if o.Role == rules.Report || o.IsBan() && o.Result.Allowed {
		return
	}
	r := &o.Result
	v.Leased = r.Leased && (v.Leased || v.Rule == nil)
	v.Rule = o.Rule
	v.Subject = o.Check.Subject
	v.Over = v.Over || !r.Allowed && o.Role != rules.Overage
	v.Denied = v.Denied || !allowed && o.Objects()
	// A limit that gives turns is full after every request.
	v.Near = v.Near || 5*r.Used > 4*r.Limit && !algorithm.Of(o.Check.Limit.Algorithm).GivesTurns
	v.Percent = max(v.Percent, percentUsed(r))
}

func percentUsed(r *engine.Result) int64 {
	if r.Limit == 0 {
		return 100
	}
	return 100 * r.Used / r.Limit
}
