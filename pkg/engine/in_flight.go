package engine

import (
	"slices"

	"github.com/weir-limiter/weir/internal/core/algorithm"
)

// InFlight limits the requests that are under way. A charge takes slots for the
// check's Holder, and a refund frees only that holder's. A slot that is not freed
// lapses after the Window.
const InFlight Algorithm = 5

func init() {
	define(InFlight, definition{
		Traits: algorithm.Traits{Name: "in_flight", MaxCount: MaxLogCount, KeepsLog: true, HasSlots: true},
		view:   func(c *counter) view { return (*inFlight)(c) },
	})
}

// inFlight keeps two numbers in log for each slot, oldest first: when it was taken,
// and its holder.
type inFlight counter

const slotSize = 2

func (f *inFlight) takenAt(slot int64) int64 { return f.log[slot*slotSize] }

func (f *inFlight) advance() {
	window := f.limit.Window.Microseconds()
	for f.used() > 0 && f.takenAt(0) <= f.now-window {
		f.log = f.log[slotSize:]
	}
	if f.used() > 0 && f.takenAt(f.used()-1) > f.now+window {
		f.log = nil
	}
	for slot := f.used() - 1; slot >= 0 && f.takenAt(slot) > f.now; slot-- { // The clock was set back.
		f.log[slot*slotSize] = f.now
		f.changed = true
	}
}

func (f *inFlight) used() int64 { return int64(len(f.log) / slotSize) }

func (f *inFlight) charge(n int64) {
	for range min(n, maxLogEntries) {
		f.log = append(f.log, f.now, f.holder)
	}
	f.log = f.log[max(0, len(f.log)-maxLogEntries*slotSize):]
}

func (f *inFlight) refund(n int64) {
	for at := len(f.log) - slotSize; at >= 0 && n > 0; at -= slotSize {
		if f.log[at+1] == f.holder {
			f.log = slices.Delete(f.log, at, at+slotSize)
			n--
		}
	}
}

func (f *inFlight) wait(target int64) int64 {
	return f.takenAt(f.used()-target-1) + f.limit.Window.Microseconds() - f.now
}
