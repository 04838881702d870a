package engine

import (
	"github.com/weir-limiter/weir/internal/core/algorithm"
)

// SlidingWindow adds to the current window's count the share of the previous
// window's that still overlaps. A key's windows start at its first request.
const SlidingWindow Algorithm = 0

func init() {
	define(SlidingWindow, definition{
		Traits: algorithm.Traits{Name: "sliding_window", LeasedFrom: 144},
		view:   func(c *counter) view { return (*slidingWindow)(c) },
	})
}

// slidingWindow keeps the current window's start in stamp, its count in count
// and the previous window's count in extra.
type slidingWindow counter

func (s *slidingWindow) advance() {
	window := s.limit.Window.Microseconds()
	switch elapsed := s.now - s.stamp; {
	case elapsed >= 2*window || elapsed < -window:
		s.state = state{}
	case elapsed >= window:
		s.state = state{stamp: s.stamp + window, extra: s.count}
	case elapsed < 0: // The clock was set back.
		s.stamp = s.now
		s.changed = true
	}
	if s.used() == 0 {
		s.state = state{stamp: s.now}
	}
}

func (s *slidingWindow) used() int64 {
	window := s.limit.Window.Microseconds()
	overlap := window - min(max(s.now-s.stamp, 0), window)
	carried, _ := mulDiv(s.extra, overlap, window)
	return min(s.count+carried, MaxCount)
}

func (s *slidingWindow) charge(n int64) { s.count = min(s.count+n, MaxCount) }

func (s *slidingWindow) refund(n int64) {
	current := min(n, s.count)
	s.count -= current
	s.extra = max(0, s.extra-(n-current))
	s.advance()
}

func (s *slidingWindow) wait(target int64) int64 {
	window := s.limit.Window.Microseconds()
	end := s.stamp + window
	fading := s.extra
	room := target - s.count
	if room < 0 {
		end += window
		fading = s.count
		room = target
	}
	// Find the longest overlap for which fading*overlap/window < room+1.
	overlap, rem := mulDiv(room+1, window, fading)
	if rem == 0 {
		overlap--
	}
	return end - overlap - s.now
}
