package redisstore

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

// The short way must give the replies, the values and the expiries of the long one.
func TestThePlainWayLeavesWhatTheRestWould(t *testing.T) {
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	random := rand.New(rand.NewPCG(1, 3))
	pick := func(values ...int64) int64 { return values[random.IntN(len(values))] }
	// A write notes its expiry in place of setting it, and a run that ends the short way is counted.
	const spy = "local call = function(...) if (...) == 'SET' then local a = {...} " +
		"redis.call('MSET', a[2], a[3], a[2] .. ':ex', a[5] or 'kept') else return redis.call(...) end end "
	source := strings.Replace(scriptSource, "local call, keys = redis.call, KEYS", spy+"local keys = KEYS", 1)
	source = strings.Replace(source, "return decided == 1", "redis.call('INCR', 'short') return decided == 1", 1)
	scripts := map[string]string{"a:": source, "b:": strings.Replace(source, "isPlain == 1", "false", 1)}
	shas := map[string]string{}
	for prefix, script := range scripts {
		shas[prefix] = r.Do(t, "script", "load", script)
	}

	var checks []engine.Check
	for _, window := range []time.Duration{time.Second, 7 * time.Second, time.Hour} {
		for _, a := range []engine.Algorithm{engine.SlidingWindow, engine.TokenBucket, engine.FixedWindow} {
			checks = append(checks, engine.Check{Limit: engine.Limit{Algorithm: a, Window: window}})
		}
	}
	for _, period := range []engine.Period{engine.Hour, engine.Day, engine.Week, engine.Month} {
		checks = append(checks, engine.Check{Limit: engine.Limit{Algorithm: engine.FixedWindow, Period: period}})
	}
	steps := 0
	for _, c := range checks {
		for step := range 150 {
			steps++
			if step%15 == 0 {
				c.Limit.Count = pick(7, 100, 997, 1e6, 999_999_937)
				c.Limit.Location = zones[random.IntN(len(zones))]
			}
			c.Cost = pick(1, 1, 3, 40, 100_000)
			longest := c.Limit.Length() / 100 * time.Duration(pick(0, 1, 30, 250))
			clock.Advance(time.Duration(random.Float64() * float64(longest)))
			if random.IntN(40) == 0 {
				clock.Advance(-c.Limit.Length() / 3)
			}
			var outcomes []string
			for _, prefix := range []string{"a:", "b:"} {
				e := newEncoder(&Options{KeyPrefix: prefix, now: clock.Now})
				e.redisTime = clock.Now()
				args := e.command(t.Context(), []*call{{ops: appendOps(nil, []engine.Check{c})}}, false).Args()
				args[1] = shas[prefix]
				clear(args[4].([]byte)[3*8 : 4*8]) // No least expiry.
				reply, err := r.Client.Do(t.Context(), args...).Text()
				testenv.Must(t, err)
				key := prefix + redisKey(c)
				stored := r.Client.MGet(t.Context(), key, key+":ex").Val()
				outcomes = append(outcomes, fmt.Sprintf("%q %q", reply, stored))
			}
			if outcomes[0] != outcomes[1] {
				t.Fatalf("%+v at %v:\nshort %s\n long %s", c, clock.Now(), outcomes[0], outcomes[1])
			}
		}
	}
	if short, _ := r.Client.Get(t.Context(), "short").Int(); short < steps/2 {
		t.Errorf("only %d of %d runs went the short way", short, steps)
	}
}
