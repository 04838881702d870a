package engine

import (
	"fmt"
	"math"

	"github.com/weir-limiter/weir/internal/core/algorithm"
)

// An Algorithm is a way of counting. Its number is part of the stored format.
type Algorithm uint8

// String returns the algorithm's name in configuration files.
func (a Algorithm) String() string {
	if name := definitions[a].Name; name != "" {
		return name
	}
	return fmt.Sprintf("unknown(%d)", uint8(a))
}

// A definition is all that there is to one algorithm in Go. Each has a file of
// its own, which calls define.
type definition struct {
	algorithm.Traits
	view func(*counter) view
	// An algorithm with an Option checks and words it. describe is called only if it is set.
	validate func(Limit) error
	describe func(Limit) string
}

var definitions [math.MaxUint8 + 1]definition

func define(a Algorithm, d definition) {
	if taken := definitions[a].Name; taken != "" {
		panic("engine: " + d.Name + " has the number of " + taken)
	}
	definitions[a] = d
	algorithm.Register(a, d.Traits)
}

// A view is a counter as one algorithm understands it.
type view interface {
	// advance brings stored state up to now. The other methods need it done.
	advance()
	used() int64
	charge(n int64)
	refund(n int64)
	// wait returns the time until used falls to target, which it exceeds.
	wait(target int64) int64
}
