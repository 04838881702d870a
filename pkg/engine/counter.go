package engine

import (
	"math/bits"
	"time"
)

// Within the algorithms, times and durations are microseconds. That keeps
// them exact in the floating-point numbers of the Lua twin in redisstore.

// maxWait caps every wait, so that it fits a time.Duration.
const maxWait = 1 << 52

// state is what is stored for a counter. Each algorithm gives the fields its
// own meaning; the zero value is a fresh counter.
type state struct {
	stamp, count, extra int64
}

// A counter is one key's state at the instant of a decision.
type counter struct {
	state
	log   []int64 // the state of an algorithm that keeps one
	saved state   // as it was loaded
	key   Key
	limit Limit
	now   int64

	held    int64 // set aside by earlier checks of the same request
	holder  int64 // of the check being settled
	changed bool
	denied  bool
}

func (c *counter) definition() *definition { return &definitions[c.limit.Algorithm] }

func (c *counter) view() view { return c.definition().view(c) }

// judgeBy makes limit the one that the counter is seen under. Checks that share
// a counter may differ in rate or time zone, and one that changed nothing must
// leave no trace of its own.
func (c *counter) judgeBy(limit Limit) {
	if limit == c.limit {
		return
	}
	if !c.changed {
		c.state = c.saved
	}
	c.limit = limit
	c.view().advance()
}

// waitFor returns the time until used is at most target.
func (c *counter) waitFor(target int64) int64 {
	v := c.view()
	if v.used() <= target {
		return 0
	}
	return min(v.wait(target), maxWait)
}

// untilFull returns the time after which the counter is as good as fresh.
func (c *counter) untilFull() int64 {
	if c.definition().Aligned {
		return c.stamp - c.now
	}
	return c.waitFor(0)
}

func micros(n int64) time.Duration { return time.Duration(n) * time.Microsecond }

// mulDiv returns the quotient and remainder of a*b/c, for a, b >= 0 and c > 0.
// The quotient saturates at twice MaxCount.
func mulDiv(a, b, c int64) (quo, rem int64) {
	hi, lo := bits.Mul64(uint64(a), uint64(b))
	if hi >= uint64(c) {
		return 2 * MaxCount, 0
	}
	q, r := bits.Div64(hi, lo, uint64(c))
	return int64(min(q, 2*MaxCount)), int64(r)
}
