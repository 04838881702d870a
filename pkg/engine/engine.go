// Package engine decides whether requests fit their rate limits.
//
// A request is a list of [Check] values, each naming a counter, its [Limit]
// and a cost. A [Store] decides them together: every limit is charged or none
// is. Being limited is a [Decision], not an error.
//
// [Memory] keeps the counters in this process. Package redisstore keeps them
// in Redis and gives the same answers.
package engine

import (
	"context"
	"time"
)

// A Store holds counters. Its methods are safe for concurrent use and do not
// keep or change the slices passed to them.
type Store interface {
	// Decide tests the checks of one request against the store's own clock
	// and charges them, as one atomic step.
	Decide(ctx context.Context, checks []Check) (Decision, error)

	// Reset forgets the counters that the checks name.
	Reset(ctx context.Context, checks []Check) error
}

// A Decision is a store's answer to one request.
type Decision struct {
	// Allowed reports whether every check that is not a shadow had room.
	Allowed bool
	// At is the store's time when it decided. The results' waits start then.
	At time.Time
	// Results has one element for each check, in order.
	Results []Result
	// Degraded reports that some counters were out of reach, and that
	// Fallback answered for them.
	Degraded bool
	Fallback Fallback
}

// A Result describes one counter after the request was decided.
type Result struct {
	// Allowed reports whether this counter had room for the cost.
	Allowed bool
	// Degraded reports that the decision's Fallback gave this result. Unless
	// that is FallbackLocal, only Allowed and RetryAfter are set.
	Degraded bool
	// Leased reports that a lease gave this result, with no call to the store. Used
	// then lacks what other processes have charged since that lease was taken.
	Leased bool
	// Limit is how much the counter admits at once: see [Limit.Capacity].
	Limit int64
	// Used exceeds Limit after a charge that overshot.
	Used int64
	// Reset is the time until all of Limit is available again.
	Reset time.Duration
	// RetryAfter is the time until the same check would have room, if nothing
	// else is charged meanwhile. A cost that can never fit gets one window.
	RetryAfter time.Duration
	// Delay is how long the caller must hold a request that a leaky bucket
	// has admitted ahead of its turn.
	Delay time.Duration
	// Peak is the most that Used has been in the current fixed window, and
	// PeakBefore is what Peak was before this check. Of all the callers of a
	// store, exactly one sees Peak reach any given amount, here or as a [PeakWatcher].
	Peak, PeakBefore int64
}

// Remaining returns how much more the counter would admit now.
func (r Result) Remaining() int64 { return max(0, r.Limit-r.Used) }
