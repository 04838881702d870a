package engine

import (
	"slices"
	"time"
)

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
	end, fading, room := s.stamp+window, s.extra, target-s.count
	if room < 0 {
		end, fading, room = end+window, s.count, target
	}
	// Find the longest overlap for which fading*overlap/window < room+1.
	overlap, rem := mulDiv(room+1, window, fading)
	if rem == 0 {
		overlap--
	}
	return end - overlap - s.now
}

// bucket serves TokenBucket and LeakyBucket. It keeps what was taken rather
// than what is left, so that the capacity can change: count is the tokens
// missing at stamp, and extra is the part of the next one that has already
// dripped in, in units of 1/window.
type bucket counter

func (b *bucket) advance() {
	window, elapsed := b.limit.Window.Microseconds(), b.now-b.stamp
	if elapsed > 0 {
		tokens, part := mulDiv(elapsed, b.limit.Count, window)
		part += b.extra
		b.state = state{stamp: b.now, count: b.count - tokens - part/window, extra: part % window}
	}
	switch {
	case b.count <= 0 || elapsed < -window:
		b.state = state{stamp: b.now}
	case elapsed < 0: // The clock was set back.
		b.stamp = b.now
		b.changed = true
	}
}

func (b *bucket) used() int64 { return b.count }

func (b *bucket) charge(n int64) { b.count = min(b.count+n, MaxCount) }

func (b *bucket) refund(n int64) {
	if b.count -= n; b.count <= 0 {
		b.count, b.extra = 0, 0
	}
}

func (b *bucket) wait(target int64) int64 {
	window, rate := b.limit.Window.Microseconds(), b.limit.Count
	if rate == 0 {
		return window
	}
	wait, rem := mulDiv(min(b.count-target, MaxCount), window, rate)
	if rem > b.extra {
		wait++
	} else {
		wait -= (b.extra - rem) / rate
	}
	return b.stamp - b.now + wait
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

// slidingLog keeps the time of each unit charged in log, oldest first. One
// entry more than the largest limit is enough to tell that it has overshot.
type slidingLog counter

const maxLogEntries = MaxLogCount + 1

func (l *slidingLog) advance() {
	window := l.limit.Window.Microseconds()
	expired, _ := slices.BinarySearch(l.log, l.now-window+1)
	l.log = l.log[expired:]
	if l.newest() > l.now+window {
		l.log = nil
	}
	for i := len(l.log) - 1; i >= 0 && l.log[i] > l.now; i-- { // The clock was set back.
		l.log[i] = l.now
		l.changed = true
	}
}

func (l *slidingLog) newest() int64 {
	if len(l.log) == 0 {
		return 0
	}
	return l.log[len(l.log)-1]
}

func (l *slidingLog) used() int64 { return int64(len(l.log)) }

func (l *slidingLog) charge(n int64) {
	for range min(n, maxLogEntries) {
		l.log = append(l.log, l.now)
	}
	l.log = l.log[max(0, len(l.log)-maxLogEntries):]
}

func (l *slidingLog) refund(n int64) { l.log = l.log[:max(0, l.used()-n)] }

func (l *slidingLog) wait(target int64) int64 {
	return l.log[l.used()-target-1] + l.limit.Window.Microseconds() - l.now
}
