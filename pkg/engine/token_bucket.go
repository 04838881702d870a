package engine

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/weir-limiter/weir/internal/core/algorithm"
)

// TokenBucket holds Burst tokens, starts full and refills continuously.
const TokenBucket Algorithm = 1

func init() {
	define(TokenBucket, definition{
		Traits: algorithm.Traits{
			Name: "token_bucket", Option: algorithm.Burst, LeasedFrom: 90, Refills: true, AppendCaveat: appendBurst,
		},
		view:     func(c *counter) view { return (*bucket)(c) },
		validate: validateBurst,
		describe: func(l Limit) string { return fmt.Sprint("burst ", l.Burst) },
	})
}

func validateBurst(l Limit) error {
	switch {
	case l.Burst < 0 || l.Burst > MaxCount:
		return fmt.Errorf("burst %d is not between 0 and 2^53", l.Burst)
	case l.Burst > 0 && l.Count == 0:
		return errors.New("a burst needs a rate above zero to refill it")
	}
	return nil
}

func appendBurst(b []byte, count, burst int64) []byte {
	if burst == 0 || burst == count {
		return b
	}
	b = append(b, ", with a burst of "...)
	return strconv.AppendInt(b, burst, 10)
}

// bucket keeps what was taken rather than what is left, so that the capacity
// can change: count is the tokens missing at stamp, and extra is the part of the
// next one that has already dripped in, in units of 1/window.
type bucket counter

func (b *bucket) advance() {
	window := b.limit.Window.Microseconds()
	elapsed := b.now - b.stamp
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
	b.count -= n
	if b.count <= 0 {
		b.count, b.extra = 0, 0
	}
}

func (b *bucket) wait(target int64) int64 {
	window := b.limit.Window.Microseconds()
	rate := b.limit.Count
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
