package engine

import (
	"errors"
	"fmt"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
)

// Bounds on a Limit. Within them every count is exact.
const (
	// MaxCount bounds counts and bursts. Larger costs are clamped to it.
	MaxCount = 1 << 53
	// MaxLogCount bounds the count of a SlidingLog, which stores every request.
	MaxLogCount = 10_000
	// MinWindow and MaxWindow bound windows. MaxWindow also bounds MaxDelay.
	MinWindow = time.Millisecond
	MaxWindow = 732 * 24 * time.Hour
)

// An Algorithm is a way of counting.
type Algorithm uint8

// The numbers are part of the stored format.
const (
	// SlidingWindow adds to the current window's count the share of the
	// previous window's that still overlaps. A key's windows start at its
	// first request.
	SlidingWindow Algorithm = iota
	// TokenBucket holds Burst tokens, starts full and refills continuously.
	TokenBucket
	// FixedWindow counts in windows aligned to the Unix epoch or the calendar.
	FixedWindow
	// SlidingLog remembers the time of every request, and so is exact.
	SlidingLog
	// LeakyBucket spaces requests evenly and allows no burst.
	LeakyBucket
)

var algorithmNames = [...]string{"sliding_window", "token_bucket", "fixed_window", "sliding_log", "leaky_bucket"}

// String returns the algorithm's name in configuration files.
func (a Algorithm) String() string { return enumName(algorithmNames[:], uint8(a)) }

func enumName(names []string, value uint8) string {
	if int(value) < len(names) {
		return names[value]
	}
	return fmt.Sprintf("unknown(%d)", value)
}

// A Limit admits Count units in each Window.
//
// A counter keeps what was used when Count, Burst, MaxDelay or Location change.
// It starts afresh when Algorithm, Window or Period do.
type Limit struct {
	Algorithm Algorithm
	// Period, if set, replaces Window for a FixedWindow: its windows then
	// follow the calendar in Location, or in UTC if that is nil.
	Period   Period
	Location *time.Location
	// Count may be zero, which admits nothing.
	Count int64
	// Window is used to the microsecond.
	Window time.Duration
	// Burst is a TokenBucket's capacity. Zero means Count.
	Burst int64
	// MaxDelay is how far ahead of its turn a LeakyBucket admits a request.
	MaxDelay time.Duration
}

// Capacity returns how much an idle counter admits at once: Burst for a token
// bucket, one for a leaky bucket, and otherwise Count.
func (l Limit) Capacity() int64 {
	switch {
	case l.Algorithm == LeakyBucket:
		return min(l.Count, 1)
	case l.Burst > 0:
		return l.Burst
	}
	return l.Count
}

// Length returns Window, or the usual length of Period: 30 days for a month
// and 365 for a year.
func (l Limit) Length() time.Duration {
	if l.Period != NoPeriod {
		return periodLengths[l.Period]
	}
	return l.Window
}

// String describes a valid limit for people. Its wording may change.
func (l Limit) String() string {
	switch {
	case l.Period != NoPeriod:
		return fmt.Sprintf("%d per calendar %v (%v)", l.Count, l.Period, l.Location)
	case l.Burst > 0:
		return fmt.Sprintf("%d per %s, burst %d", l.Count, display.Period(l.Window), l.Burst)
	case l.MaxDelay > 0:
		return fmt.Sprintf("%d per %s, held up to %v", l.Count, display.Period(l.Window), l.MaxDelay)
	}
	return fmt.Sprintf("%d per %s (%v)", l.Count, display.Period(l.Window), l.Algorithm)
}

// Validate reports why a store would refuse l.
func (l Limit) Validate() error {
	switch {
	case l.Algorithm > LeakyBucket:
		return fmt.Errorf("algorithm is %v", l.Algorithm)
	case l.Period > Year:
		return fmt.Errorf("period is %v", l.Period)
	case l.Count < 0 || l.Count > MaxCount:
		return fmt.Errorf("count %d is not between 0 and 2^53", l.Count)
	case l.Algorithm == SlidingLog && l.Count > MaxLogCount:
		return fmt.Errorf("count %d is above sliding_log's maximum of %d; use sliding_window", l.Count, MaxLogCount)
	case l.Period != NoPeriod && l.Algorithm != FixedWindow:
		return fmt.Errorf("a calendar period needs fixed_window, not %v", l.Algorithm)
	case l.Length() < MinWindow || l.Length() > MaxWindow:
		return fmt.Errorf("window %v is not between 1ms and two years", l.Window)
	case l.Burst < 0 || l.Burst > MaxCount:
		return fmt.Errorf("burst %d is not between 0 and 2^53", l.Burst)
	case l.Burst > 0 && l.Algorithm != TokenBucket:
		return fmt.Errorf("a burst needs token_bucket, not %v", l.Algorithm)
	case l.Burst > 0 && l.Count == 0:
		return errors.New("a burst needs a rate above zero to refill it")
	case l.MaxDelay < 0 || l.MaxDelay > MaxWindow:
		return fmt.Errorf("maximum delay %v is not between 0 and two years", l.MaxDelay)
	case l.MaxDelay > 0 && l.Algorithm != LeakyBucket:
		return fmt.Errorf("a maximum delay needs leaky_bucket, not %v", l.Algorithm)
	}
	return nil
}
