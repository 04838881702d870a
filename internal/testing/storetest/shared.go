package storetest

import (
	"context"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

// filled returns a check whose counter has just been used up.
func (s *story) filled(algorithm engine.Algorithm) (c engine.Check, capacity int64) {
	s.Helper()
	c = perMinute(algorithm, 7)
	capacity = c.Limit.Capacity()
	for i := range capacity {
		equal(s, "remaining", s.allows(c).Remaining(), capacity-i-1)
	}
	return c, capacity
}

// sharedStories hold for every algorithm.
var sharedStories = map[string]func(*story, engine.Algorithm){
	"a new client gets exactly its limit": func(s *story, a engine.Algorithm) {
		c, capacity := s.filled(a)
		s.denies(c)
		s.used(c, capacity)
		s.allows(of("bob", c))
	},
	"a retry passes when promised and no sooner": func(s *story, a engine.Algorithm) {
		c, _ := s.filled(a)
		for range 20 {
			r := s.decide(c).Results[0]
			for r.Allowed {
				r = s.decide(c).Results[0]
			}
			s.Advance(r.RetryAfter - time.Microsecond)
			s.denies(c)
			s.Advance(time.Microsecond)
			s.allows(c)
		}
	},
	"the counter is full after its reset time": func(s *story, a engine.Algorithm) {
		c, _ := s.filled(a)
		s.Advance(s.denies(c).Reset - time.Microsecond)
		if s.decide(costing(c, 0)).Results[0].Used == 0 {
			s.Fatal("full before the reset time")
		}
		s.Advance(time.Microsecond)
		s.used(c, 0)
	},
	"a denial charges no limit": func(s *story, a engine.Algorithm) {
		c, _ := s.filled(a)
		daily := c
		shared := of("everyone", perMinute(a, 100))
		daily.Name = "daily"
		s.denies(shared, daily, c)
		s.denies(c, shared, daily)
		s.used(shared, 0)
		s.used(daily, 0)
	},
	"a key repeated in a request is charged for each": func(s *story, a engine.Algorithm) {
		c := perMinute(a, 1)
		s.denies(c, c)
		s.used(c, 0)
		s.allows(c)
	},
	"a shadow reports but never denies": func(s *story, a engine.Algorithm) {
		c, capacity := s.filled(a)
		c.Shadow = true
		other := of("bob", perMinute(a, 5))
		equal(s, "shadow had room", s.allows(c, other).Allowed, false)
		s.used(c, capacity)
		s.used(other, 1)
	},
	"an always-charged check overshoots": func(s *story, a engine.Algorithm) {
		c, capacity := s.filled(a)
		late := costing(c, 10)
		late.Charge = engine.ChargeAlways
		for range 3 {
			equal(s, "remaining", s.denies(late).Remaining(), 0)
		}
		s.used(c, capacity+30)
		s.denies(costing(c, 0))

		bystander := of("bob", costing(late, 1))
		s.denies(bystander, c)
		s.used(bystander, 1)
	},
	"overage is counted only for allowed requests": func(s *story, a engine.Algorithm) {
		c, capacity := s.filled(a)
		c.Shadow = true
		c.Charge = engine.ChargeIfAllowed
		s.allows(c)
		s.denies(c, of("bob", perMinute(a, 0)))
		s.used(c, capacity+1)
	},
	"a test for room charges nothing": func(s *story, a engine.Algorithm) {
		gate := perMinute(a, 7)
		gate.Charge = engine.ChargeNever
		s.allows(gate)
		s.filled(a)
		s.denies(gate)
	},
	"cost zero passes at the limit": func(s *story, a engine.Algorithm) {
		c, _ := s.filled(a)
		s.allows(costing(c, 0))
		s.allows(of("bob", costing(perMinute(a, 0), 0)))
	},
	"a refund stops at full": func(s *story, a engine.Algorithm) {
		c, _ := s.filled(a)
		s.denies(c)
		s.allows(costing(c, -1))
		s.allows(c)
		s.allows(costing(c, math.MinInt64))
		s.filled(a)
		s.denies(c)
	},
	"a limit of zero admits nothing": func(s *story, a engine.Algorithm) {
		equal(s, "retry", s.denies(perMinute(a, 0)).RetryAfter, time.Minute)
	},
	"reset gives a fresh start": func(s *story, a engine.Algorithm) {
		c, _ := s.filled(a)
		s.denies(c)
		s.allows(of("bob", c))
		testenv.Must(s, s.store.Reset(context.Background(), []engine.Check{c}))
		s.filled(a)
		s.used(of("bob", c), 1)
	},
	"a new count keeps what was used": func(s *story, a engine.Algorithm) {
		_, capacity := s.filled(a)
		s.used(perMinute(a, 100), capacity)
	},
	"a new algorithm or window starts afresh": func(s *story, a engine.Algorithm) {
		c, _ := s.filled(a)
		s.used(perMinute(Algorithms[(int(a)+1)%len(Algorithms)], 7), 0)
		c.Limit.Window = time.Hour
		s.used(c, 0)
	},
	"a clock set back admits no more": func(s *story, a engine.Algorithm) {
		c, _ := s.filled(a)
		s.Advance(-5 * time.Second)
		s.Advance(s.denies(c).RetryAfter)
		s.allows(c)
	},
	"a clock that jumps ahead and is corrected blocks for no longer than usual": func(s *story, a engine.Algorithm) {
		s.Advance(time.Minute)
		c, _ := s.filled(a)
		usual := s.denies(c).RetryAfter
		s.Advance(-50 * time.Second)
		wait := s.denies(c).RetryAfter
		equal(s, "the wait is no longer", wait <= usual, true)
		s.Advance(wait)
		s.allows(c)
	},
	"a cost above the limit never passes, and delays nobody": func(s *story, a engine.Algorithm) {
		c := perMinute(a, 10)
		for _, cost := range []int64{11, 100_000} {
			equal(s, "retry", s.denies(costing(c, cost)).RetryAfter, time.Minute)
		}
		s.used(c, 0)
		s.allows(costing(c, 10))
	},
	"subjects never collide": func(s *story, a engine.Algorithm) {
		long := strings.Repeat("x", 100_000)
		for _, id := range [][2]string{
			{"a", "b_c"}, {"a_b", "c"}, {"a:b", "c"}, {"a", "b:c"}, {"ab", ""}, {"", "ab"}, {"a", "b"},
			{"{a}", "b"}, {"\xff", "\x00"}, {long + "1", ""}, {long + "2", ""},
		} {
			c := perMinute(a, 1)
			c.Subject, c.Name = id[0], id[1]
			s.allows(c)
		}
	},
	"concurrent callers get exactly the limit": func(s *story, a engine.Algorithm) {
		c := perMinute(a, 50)
		var passed atomic.Int64
		var callers sync.WaitGroup
		for range 200 {
			callers.Go(func() {
				if d, err := s.store.Decide(context.Background(), []engine.Check{c}); err == nil && d.Allowed {
					passed.Add(1)
				}
			})
		}
		callers.Wait()
		equal(s, "passed", passed.Load(), c.Limit.Capacity())
	},
}
