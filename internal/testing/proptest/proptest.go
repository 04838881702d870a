// Package proptest holds what the property tests share.
package proptest

import (
	"flag"
	"testing"

	"pgregory.net/rapid"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// Seed makes property tests repeatable, unless -rapid.seed asks for another run.
func Seed(t testing.TB) {
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		testenv.Must(t, flag.Set("rapid.seed", "20260101"))
	}
}

// Pick draws one of the values.
func Pick[T any](t *rapid.T, label string, values ...T) T {
	return rapid.SampledFrom(values).Draw(t, label)
}
