package redisstore

import (
	"context"
	"encoding/binary"
	"slices"
	"sync/atomic"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// unavailableRetry is the wait that engine.FallbackDeny asks of a client.
const unavailableRetry = time.Second

// standby is the state of engine.FallbackLocal.
type standby struct {
	local *engine.Memory
	// lastLocal is when it last decided, in Unix microseconds.
	lastLocal atomic.Int64
	// copied marks, by the start of a key, the counters that local may hold, so
	// that a reset or refund in Redis is copied too.
	copied [1 << 16]atomic.Bool
	// logCopied holds, likewise, the second in which a long log was last copied.
	logCopied [1 << 10]atomic.Int64
}

func startOf(key engine.Key) int { return int(binary.LittleEndian.Uint16(key[:])) }

var strictness = [...]int{
	engine.FallbackAllow: 0,
	engine.FallbackLocal: 1,
	engine.FallbackError: 2,
	engine.FallbackDeny:  3,
}

// fallBack completes d with answers for the checks that Redis did not decide.
func (s *Store) fallBack(
	ctx context.Context, checks []engine.Check, unreached []int, d *engine.Decision, cause error,
) error {
	d.Degraded = true
	d.Fallback = engine.FallbackAllow
	for _, i := range unreached {
		if f := checks[i].OnFailure; strictness[f] > strictness[d.Fallback] {
			d.Fallback = f
		}
	}
	switch d.Fallback {
	case engine.FallbackError:
		d.Allowed = false
		return cause
	case engine.FallbackLocal:
		return s.decideLocally(ctx, checks, unreached, d)
	}
	for _, i := range unreached {
		d.Results[i] = engine.Result{Allowed: true, Degraded: true}
		if checks[i].OnFailure == engine.FallbackDeny {
			d.Results[i].Allowed = false
			d.Results[i].RetryAfter = unavailableRetry
			d.Allowed = d.Allowed && checks[i].Shadow
		}
	}
	return nil
}

// fallbackDenial returns the results with which the fallback would deny the
// unreached checks, or nil if it would not. It charges nothing.
func (s *Store) fallbackDenial(ctx context.Context, checks []engine.Check, unreached []int) []engine.Result {
	tests := slices.Clone(checks)
	for i := range tests {
		tests[i].Charge = engine.ChargeNever
		tests[i].Cost = max(tests[i].Cost, 0)
	}
	d := engine.Decision{Allowed: true, Results: make([]engine.Result, len(checks))}
	if s.fallBack(ctx, tests, unreached, &d, ErrUnavailable) != nil || d.Allowed {
		return nil
	}
	return d.Results
}

func (s *Store) decideLocally(ctx context.Context, checks []engine.Check, unreached []int, d *engine.Decision) error {
	shares := make([]engine.Check, len(unreached))
	for n, i := range unreached {
		shares[n] = s.localShare(checks[i])
		if !d.Allowed && shares[n].Charge != engine.ChargeAlways {
			shares[n].Charge = engine.ChargeNever // Another shard has denied the request.
		}
		if algorithm.Of(shares[n].Limit.Algorithm).HasSlots {
			shares[n].Charge = engine.ChargeNever // Its report may reach another process, and never free it.
		}
	}
	s.lastLocal.Store(s.now().UnixMicro())
	local, err := s.local.Decide(ctx, shares)
	if err != nil {
		return err
	}
	d.Allowed = d.Allowed && local.Allowed
	for n, i := range unreached {
		d.Results[i] = local.Results[n]
		d.Results[i].Degraded = true
	}
	return nil
}

// localShare returns c with this replica's share of its limit, but with room
// for one such request if the whole limit has.
func (s *Store) localShare(c engine.Check) engine.Check {
	c.Account = nil
	least := min(c.Cost, maxCost(c.Limit))
	c.Limit.Count = s.share(c.Limit.Count)
	c.Limit.Burst = s.share(c.Limit.Burst)
	switch {
	case least <= maxCost(c.Limit):
	case algorithm.Of(c.Limit.Algorithm).Option == algorithm.Burst:
		c.Limit.Burst = least
	default:
		c.Limit.Count = least
	}
	return c
}

func (s *Store) share(n int64) int64 {
	replicas := int64(s.opts.Replicas)
	return (n + replicas - 1) / replicas
}

// rememberLocally copies counters that are at least half used into the local
// store, so that an outage does not hand those clients a fresh allowance.
// Leaving out the rest keeps it free for most requests.
func (s *Store) rememberLocally(checks []engine.Check, ops []op, results []engine.Result, now time.Time) {
	const shortLog = 128 // A longer one is worth copying only when it is full, and once a second.
	for i := range checks {
		c := &checks[i]
		r := &results[i]
		start := startOf(ops[i].key)
		copied := &s.copied[start]
		longLog := algorithm.Of(c.Limit.Algorithm).KeepsLog && r.Used > shortLog
		halfUsed := r.Used > 0 && 2*r.Used >= r.Limit
		switch {
		case r.Degraded, !halfUsed && !copied.Load():
		case c.OnFailure != engine.FallbackLocal && c.OnFailure != engine.FallbackAllow:
		case longLog && (r.Used < r.Limit || s.logCopied[start%len(s.logCopied)].Swap(now.Unix()) == now.Unix()):
		case r.Used < r.Limit && now.UnixMicro()-s.lastLocal.Load() < time.Second.Microseconds():
			// The local count may hold requests that Redis has not seen.
		default:
			s.local.Adopt(s.localShare(*c), s.share(r.Used), r.Reset)
			copied.Store(halfUsed)
		}
	}
}
