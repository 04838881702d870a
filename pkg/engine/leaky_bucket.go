package engine

import (
	"fmt"

	"github.com/weir-limiter/weir/internal/core/algorithm"
)

// LeakyBucket spaces requests evenly and allows no burst.
const LeakyBucket Algorithm = 4

func init() {
	define(LeakyBucket, definition{
		Traits: algorithm.Traits{
			Name:         "leaky_bucket",
			Option:       algorithm.MaxDelay,
			GivesTurns:   true,
			AppendCaveat: appendSpacing,
		},
		// It is a token bucket that holds one token.
		view:     func(c *counter) view { return (*bucket)(c) },
		validate: validateMaxDelay,
		describe: func(l Limit) string { return fmt.Sprint("held up to ", l.MaxDelay) },
	})
}

func validateMaxDelay(l Limit) error {
	if l.MaxDelay < 0 || l.MaxDelay > MaxWindow {
		return fmt.Errorf("maximum delay %v is not between 0 and two years", l.MaxDelay)
	}
	return nil
}

func appendSpacing(b []byte, count, _ int64) []byte {
	if count <= 1 {
		return b
	}
	return append(b, ", evenly spaced"...)
}
