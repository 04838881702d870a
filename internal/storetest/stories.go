package storetest

import (
	"context"
	"math"
	"time"

	"github.com/weir-limiter/weir/internal/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

const tick = time.Microsecond

// stories pin down each algorithm's own numbers.
var stories = map[string]func(*story){
	"sliding window weighs the previous one": func(s *story) {
		c := perMinute(engine.SlidingWindow, 10)
		s.Advance(50 * time.Second) // Its windows start now, not on the minute.
		s.allows(costing(c, 10))
		s.Advance(20 * time.Second)
		equal(s, "retry", s.denies(c).RetryAfter, 40*time.Second+tick)
		s.Advance(55 * time.Second)
		s.used(c, 7) // floor(10 * 45/60)
		s.allows(costing(c, 3))
		equal(s, "retry", s.denies(c).RetryAfter, 3*time.Second+tick)
		s.Advance(65 * time.Second)
		s.used(c, 2) // floor(3 * 40/60)
	},
	"token bucket keeps fractions": func(s *story) {
		c := perMinute(engine.TokenBucket, 6)
		c.Limit.Burst = 3
		r := s.allows(costing(c, 3))
		equal(s, "limit", r.Limit, 3)
		equal(s, "reset", r.Reset, 30*time.Second)
		s.Advance(15 * time.Second)
		s.allows(c)
		equal(s, "retry", s.denies(c).RetryAfter, 5*time.Second)
		s.Advance(time.Hour)
		s.denies(costing(c, 4))
		s.allows(costing(c, 3))
	},
	"fixed window follows the epoch": func(s *story) {
		c := perMinute(engine.FixedWindow, 2)
		s.Advance(59 * time.Second)
		equal(s, "reset", s.allows(costing(c, 2)).Reset, time.Second)
		s.denies(c)
		s.Advance(time.Second)
		equal(s, "reset", s.allows(costing(c, 2)).Reset, time.Minute)
	},
	"fixed window reaches each peak once": func(s *story) {
		c := perMinute(engine.FixedWindow, 10)
		equal(s, "peak", s.allows(costing(c, 8)).Peak, 8)
		s.allows(costing(c, -5))
		r := s.allows(costing(c, 6))
		equal(s, "peaks", [2]int64{r.PeakBefore, r.Peak}, [2]int64{8, 9})
		s.Advance(time.Minute)
		equal(s, "peak before", s.allows(c).PeakBefore, 0)
	},
	"sliding log is exact": func(s *story) {
		c := perMinute(engine.SlidingLog, 3)
		s.allows(c)
		s.Advance(40 * time.Second)
		s.allows(costing(c, 2))
		equal(s, "retry", s.denies(c).RetryAfter, 20*time.Second)
		equal(s, "retry for two", s.denies(costing(c, 2)).RetryAfter, time.Minute)
		s.Advance(20 * time.Second)
		s.used(c, 2)
	},
	"sliding log holds its largest limit": func(s *story) {
		c := perMinute(engine.SlidingLog, engine.MaxLogCount)
		s.allows(costing(c, engine.MaxLogCount-1))
		s.allows(c)
		s.denies(c)
	},
	"leaky bucket spaces and delays": func(s *story) {
		c := perMinute(engine.LeakyBucket, 60)
		c.Limit.MaxDelay = 2500 * time.Millisecond
		for turn := range time.Duration(3) {
			equal(s, "delay", s.allows(c).Delay, turn*time.Second)
		}
		r := s.denies(c)
		equal(s, "retry and delay", [2]time.Duration{r.RetryAfter, r.Delay}, [2]time.Duration{500 * time.Millisecond, 0})
		s.Advance(time.Hour)
		equal(s, "delay", s.allows(costing(c, 2)).Delay, 0)
		equal(s, "delay after a cost of two", s.allows(c).Delay, 2*time.Second)
	},
	"counts are exact to 2^53": func(s *story) {
		for _, a := range []engine.Algorithm{engine.SlidingWindow, engine.TokenBucket, engine.FixedWindow} {
			c := perMinute(a, engine.MaxCount)
			equal(s, "remaining", s.allows(costing(c, engine.MaxCount-1)).Remaining(), 1)
			s.denies(costing(c, 2))
			s.allows(c)
			s.denies(c)
			equal(s, "a clamped cost", s.allows(of("bob", costing(c, math.MaxInt64))).Used, engine.MaxCount)
		}
		s.Advance(80 * time.Second)
		s.used(perMinute(engine.SlidingWindow, engine.MaxCount), engine.MaxCount*2/3)
	},
	"a quota follows the calendar": func(s *story) {
		paris, err := time.LoadLocation("Europe/Paris")
		testenv.Must(s, err)
		c := engine.Check{Subject: "alice", Cost: 1,
			Limit: engine.Limit{Algorithm: engine.FixedWindow, Count: 1, Period: engine.Month, Location: paris}}
		s.Set(time.Date(2028, time.February, 1, 0, 0, 0, 0, paris))
		equal(s, "a leap February", s.allows(c).Reset, 29*24*time.Hour)
		s.Advance(29*24*time.Hour - tick)
		s.denies(c)
		s.Advance(tick)
		equal(s, "a March that loses an hour", s.allows(c).Reset, (31*24-1)*time.Hour)

		c.Limit.Count, c.Limit.Location = 100, nil
		equal(s, "used after an upgrade", s.allows(c).Used, 2)
	},
	"a request with no checks passes": func(s *story) {
		equal(s, "allowed", s.decide().Allowed, true)
	},
	"a bad limit is an error": func(s *story) {
		for _, c := range []engine.Check{{}, perMinute(engine.SlidingLog, engine.MaxLogCount+1), perMinute(99, 1), perMinute(0, -1)} {
			if _, err := s.store.Decide(context.Background(), []engine.Check{c}); err == nil {
				s.Errorf("Decide accepted %+v", c.Limit)
			}
		}
	},
}
