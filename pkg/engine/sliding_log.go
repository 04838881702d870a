package engine

import (
	"slices"

	"github.com/weir-limiter/weir/internal/core/algorithm"
)

// SlidingLog remembers the time of every request, and so is exact.
const SlidingLog Algorithm = 3

// MaxLogCount bounds the count of a SlidingLog.
const MaxLogCount = 10_000

func init() {
	define(SlidingLog, definition{
		Traits: algorithm.Traits{Name: "sliding_log", MaxCount: MaxLogCount, KeepsLog: true},
		view:   func(c *counter) view { return (*slidingLog)(c) },
	})
}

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
