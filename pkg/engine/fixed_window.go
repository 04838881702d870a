package engine

import (
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
)

// FixedWindow counts in windows aligned to the Unix epoch or the calendar.
const FixedWindow Algorithm = 2

func init() {
	define(FixedWindow, definition{
		Traits: algorithm.Traits{Name: "fixed_window", Aligned: true, LeasedFrom: 144},
		view:   func(c *counter) view { return (*fixedWindow)(c) },
	})
}

// fixedWindow keeps the window's end in stamp, its count in count and the
// highest that count has been in extra.
type fixedWindow counter

func (f *fixedWindow) advance() {
	end := f.limit.WindowEnd(time.UnixMicro(f.now)).UnixMicro()
	left := f.stamp - f.now
	switch {
	case f.stamp == end:
	case f.stamp < end && f.limit.Period.isSame(f.stamp, end):
		// The time zone was changed to one in which this period ends later.
		f.stamp = end
		f.changed = true
	case left <= 0 || left > 2*f.limit.Length().Microseconds():
		f.state = state{stamp: end}
	case f.stamp > end && left > f.limit.longestWindow().Microseconds():
		// The clock was set back.
		f.stamp = end
		f.changed = true
	}
}

func (f *fixedWindow) used() int64 { return f.count }

func (f *fixedWindow) charge(n int64) {
	f.count = min(f.count+n, MaxCount)
	f.extra = max(f.extra, f.count)
}

func (f *fixedWindow) refund(n int64) { f.count = max(0, f.count-n) }

func (f *fixedWindow) wait(int64) int64 { return f.stamp - f.now }
