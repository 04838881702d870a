package limiter

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
)

// mayHold reports whether a leaky bucket may admit the request ahead of its turn.
func mayHold(checks []engine.Check) bool {
	return slices.ContainsFunc(checks, func(c engine.Check) bool { return c.Limit.MaxDelay > 0 })
}

// patience returns how long the caller can wait for a turn.
func (l *Limiter) patience(ctx context.Context) time.Duration {
	patience := time.Duration(math.MaxInt64)
	if deadline, ok := ctx.Deadline(); ok {
		// The rest is for the store and the reply.
		left := time.Until(deadline)
		patience = roundedDelay(left - min(left/3, 100*time.Millisecond))
	}
	if l.opts.MaxHold > 0 {
		patience = min(patience, l.opts.MaxHold)
	}
	return patience
}

// roundedDelay keeps repeated requests identical, so that their denials can be remembered.
func roundedDelay(d time.Duration) time.Duration { return max(0, d).Truncate(5 * time.Millisecond) }

// capDelays keeps a request from being given a turn that it cannot take.
func capDelays(checks []engine.Check, patience time.Duration) {
	for i := range checks {
		checks[i].Limit.MaxDelay = min(checks[i].Limit.MaxDelay, patience)
	}
}

// hold waits for delay, but lets the request go early rather than miss the
// deadline after a slow store.
func (l *Limiter) hold(ctx context.Context, delay time.Duration) {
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
