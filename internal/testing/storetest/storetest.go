// Package storetest holds what every engine.Store is tested against: a
// conformance suite, and a plain model of the algorithms.
package storetest

import (
	"context"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

// Algorithms lists them all, so that a new one is tested without being named.
var Algorithms = algorithm.All[engine.Algorithm]()

// Rates lists those that a rate can have.
var Rates = algorithm.Rates[engine.Algorithm]()

// Run runs the conformance suite. open returns a store that has no counters
// and reads the given clock.
func Run(t *testing.T, open func(t *testing.T, now func() time.Time) engine.Store) {
	run := func(t *testing.T, name string, test func(*story)) {
		t.Run(name, func(t *testing.T) {
			clock := testenv.NewClock()
			test(&story{T: t, Clock: clock, store: open(t, clock.Now)})
		})
	}
	for _, group := range []map[string]func(*story){stories, policyStories, reportStories} {
		for name, test := range group {
			run(t, name, test)
		}
	}
	for _, algorithm := range Algorithms {
		for name, test := range sharedStories {
			run(t, algorithm.String()+"/"+name, func(s *story) { test(s, algorithm) })
		}
	}
}

// A story is one test's store and clock.
type story struct {
	*testing.T
	*testenv.Clock
	store engine.Store
}

func (s *story) decide(checks ...engine.Check) engine.Decision {
	s.Helper()
	d, err := s.store.Decide(context.Background(), checks)
	if err != nil || d.Degraded {
		s.Fatalf("Decide(%+v) = %+v, %v", checks, d, err)
	}
	return d
}

// allows asserts that the request passes, and returns its first result.
func (s *story) allows(checks ...engine.Check) engine.Result {
	s.Helper()
	d := s.decide(checks...)
	if !d.Allowed {
		s.Fatalf("at %v: denied %+v: %+v", d.At.UTC(), checks, d.Results)
	}
	return d.Results[0]
}

// denies asserts that the request is refused, and returns its first result.
func (s *story) denies(checks ...engine.Check) engine.Result {
	s.Helper()
	d := s.decide(checks...)
	if d.Allowed {
		s.Fatalf("at %v: allowed %+v: %+v", d.At.UTC(), checks, d.Results)
	}
	return d.Results[0]
}

// used asserts what a counter holds, without charging it.
func (s *story) used(c engine.Check, want int64) {
	s.Helper()
	equal(s, "used", s.decide(costing(c, 0)).Results[0].Used, want)
}

func equal[T comparable](s *story, what string, got, want T) {
	s.Helper()
	if got != want {
		s.Fatalf("at %v: %s = %v, want %v", s.Now().UTC(), what, got, want)
	}
}

func perMinute(algorithm engine.Algorithm, count int64) engine.Check {
	return engine.Check{Subject: "alice", Name: "plan", Cost: 1,
		Limit: engine.Limit{Algorithm: algorithm, Count: count, Window: time.Minute}}
}

func costing(c engine.Check, cost int64) engine.Check {
	c.Cost = cost
	return c
}

func of(subject string, c engine.Check) engine.Check {
	c.Subject = subject
	return c
}
