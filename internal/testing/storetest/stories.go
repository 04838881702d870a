package storetest

import (
	"context"
	"math"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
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
	"a slot is freed only by its holder, and only once": func(s *story) {
		c := perMinute(engine.InFlight, 2)
		take := func(holder int64) engine.Check { c.Holder = holder; return c }
		free := func(holder int64) { s.allows(costing(take(holder), -1)) }
		free(1) // Before its request.
		s.allows(take(1))
		s.allows(take(engine.MaxCount))
		s.denies(take(3))
		free(3)
		s.denies(take(4))
		free(engine.MaxCount)
		free(engine.MaxCount)
		s.used(c, 1)
		s.allows(take(5))
		s.denies(take(6))
	},
	"a slot whose report is lost lapses by itself": func(s *story) {
		c := perMinute(engine.InFlight, 2)
		s.allows(c)
		s.Advance(40 * time.Second)
		c.Holder = 1
		s.allows(c)
		equal(s, "retry", s.denies(c).RetryAfter, 20*time.Second)
		s.Advance(20 * time.Second)
		c.Holder = 0
		s.allows(costing(c, -1)) // It comes late after all.
		s.used(c, 1)
	},
	"a holder that looks like a time frees no slot": func(s *story) {
		c := perMinute(engine.InFlight, 2)
		s.allows(costing(c, 2))
		for shift := range 7 {
			c.Holder = s.Now().UnixMicro() >> (8 * shift)
			s.allows(costing(c, -1))
		}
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
		equal(s, "retry and delay", [2]time.Duration{r.RetryAfter, r.Delay},
			[2]time.Duration{500 * time.Millisecond, 0})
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
		c := s.quota(1, engine.Month, "Europe/Paris")
		s.Set(time.Date(2028, time.February, 1, 0, 0, 0, 0, c.Limit.Location))
		equal(s, "a leap February", s.allows(c).Reset, 29*24*time.Hour)
		s.Advance(29*24*time.Hour - tick)
		s.denies(c)
		s.Advance(tick)
		equal(s, "a March that loses an hour", s.allows(c).Reset, (31*24-1)*time.Hour)

		c.Limit.Count = 100
		c.Limit.Location = nil
		equal(s, "used after an upgrade", s.allows(c).Used, 2)
	},
	"a change of time zone gives each period one allowance": func(s *story) {
		for _, move := range []zoneMove{
			{engine.Month, "Europe/Paris", "UTC", "2026-01-15T12:00:00Z", "2026-02-15T12:00:00Z"},
			{engine.Month, "Pacific/Kiritimati", "Pacific/Pago_Pago", "2026-03-15T12:00:00Z", "2026-04-15T12:00:00Z"},
			{engine.Year, "Asia/Tokyo", "America/New_York", "2026-12-30T12:00:00Z", "2027-01-03T12:00:00Z"},
			{engine.Week, "UTC", "America/Chicago", "2027-01-09T12:00:00Z", "2027-01-13T12:00:00Z"},
			{engine.Day, "Asia/Tokyo", "America/Los_Angeles", "2027-02-01T09:00:00Z", "2027-02-02T14:00:00Z"},
			{engine.Hour, "Asia/Kolkata", "UTC", "2027-03-01T12:10:00Z", "2027-03-01T13:20:00Z"},
		} {
			equal(s, "admitted after a move to "+move.to, s.admittedAcross(move), 200)
			move.from, move.to = move.to, move.from
			equal(s, "admitted after a move to "+move.to, s.admittedAcross(move), 200)
		}
	},
	"a quota is blocked for no longer than its period after the clock is corrected": func(s *story) {
		c := s.quota(1, engine.Day, "UTC")
		s.Advance(13 * time.Hour)
		s.allows(c)
		s.Advance(-13 * time.Hour)
		equal(s, "retry", s.denies(c).RetryAfter, 12*time.Hour)
		s.Advance(12 * time.Hour)
		s.allows(c)
	},
	"checks on one bucket each go by their own rate": func(s *story) {
		slow := perMinute(engine.TokenBucket, 1)
		fast := perMinute(engine.TokenBucket, 60)
		s.allows(slow)
		s.Advance(time.Second)
		d := s.decide(slow, fast)
		equal(s, "used at each rate", [2]int64{d.Results[0].Used, d.Results[1].Used}, [2]int64{1, 0})
		s.denies(slow)
	},
	"a request with no checks passes": func(s *story) {
		equal(s, "allowed", s.decide().Allowed, true)
	},
	"a bad limit is an error": func(s *story) {
		for _, c := range []engine.Check{
			{}, perMinute(engine.SlidingLog, engine.MaxLogCount+1), perMinute(99, 1), perMinute(0, -1),
		} {
			if _, err := s.store.Decide(context.Background(), []engine.Check{c}); err == nil {
				s.Errorf("Decide accepted %+v", c.Limit)
			}
		}
	},
}

func (s *story) quota(count int64, period engine.Period, zone string) engine.Check {
	location, err := time.LoadLocation(zone)
	testenv.Must(s, err)
	limit := engine.Limit{Algorithm: engine.FixedWindow, Count: count, Period: period, Location: location}
	return engine.Check{Subject: "alice", Cost: 1, Limit: limit}
}

// A zoneMove is a change of a quota's time zone just after start. In both zones,
// end is in the period after that of start.
type zoneMove struct {
	period     engine.Period
	from, to   string
	start, end string
}

// admittedAcross returns how much a greedy client gets of a quota of 100.
func (s *story) admittedAcross(move zoneMove) (admitted int64) {
	start, err := time.Parse(time.RFC3339, move.start)
	testenv.Must(s, err)
	end, err := time.Parse(time.RFC3339, move.end)
	testenv.Must(s, err)

	zone := move.from
	for s.Set(start); s.Now().Before(end); {
		c := of(move.start+move.from, costing(s.quota(100, move.period, zone), 100))
		d := s.decide(c)
		if d.Allowed {
			admitted += c.Cost
		}
		s.Advance(d.Results[0].Reset)
		zone = move.to
	}
	return admitted
}
