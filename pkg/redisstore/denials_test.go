package redisstore

import (
	"context"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

func TestFloodOfDenialsSparesRedis(t *testing.T) {
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	s := open(t, r.URL(), Options{now: clock.Now})
	counted := hourly(engine.FixedWindow, "abuser", 5)
	counted.Charge = engine.ChargeAlways
	const requests = 3000
	for _, c := range []struct {
		check engine.Check
		used  int64
	}{
		{hourly(engine.SlidingWindow, "abuser", 5), 5},
		{hourly(engine.TokenBucket, "abuser", 5), 5},
		{counted, requests},
	} {
		before := r.ScriptRuns(t)
		passed := 0
		var last engine.Result
		for range requests {
			clock.Advance(time.Millisecond)
			d := decide(t, s, c.check)
			if d.Allowed {
				passed++
			} else if !last.Allowed && d.Results[0].RetryAfter != last.RetryAfter-time.Millisecond {
				t.Fatalf("retry went from %v to %v in a millisecond", last.RetryAfter, d.Results[0].RetryAfter)
			}
			last = d.Results[0]
		}
		if runs := r.ScriptRuns(t) - before; passed != 5 || runs > requests/100 {
			t.Errorf("%v: %d passed in %d scripts", c.check.Limit.Algorithm, passed, runs)
		}
		testenv.Eventually(t, "every denial to be counted", func() bool { return used(t, s, c.check) == c.used })
	}
}

func TestChangesElsewhereApplyWithinASecond(t *testing.T) {
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	here := open(t, r.URL(), Options{now: clock.Now})
	elsewhere := open(t, r.URL(), Options{now: clock.Now})
	for name, change := range map[string]func(*engine.Check){
		"reset":  func(c *engine.Check) { testenv.Must(t, elsewhere.Reset(context.Background(), []engine.Check{*c})) },
		"refund": func(c *engine.Check) { refund := *c; refund.Cost = -2; decide(t, elsewhere, refund) },
		"raise":  func(c *engine.Check) { c.Limit.Count = 1000 },
	} {
		c := hourly(engine.FixedWindow, name, 1)
		c.Charge = engine.ChargeAlways
		for range 100 {
			decide(t, here, c)
		}
		change(&c)
		clock.Advance(time.Second)
		if d := decide(t, here, c); !d.Allowed {
			t.Errorf("still denied a second after a %s: %+v", name, d)
		}
	}
}
