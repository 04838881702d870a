package rules

import (
	"errors"
	"fmt"
	"time"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/pkg/engine"
)

// Bounds on a Call.
const (
	MaxDescriptors = 1024
	MaxEntries     = 64 // in one descriptor
	MaxValueBytes  = 64 << 10
)

// ErrValueTooLong is wrapped by the error for a request that must be refused for its size.
var ErrValueTooLong = fmt.Errorf("a request attribute is longer than %d bytes", MaxValueBytes)

// A Call is what a gateway says of one request.
type Call struct {
	Domain      string
	Descriptors []Descriptor
	// Hits is the cost of descriptors that give none. Zero means one.
	Hits uint32

	overrides *override.Set
}

// A Descriptor is an ordered list of attributes. A policy takes the entries of
// all descriptors as one request; a descriptor file matches each by itself.
type Descriptor struct {
	Entries []Entry
	// Hits is its own cost, which may be zero, if HasHits.
	Hits    uint64
	HasHits bool
	// Refund makes the cost a credit.
	Refund bool
	// Override replaces the limit of a descriptor file. Policies ignore it.
	Override *Override
}

// An Entry is one attribute. It may hold any bytes.
type Entry struct{ Key, Value string }

// An Override is a limit that comes with the call.
type Override struct {
	Count  uint32
	Window time.Duration
}

// Validate reports why a call is malformed.
func Validate(c *Call) error {
	switch {
	case c.Domain == "":
		return errors.New("the call has no domain")
	case len(c.Descriptors) == 0:
		return errors.New("the call has no descriptors")
	case len(c.Descriptors) > MaxDescriptors:
		return fmt.Errorf("the call has more than %d descriptors", MaxDescriptors)
	}
	for i := range c.Descriptors {
		if len(c.Descriptors[i].Entries) > MaxEntries {
			return fmt.Errorf("descriptor %d has more than %d entries", i+1, MaxEntries)
		}
	}
	return nil
}

// HasLongValue reports whether a call has a key or value of over MaxValueBytes.
func HasLongValue(c *Call) bool {
	for i := range c.Descriptors {
		for _, e := range c.Descriptors[i].Entries {
			if max(len(e.Key), len(e.Value)) > MaxValueBytes {
				return true
			}
		}
	}
	return false
}

// CostOf returns what d spends, given the cost of a descriptor that names none.
func CostOf(d *Descriptor, otherwise uint32) int64 {
	cost := int64(otherwise)
	if d.HasHits {
		cost = int64(min(d.Hits, engine.MaxCount))
	}
	if d.Refund {
		return -cost
	}
	return cost
}
