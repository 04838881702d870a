package engine

import (
	"fmt"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/core/algorithm"
)

// Bounds on a Limit. Within them every count is exact.
const (
	// MaxCount bounds counts and bursts. Larger costs are clamped to it.
	MaxCount = 1 << 53
	// MinWindow and MaxWindow bound windows. MaxWindow also bounds MaxDelay.
	MinWindow = time.Millisecond
	MaxWindow = 732 * 24 * time.Hour
)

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
	case definitions[l.Algorithm].GivesTurns:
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
	if l.Period != NoPeriod {
		return fmt.Sprintf("%d per calendar %v (%v)", l.Count, l.Period, l.Location)
	}
	if definitions[l.Algorithm].HasSlots {
		return fmt.Sprintf("%d in flight (timeout %s)", l.Count, display.Length(l.Window))
	}
	rate := fmt.Sprintf("%d per %s", l.Count, display.Period(l.Window))
	if describe := definitions[l.Algorithm].describe; describe != nil && (l.Burst > 0 || l.MaxDelay > 0) {
		return rate + ", " + describe(l)
	}
	return fmt.Sprintf("%s (%v)", rate, l.Algorithm)
}

// Validate reports why a store would refuse l.
func (l Limit) Validate() error {
	d := &definitions[l.Algorithm]
	switch {
	case d.Name == "":
		return fmt.Errorf("algorithm is %v", l.Algorithm)
	case l.Period > Year:
		return fmt.Errorf("period is %v", l.Period)
	case l.Count < 0 || l.Count > MaxCount:
		return fmt.Errorf("count %d is not between 0 and 2^53", l.Count)
	case d.HasSlots && l.Count > d.MaxCount:
		return fmt.Errorf("count %d is above the maximum of %d in flight", l.Count, d.MaxCount)
	case d.MaxCount > 0 && l.Count > d.MaxCount:
		return fmt.Errorf("count %d is above %s's maximum of %d; use %v", l.Count, d.Name, d.MaxCount, SlidingWindow)
	case l.Period != NoPeriod && !d.Aligned:
		return fmt.Errorf("a calendar period needs %v, not %s", FixedWindow, d.Name)
	case l.Length() < MinWindow || l.Length() > MaxWindow:
		return fmt.Errorf("window %v is not between 1ms and two years", l.Window)
	case l.Burst != 0 && d.Option != algorithm.Burst:
		return fmt.Errorf("a burst needs %v, not %s", algorithm.With[Algorithm](algorithm.Burst), d.Name)
	case l.MaxDelay != 0 && d.Option != algorithm.MaxDelay:
		return fmt.Errorf("a maximum delay needs %v, not %s", algorithm.With[Algorithm](algorithm.MaxDelay), d.Name)
	case d.validate != nil:
		return d.validate(l)
	}
	return nil
}
