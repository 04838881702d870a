// Package algorithm tells the rest of Weir what it needs to know of each
// algorithm, so that no other code has to name one.
//
// The facts themselves stand in each algorithm's file in pkg/engine, which
// registers them here. They are kept out of that package's exported names.
package algorithm

import (
	"math"
	"slices"
	"time"
)

// An ID is an engine.Algorithm, which this package cannot import.
type ID interface{ ~uint8 }

// An Option is a setting that only one algorithm has, by its key in a file.
type Option string

// The options. Each has a field in engine.Limit.
const (
	Burst    Option = "burst"
	MaxDelay Option = "max_delay"
)

// Traits describe one algorithm.
type Traits struct {
	// Name is its name in configuration files.
	Name string
	// Option, if any, is its own. Giving that in a file implies the algorithm.
	Option Option
	// MaxCount, if set, is the largest count that it can take.
	MaxCount int64

	// Aligned means that its windows end at the same time for all clients, and
	// can follow the calendar. Its results have peaks.
	Aligned bool
	// GivesTurns means that it admits requests one at a time, evenly spaced.
	GivesTurns bool
	// KeepsLog means that its state grows with the count.
	KeepsLog bool
	// HasSlots means that it counts requests under way, and so is no rate. A report
	// through any process may make room at any time.
	HasSlots bool
	// LeasedFrom is set if its units are all alike, so that a process can take some ahead of
	// need. It is the least capacity that has room for a lease, by the Redis store's rules.
	LeasedFrom int64
	// Refills means that room comes back at the limit's rate, however much is used.
	Refills bool

	// AppendCaveat, if set, adds to "20 requests per minute" whatever could deny a
	// client that has sent fewer.
	AppendCaveat func(b []byte, count, burst int64) []byte
}

// Queues reports whether a cost can wait for a turn under a limit's count.
func (t *Traits) Queues(count, cost int64) bool { return t.GivesTurns && count >= max(cost, 1) }

// Need returns how much of a counter's capacity must be free for a cost to pass.
func (t *Traits) Need(count, cost int64) int64 {
	if cost > 0 && t.Queues(count, cost) {
		return 1 // It passes in one turn, and delays those after it.
	}
	return max(cost, 0)
}

// leasesPerWindow bounds how far a lease moves a rate's requests from when they were charged.
const leasesPerWindow = 10

// LeaseLife returns how long a limit's leases last, given the time that was asked for. It
// is zero if the limit can have none.
func (t *Traits) LeaseLife(asked, window time.Duration, capacity int64) time.Duration {
	switch {
	case asked <= 0 || t.LeasedFrom == 0 || capacity < t.LeasedFrom:
		return 0
	case t.Aligned:
		return asked
	}
	return min(asked, window/leasesPerWindow)
}

var table [math.MaxUint8 + 1]Traits

// Register is for pkg/engine to call as it is initialised.
func Register[A ID](id A, traits Traits) { table[id] = traits }

// Of returns an algorithm's traits. An unknown one has no Name.
func Of[A ID](id A) *Traits { return &table[id] }

// All returns every algorithm, by number.
func All[A ID]() (all []A) {
	for id := range table {
		if table[id].Name != "" {
			all = append(all, A(id))
		}
	}
	return all
}

// Rates returns those that a rate can have.
func Rates[A ID]() []A {
	return slices.DeleteFunc(All[A](), func(id A) bool { return table[id].HasSlots })
}

// With returns the algorithm that has an option.
func With[A ID](option Option) A {
	for _, id := range All[A]() {
		if table[id].Option == option {
			return id
		}
	}
	panic("algorithm: none has the option " + option)
}
