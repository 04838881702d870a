package limiter

import (
	"context"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A descriptor's own cost may be a request's, which a denial should spare, or an
// amount that is spent already, which a budget must record or never run out.
// Nothing in the call says which. So a counter that has room is charged only if
// the request is allowed, and one that has none is charged regardless. A store
// has no such charge, so the second half is a call of its own.

// spare makes the checks that a denial may spare wait for the verdict.
func (a *Answer) spare() {
	for i := range a.Matches {
		if rules.MayBeSpared(a.Matches[i]) {
			a.Checks[i].Charge = engine.ChargeIfRoom
		}
	}
}

// recordOvershoots charges those of them that had no room, and corrects their results.
func (a *Answer) recordOvershoots(ctx context.Context, store engine.Store, results []engine.Result) {
	var overshoots []engine.Check
	var places []int
	for i := range a.Matches {
		if rules.MayBeSpared(a.Matches[i]) && !results[i].Allowed {
			check := a.Checks[i]
			check.Charge = engine.ChargeAlways
			overshoots = append(overshoots, check)
			places = append(places, i)
		}
	}
	if len(overshoots) == 0 {
		return
	}
	d, err := store.Decide(ctx, overshoots)
	if err != nil {
		return // The verdict stands.
	}
	for n, i := range places {
		if !d.Results[n].Allowed {
			results[i] = d.Results[n]
		}
	}
}
