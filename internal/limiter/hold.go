package limiter

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
)

// maxHeld bounds the requests that leaky buckets hold at once.
const maxHeld = 10_000

// reserveHold shortens the delays that checks permit to what the caller can
// wait for, or to nothing if too many requests are held, so that a request is
// never given a turn that it cannot take. If it reports true, it has added one
// to l.holding.
func (l *Limiter) reserveHold(ctx context.Context, checks []engine.Check) bool {
	if !slices.ContainsFunc(checks, func(c engine.Check) bool { return c.Limit.MaxDelay > 0 }) {
		return false
	}
	patience := time.Duration(math.MaxInt64)
	if deadline, ok := ctx.Deadline(); ok {
		// The rest is for the store and the reply. Rounding keeps repeated
		// requests identical, so that their denials can be remembered.
		left := time.Until(deadline)
		patience = max(0, left-min(left/3, 100*time.Millisecond)).Truncate(5 * time.Millisecond)
	}
	if l.opts.MaxHold > 0 {
		patience = min(patience, l.opts.MaxHold)
	}
	if l.holding.Add(1) > maxHeld {
		patience = 0
	}
	for i := range checks {
		checks[i].Limit.MaxDelay = min(checks[i].Limit.MaxDelay, patience)
	}
	return true
}

// hold waits for the request's turn, but lets it go early rather than miss the
// deadline after a slow store.
func (l *Limiter) hold(ctx context.Context, a *Answer) {
	var delay time.Duration
	for i, r := range a.Results {
		if !a.Checks[i].Shadow {
			delay = max(delay, r.Delay)
		}
	}
	if deadline, ok := ctx.Deadline(); ok {
		left := time.Until(deadline)
		delay = min(delay, left-min(left/4, 50*time.Millisecond))
	}
	if delay <= 0 {
		return
	}
	l.opts.Metrics.Held.Inc()
	defer l.opts.Metrics.Held.Dec()
	select {
	case <-time.After(delay):
	case <-l.released:
	case <-ctx.Done():
	}
}

// ReleaseHeld lets go every request that is held, now or later, so that none
// outlasts a process that is stopping. Call it once.
func (l *Limiter) ReleaseHeld() { close(l.released) }
