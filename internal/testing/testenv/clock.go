package testenv

import (
	"sync/atomic"
	"time"
)

// A Clock moves only when told to.
type Clock struct{ micros atomic.Int64 }

// NewClock returns a clock that shows noon UTC on Thursday, 1 January 2026.
func NewClock() *Clock {
	c := &Clock{}
	c.Set(time.Date(2026, time.January, 1, 12, 0, 0, 0, time.UTC))
	return c
}

// Now returns the time shown.
func (c *Clock) Now() time.Time { return time.UnixMicro(c.micros.Load()) }

// Set shows t.
func (c *Clock) Set(t time.Time) { c.micros.Store(t.UnixMicro()) }

// Advance moves the clock by d.
func (c *Clock) Advance(d time.Duration) { c.micros.Add(d.Microseconds()) }

// AvoidMidnight waits out the last minute of the UTC day, for tests of day-long
// windows on a clock that they cannot stop, such as Redis's.
func AvoidMidnight() {
	const day = 24 * time.Hour
	if left := time.Until(time.Now().Truncate(day).Add(day)); left < time.Minute {
		time.Sleep(left)
	}
}
