package engine

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"time"
)

// MaxChecks bounds the checks of one request.
const MaxChecks = 4096

// A Check asks one counter for room.
type Check struct {
	// Subject is whom the counter belongs to: a user, an address, or any group
	// that shares it. Name tells that subject's counters apart. Both may hold any
	// bytes. A store that is spread over shards keeps a subject's counters together.
	Subject, Name string
	Limit         Limit
	// Cost is how much the request spends. Zero only reads, and has room
	// unless the counter has overshot. A negative cost is a refund: it is
	// always applied, and never leaves more than the limit available. A cost
	// above the limit's Count, or a token bucket's capacity, never has room.
	Cost int64
	// Shadow makes the check count and report, but never deny the request.
	Shadow bool
	Charge Charge
	// OnFailure is what a remote store does if it cannot reach this counter.
	OnFailure Fallback
	// Scope is who shares the counter. It does not change which counter it is.
	Scope Scope
	// Holder names the request whose slots an InFlight limit takes or frees. It is
	// from 0 to MaxCount, and other algorithms ignore it. Unless it is 0, a remote
	// store that fails to answer frees those slots when it can.
	Holder int64
	// Account, if set, keeps the total of a limit that has a Period.
	Account *Account
	// Lease, if above zero, lets a remote store charge a busy counter ahead of need, and
	// spend that from memory for at most so long. Only a FixedWindow, a SlidingWindow and
	// a TokenBucket are leased, and none that has an Account with IfOpen.
	Lease time.Duration
	// Watcher, if set, hears of the peaks that a FixedWindow's leases reach.
	Watcher PeakWatcher
}

// A PeakWatcher is told of a rise in Peak that no Decision shows. What is spent from a
// lease raises it only when the store is told, after those requests were answered.
type PeakWatcher interface {
	// PeakRose must not block.
	PeakRose(Check, Result)
}

// A Scope says how widely a counter is shared. A store that cannot decide a
// request in one step starts with the narrowest, so that a client whom its own
// limit denies takes nothing from others.
type Scope uint8

// The scopes, from the narrowest to the widest.
const (
	ScopeClient Scope = iota
	ScopeAddress
	ScopeGroup
	ScopeEveryone
)

// Charge says when a check's cost is recorded.
type Charge uint8

const (
	// ChargeIfRoom records it if the request is allowed and the counter has room.
	ChargeIfRoom Charge = iota
	// ChargeIfAllowed records it if the request is allowed. With Shadow, that
	// lets a counter run past its limit.
	ChargeIfAllowed
	// ChargeAlways records it even if it overshoots or the request is denied.
	ChargeAlways
	// ChargeNever only tests for room.
	ChargeNever
)

// A Fallback answers for counters that a store cannot reach. Where a request's
// unreachable checks differ, the strictest wins: FallbackDeny, then
// FallbackError, FallbackLocal and FallbackAllow.
type Fallback uint8

const (
	// FallbackLocal keeps limiting, from this process's memory. It takes no InFlight slots.
	FallbackLocal Fallback = iota
	// FallbackAllow finds room.
	FallbackAllow
	// FallbackDeny finds none.
	FallbackDeny
	// FallbackError makes Decide return an error.
	FallbackError
)

var fallbackNames = [...]string{"local", "allow", "deny", "error"}

// String returns the fallback's name in configuration files.
func (f Fallback) String() string { return enumName(fallbackNames[:], uint8(f)) }

// A Key identifies a counter. It is a digest, so it has a fixed size and
// reveals nothing of the subject.
type Key [16]byte

// Key returns the first half of a SHA-256 over the subject, the name and the
// parts of the limit that give stored state its meaning. Stored counters are
// found by it, so it never changes.
func (c *Check) Key() Key {
	b := make([]byte, 0, 256)
	b = append(b, byte(c.Limit.Algorithm), byte(c.Limit.Period))
	b = binary.AppendUvarint(b, uint64(c.Limit.Length().Microseconds()))
	b = binary.AppendUvarint(b, uint64(len(c.Subject)))
	b = append(b, c.Subject...)
	b = append(b, c.Name...)
	sum := sha256.Sum256(b)
	return Key(sum[:])
}

// Validate reports why a store would refuse a request made of checks.
func Validate(checks []Check) error {
	if len(checks) > MaxChecks {
		return fmt.Errorf("engine: request has %d checks, and the maximum is %d", len(checks), MaxChecks)
	}
	for i := range checks {
		c := &checks[i]
		if err := c.Limit.Validate(); err != nil {
			return fmt.Errorf("engine: check %d: %w", i, err)
		}
		if c.Holder < 0 || c.Holder > MaxCount {
			return fmt.Errorf("engine: check %d: holder %d is not between 0 and 2^53", i, c.Holder)
		}
		if c.Account != nil && (c.Limit.Period == NoPeriod || len(c.Account.Client) > maxClientBytes) {
			return fmt.Errorf("engine: check %d: an account needs a Period, and a Client of at most 1,024 bytes", i)
		}
		if c.Charge > ChargeNever || c.OnFailure > FallbackError {
			return fmt.Errorf("engine: check %d: unknown Charge %d or OnFailure %d", i, c.Charge, c.OnFailure)
		}
	}
	return nil
}
