package redisstore

import (
	"context"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/redis/go-redis/v9/logging"

	"github.com/weir-limiter/weir/internal/testing/storetest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

func TestMain(m *testing.M) {
	logging.Disable()
	examples := &testenv.Standalone{OnFailure: func(err error) { panic(err) }}
	defer examples.Close()
	testenv.Must(examples, os.Setenv("REDIS_URL", testenv.StartRedis(examples).URL()))
	m.Run()
}

// open returns a store that has made its first contact. Unless a test sets a
// timeout, a slow machine cannot make Redis count as down.
func open(t testing.TB, url string, opts Options) *Store {
	t.Helper()
	if opts.Timeout == 0 {
		opts.Timeout = 10 * time.Second
	}
	s, err := New(url, opts)
	testenv.Must(t, err)
	t.Cleanup(func() { testenv.Must(t, s.Close()) })
	s.Status(context.Background())
	return s
}

func hourly(algorithm engine.Algorithm, subject string, count int64) engine.Check {
	return engine.Check{
		Subject: subject,
		Name:    "plan",
		Cost:    1,
		Limit:   engine.Limit{Algorithm: algorithm, Count: count, Window: time.Hour},
	}
}

func decide(t testing.TB, s *Store, checks ...engine.Check) engine.Decision {
	t.Helper()
	d, err := s.Decide(context.Background(), checks)
	testenv.Must(t, err)
	return d
}

// used reads a counter from Redis, waiting for it to be up.
func used(t testing.TB, s *Store, c engine.Check) int64 {
	t.Helper()
	c.Cost = 0
	c.Shadow = true
	var d engine.Decision
	testenv.Eventually(t, "an exact answer", func() bool { d = decide(t, s, c); return !d.Degraded })
	return d.Results[0].Used
}

func redisKey(c engine.Check) string {
	o := appendOps(nil, []engine.Check{c})[0]
	return string(appendKey(nil, "", o.tag, o.key))
}

func TestConformance(t *testing.T) {
	t.Parallel()
	single := testenv.StartRedis(t)
	cluster := testenv.StartCluster(t)
	for name, url := range map[string]string{
		"single":   single.URL(),
		"sentinel": testenv.StartSentinel(t).URL(),
		"cluster":  cluster.URL(),
	} {
		t.Run(name, func(t *testing.T) {
			storetest.Run(t, func(t *testing.T, now func() time.Time) engine.Store {
				return open(t, url, Options{KeyPrefix: t.Name(), now: now})
			})
		})
	}
	for _, r := range append(cluster.Masters, single) {
		if len(r.Keys(t)) == 0 { // Keys also checks that each expires.
			t.Errorf("%s holds no keys", r.Addr)
		}
	}
}

func TestUsesRedisClockAndExpiry(t *testing.T) {
	r := testenv.StartRedis(t)
	s := open(t, r.URL(), Options{})
	for _, algorithm := range storetest.Algorithms {
		c := hourly(algorithm, "secret-key", 2)
		before := r.Client.Time(t.Context()).Val()
		d := decide(t, s, c)
		if after := r.Client.Time(t.Context()).Val(); d.At.Before(before) || d.At.After(after) {
			t.Errorf("%v: decided at %v, outside Redis's %v to %v", algorithm, d.At, before, after)
		}
		d = decide(t, s, c) // A second write may keep the first one's expiry.
		expires := time.UnixMilli(r.Client.PExpireTime(t.Context(), redisKey(c)).Val().Milliseconds())
		if full := d.At.Add(d.Results[0].Reset); expires.Before(full) || expires.After(full.Add(time.Hour)) {
			t.Errorf("%v: key expires at %v, and matters until %v", algorithm, expires, full)
		}
	}
	if keys := r.Keys(t); len(keys) != len(storetest.Algorithms) || strings.Contains(fmt.Sprint(keys), "secret") {
		t.Errorf("keys are %q", keys)
	}
}

func TestQuotaOutlivesItsPeriodInEveryZone(t *testing.T) {
	r := testenv.StartRedis(t)
	s := open(t, r.URL(), Options{})
	testenv.AvoidMidnight()
	for _, period := range []engine.Period{engine.Day, engine.Week, engine.Month, engine.Year} {
		c := hourly(engine.FixedWindow, "alice", 2)
		c.Limit.Period = period
		d := decide(t, s, c)
		expires := time.UnixMilli(r.Client.PExpireTime(t.Context(), redisKey(c)).Val().Milliseconds())
		const hawaii, widest = 10 * time.Hour, 26*time.Hour + 2*time.Second
		if extra := expires.Sub(d.At.Add(d.Results[0].Reset)); extra < hawaii || extra > widest {
			t.Errorf("%v: the key outlives the period by %v", period, extra)
		}
	}
}

func TestReadsAndRefundsCreateNoKey(t *testing.T) {
	r := testenv.StartRedis(t)
	s := open(t, r.URL(), Options{})
	for _, algorithm := range storetest.Algorithms {
		c := hourly(algorithm, "alice", 5)
		for _, c.Cost = range []int64{0, -1} {
			decide(t, s, c)
		}
	}
	if keys := r.Keys(t); len(keys) > 0 {
		t.Errorf("keys are %q", keys)
	}
}

// These bytes are what format 1 stores. Every later release must read them.
func TestFormat1(t *testing.T) {
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	s := open(t, r.URL(), Options{now: clock.Now})
	monthly := hourly(engine.FixedWindow, "user=alice", 10)
	monthly.Limit.Period = engine.Month
	for _, c := range []struct {
		check      engine.Check
		key, value string
	}{
		{
			hourly(engine.SlidingWindow, "user=alice", 10),
			"weir:1:{dR5}9doC7lZO37B6UX3vKzUlxg",
			"00f00b555247060200000000000000000000000000",
		},
		{
			hourly(engine.TokenBucket, "user=alice", 10),
			"weir:1:{dR5}Nvz-x1VkBb5zLZkpG2kOFw",
			"00f00b555247060200000000000000000000000000",
		},
		{
			hourly(engine.FixedWindow, "user=bob", 10),
			"weir:1:{dwA}7uoF6Bzzr79lX9rGe6Ntyw",
			"00949f2b5347060200000000000002000000000000",
		},
		{
			hourly(engine.SlidingLog, "ip=192.0.2.1", 10),
			"weir:1:{fSC}XRrJEtl3-w8L7pafcTklEA",
			"00f00b5552470600f00b55524706",
		},
		{
			hourly(engine.LeakyBucket, "", 10),
			"weir:1:{dC7}VSdI9ZBbidqIDUsKWSWFYQ",
			"00f00b555247060200000000000000000000000000",
		},
		{monthly, "weir:1:{dR5}SK8Mc-xMrtk0N35OYxRCFw", "00e034e3b749060200000000000002000000000000"},
	} {
		c.check.Cost = 2
		decide(t, s, c.check)
		key := redisKey(c.check)
		if value := hex.EncodeToString([]byte(r.Do(t, "getdel", key))); key != c.key || value != c.value {
			t.Errorf("wrote %q = %q, want %q = %q", key, value, c.key, c.value)
			continue
		}
		value, err := hex.DecodeString(c.value)
		testenv.Must(t, err)
		r.Do(t, "set", c.key, string(value))
		if got := used(t, s, c.check); got != 2 {
			t.Errorf("%s: read %d used, want 2", c.key, got)
		}
	}
}

func TestUnreadableStateIsFreshOrSane(t *testing.T) {
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	s := open(t, r.URL(), Options{now: clock.Now})
	random := rand.NewChaCha8([32]byte{1})
	for _, algorithm := range storetest.Algorithms {
		for i, value := range []string{
			"", "12", "not a counter", strings.Repeat("\xff", 21), strings.Repeat("\x01", 22), "a list",
		} {
			c := hourly(algorithm, fmt.Sprint(i), 5)
			if value == "a list" {
				r.Do(t, "rpush", redisKey(c), "x")
			} else {
				r.Do(t, "set", redisKey(c), value)
			}
			if d := decide(t, s, c); d.Degraded || !d.Allowed || d.Results[0].Used != 1 {
				t.Errorf("%v on %q: %+v", algorithm, value, d)
			}
		}
		for i := range 100 { // A plausible time, then noise.
			c := hourly(algorithm, fmt.Sprint("noise", i), 5)
			value := make([]byte, 14)
			_, _ = random.Read(value)
			value[6] %= 32
			value[13] %= 32
			decide(t, s, c)
			r.Do(t, "setrange", redisKey(c), "7", string(value))
			if d := decide(t, s, c); d.Degraded || d.Results[0].Used < 0 || d.Results[0].RetryAfter < 0 ||
				d.Results[0].Reset < 0 {
				t.Errorf("%v on %x: %+v", algorithm, value, d)
			}
		}
	}
	r.Keys(t)
}

func TestCallsShareScriptsAndSurviveAFlush(t *testing.T) {
	r := testenv.StartRedis(t)
	s := open(t, r.URL(), Options{})
	r.Do(t, "script", "flush")
	c := hourly(engine.SlidingWindow, "alice", 1e6)

	const requests = 1000
	probes := r.ScriptRuns(t)
	r.Do(t, "client", "pause", "60000", "write")
	var calls []*call
	for range requests {
		calls = s.start(calls, appendOps(nil, []engine.Check{c}))
	}
	r.Do(t, "client", "unpause")
	for _, call := range calls {
		testenv.Must(t, call.await(t.Context(), time.Time{}))
	}
	if runs := r.ScriptRuns(t) - probes; runs < requests/maxScriptWeight || runs > requests/maxScriptWeight+2 {
		t.Errorf("%d requests took %d scripts of at most %d", requests, runs, maxScriptWeight)
	}
	if got := used(t, s, c); got != requests {
		t.Errorf("used = %d, want %d", got, requests)
	}
}

func TestCloseAnswersEveryCall(t *testing.T) {
	s := open(t, testenv.StartRedis(t).URL(), Options{})
	var callers sync.WaitGroup
	for range 50 {
		callers.Go(func() {
			for closed := false; !closed; {
				closed = decide(t, s, hourly(engine.TokenBucket, "alice", 1e9)).Degraded
			}
		})
	}
	testenv.Must(t, s.Close())
	callers.Wait()
}

func TestEvictionPolicyIsReported(t *testing.T) {
	for want, args := range map[string][]string{
		"":             {"--maxmemory-policy", "allkeys-lru"},
		"volatile-lru": {"--maxmemory-policy", "volatile-lru", "--maxmemory", "100mb"},
	} {
		s := open(t, testenv.StartRedis(t, args...).URL(), Options{})
		if got := s.Status(t.Context())[0].EvictionPolicy; got != want {
			t.Errorf("%v: policy %q, want %q", args, got, want)
		}
	}
}
