package limiter

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A request that meets several leaky buckets cannot take all of its turns at
// once. It would wait for the latest, and so leave together with requests that
// the other buckets meant to space it from. Booking every bucket for that latest
// moment is no better, since one client's queue would then idle a shared bucket.
//
// So it goes through them in order. It takes turns in the narrower buckets and
// waits for them, and only then is charged to the widest and to its other limits.

// A turnTaker is a store that decides one request in that way.
type turnTaker struct {
	engine.Store
	limiter *Limiter
	// waited is how long Decide has held the request.
	waited time.Duration
}

// bucketsOf returns the checks that give the request a turn, the widest last.
func bucketsOf(checks []engine.Check) (buckets []int) {
	for i, c := range checks {
		if algorithm.Of(c.Limit.Algorithm).GivesTurns && c.Cost > 0 && c.Charge == engine.ChargeIfRoom && !c.Shadow {
			buckets = append(buckets, i)
		}
	}
	slices.SortStableFunc(buckets, func(i, j int) int {
		a, b := &checks[i], &checks[j]
		return cmp.Or(cmp.Compare(a.Scope, b.Scope), cmp.Compare(spacing(b), spacing(a)))
	})
	return buckets
}

// spacing returns how long a leaky bucket stays shut after a request.
func spacing(c *engine.Check) time.Duration {
	share := float64(c.Cost) / float64(max(c.Limit.Count, c.Cost))
	return time.Duration(share * float64(c.Limit.Window))
}

// Decide returns with only the widest bucket's Delay still to wait.
func (t *turnTaker) Decide(ctx context.Context, checks []engine.Check) (engine.Decision, error) {
	buckets := bucketsOf(checks)
	if len(buckets) < 2 {
		return t.Store.Decide(ctx, checks)
	}
	narrower := buckets[:len(buckets)-1]
	var patience time.Duration
	for _, i := range buckets {
		patience = max(patience, checks[i].Limit.MaxDelay)
	}

	first, postponed := splitCharges(checks, narrower)
	d, err := t.Store.Decide(ctx, first)
	if err != nil || !d.Allowed {
		return d, err
	}
	start := time.Now()
	latest := start.Add(patience)
	turn := start.Add(longestDelay(checks, d.Results))
	t.limiter.hold(ctx, time.Until(turn))

	lines := t.limiter.lines.join(checks, narrower)
	defer t.limiter.lines.leave(lines)
	free, blocked := t.awaitLines(ctx, lines, turn, latest)
	t.waited = time.Since(start)
	age(&d, t.waited)
	if blocked != nil {
		d.Allowed = false
		d.Results[blocked.check].Allowed = false
		d.Results[blocked.check].RetryAfter = blocked.spacing
		return d, nil
	}

	if err := t.chargeRest(ctx, &d, checks, postponed, roundedDelay(time.Until(latest))); err != nil {
		return engine.Decision{}, err
	}
	if delay := longestDelay(checks, d.Results); d.Allowed && delay > 0 {
		shut(lines, time.Now().Add(delay))
	} else if d.Allowed && free.After(turn) {
		shut(lines, free)
	}
	return d, nil
}

func longestDelay(checks []engine.Check, results []engine.Result) (longest time.Duration) {
	for i, r := range results {
		if !checks[i].Shadow {
			longest = max(longest, r.Delay)
		}
	}
	return longest
}

// splitCharges returns checks that only test what is not to be charged until the
// request has had its turn in the narrower buckets, and the indices of those.
func splitCharges(checks []engine.Check, narrower []int) (first []engine.Check, postponed []int) {
	first = slices.Clone(checks)
	for i, c := range checks {
		conditional := c.Cost > 0 && (c.Charge == engine.ChargeIfRoom || c.Charge == engine.ChargeIfAllowed)
		if conditional && !slices.Contains(narrower, i) {
			first[i].Charge = engine.ChargeNever
			postponed = append(postponed, i)
		}
	}
	return first, postponed
}

// age brings a decision up to date after its delays have been waited for.
func age(d *engine.Decision, waited time.Duration) {
	d.At = d.At.Add(waited)
	for i := range d.Results {
		r := &d.Results[i]
		r.Delay = 0
		r.Reset = max(0, r.Reset-waited)
		r.RetryAfter = max(0, r.RetryAfter-waited)
	}
}

func (t *turnTaker) chargeRest(
	ctx context.Context, d *engine.Decision, checks []engine.Check, postponed []int, patience time.Duration,
) error {
	rest := make([]engine.Check, len(postponed))
	for n, i := range postponed {
		rest[n] = checks[i]
	}
	capDelays(rest, patience)
	last, err := t.Store.Decide(ctx, rest)
	if err != nil {
		return err
	}
	d.Allowed = last.Allowed
	d.At = last.At
	if last.Degraded {
		d.Degraded = true
		d.Fallback = last.Fallback
	}
	for n, i := range postponed {
		d.Results[i] = last.Results[n]
	}
	return nil
}

// awaitLines waits until the request may go as far as each line is concerned, and
// returns when that was. If it would be after latest, it returns the line at fault.
func (t *turnTaker) awaitLines(ctx context.Context, lines []*lineUse, turn, latest time.Time) (time.Time, *lineUse) {
	free := turn
	for _, use := range lines {
		use.front <- struct{}{} // Those ahead are bound by their own patience.
		use.atFront = true
		if use.opens.After(latest) {
			return free, use
		}
		if use.opens.After(free) {
			free = use.opens
		}
	}
	t.limiter.hold(ctx, time.Until(free))
	return free, nil
}
