package redisstore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/storetest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

// faultTimeout is long enough for a loaded test machine.
const faultTimeout = time.Second

// underLoad keeps callers busy until the test ends. None may see an error.
func underLoad(t *testing.T, s *Store) {
	ctx, stop := context.WithTimeout(context.Background(), 2*testenv.Patience)
	var callers sync.WaitGroup
	for caller := range 8 {
		callers.Go(func() {
			for i := 0; ctx.Err() == nil; i++ {
				checks := []engine.Check{
					hourly(engine.SlidingWindow, fmt.Sprint("load", caller, i%20), 1e9),
					hourly(engine.TokenBucket, "all", 1e9),
				}
				if d, err := s.Decide(context.Background(), checks); err != nil || !d.Allowed {
					t.Errorf("a caller got %+v, %v", d, err)
					return
				}
				time.Sleep(2 * time.Millisecond) // Paces the load.
			}
		})
	}
	t.Cleanup(func() { stop(); callers.Wait() })
}

var clients atomic.Int64

// newClient returns a check for a new subject, with a limit of five.
func newClient(accept func(op) bool) engine.Check {
	for {
		c := hourly(engine.SlidingWindow, fmt.Sprint("client", clients.Add(1)), 5)
		if accept == nil || accept(appendOps(nil, []engine.Check{c})[0]) {
			return c
		}
	}
}

// awaitLimit waits until a new client gets exactly its limit, with every
// answer degraded or every answer exact.
func awaitLimit(t *testing.T, degraded bool, accept func(op) bool, stores ...*Store) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprint("answers with degraded=", degraded), func() bool {
		c := newClient(accept)
		passed := 0
		for i := range 12 {
			d := decide(t, stores[i%len(stores)], c)
			if d.Degraded != degraded {
				return false
			}
			if d.Allowed {
				passed++
			}
		}
		if passed != 5 {
			t.Fatalf("%d passed a limit of 5, with degraded=%v", passed, degraded)
		}
		return true
	})
}

func TestRedisFaults(t *testing.T) {
	t.Parallel()
	type step func(*testing.T, *testenv.Redis)
	command := func(args ...string) step { return func(t *testing.T, r *testenv.Redis) { r.Do(t, args...) } }
	signal := func(sig syscall.Signal) step { return func(_ *testing.T, r *testenv.Redis) { r.Signal(sig) } }
	for name, fault := range map[string]struct{ start, end step }{
		"killed and restarted empty": {signal(syscall.SIGKILL), func(t *testing.T, r *testenv.Redis) { r.Restart(t) }},
		"frozen":                     {signal(syscall.SIGSTOP), signal(syscall.SIGCONT)},
		"out of memory": {
			command("config", "set", "maxmemory", "1"), command("config", "set", "maxmemory", "0"),
		},
		"read-only": {
			command("replicaof", "127.0.0.1", testenv.Port(testenv.FreeAddr(t))), command("replicaof", "no", "one"),
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := testenv.StartRedis(t)
			log := &testenv.Log{}
			s := open(t, r.URL(), Options{Timeout: faultTimeout, Logger: slog.New(slog.NewTextHandler(log, nil))})
			underLoad(t, s)
			exhausted := newClient(nil)
			for range 5 {
				decide(t, s, exhausted)
			}

			fault.start(t, r)
			awaitLimit(t, true, nil, s)
			if d := decide(t, s, exhausted); d.Allowed || !d.Degraded {
				t.Errorf("the outage gave a client at its limit %+v", d)
			}
			fault.end(t, r)
			awaitLimit(t, false, nil, s, open(t, r.URL(), Options{}))
			if text := log.String(); strings.Count(text, "is down") != 1 || strings.Count(text, "is back") != 1 {
				t.Errorf("want one line for each change of state, got:\n%s", text)
			}
		})
	}
}

func TestScriptFlushUnderLoadDegradesNothing(t *testing.T) {
	r := testenv.StartRedis(t)
	s := open(t, r.URL(), Options{})
	underLoad(t, s)
	c := hourly(engine.SlidingWindow, "alice", 1000)
	for i := range int64(50) {
		r.Do(t, "script", "flush")
		if d := decide(t, s, c); d.Degraded || d.Results[0].Used != i+1 {
			t.Fatalf("request %d: %+v", i+1, d)
		}
	}
}

func TestLostReplyChargesOnce(t *testing.T) {
	proxy := testenv.StartLossyProxy(t, testenv.StartRedis(t, "--protected-mode", "no").Addr)
	s := open(t, "redis://"+proxy.Addr, Options{})
	c := hourly(engine.SlidingWindow, "alice", 1e6)
	proxy.LoseNextReply()
	if d := decide(t, s, c); !d.Allowed || !d.Degraded {
		t.Errorf("got %+v", d)
	}
	if got := used(t, s, c); got != 1 {
		t.Errorf("charged %d times", got)
	}

	underLoad(t, s)
	for sent := int64(2); sent < 20; sent++ {
		proxy.LoseNextReply()
		decide(t, s, c)
		if got := used(t, s, c); got > sent {
			t.Fatalf("%d requests were charged %d times", sent, got)
		}
	}
}

func TestStartsWithRedisAbsent(t *testing.T) {
	r := testenv.StartRedis(t)
	r.Kill()
	s := open(t, r.URL(), Options{})
	awaitLimit(t, true, nil, s)
	r.Restart(t)
	awaitLimit(t, false, nil, s)
}

func TestStrictestFallbackWins(t *testing.T) {
	s := open(t, "redis://"+testenv.FreeAddr(t), Options{})
	const (
		allow = engine.FallbackAllow
		local = engine.FallbackLocal
		fail  = engine.FallbackError
		deny  = engine.FallbackDeny
	)
	for _, c := range []struct {
		first, second, want engine.Fallback
		passes              int
	}{
		{allow, allow, allow, 8},
		{allow, local, local, 5},
		{local, fail, fail, 0},
		{fail, deny, deny, 0},
		{deny, allow, deny, 0},
	} {
		checks := []engine.Check{newClient(nil), newClient(nil)}
		passed := 0
		checks[0].OnFailure = c.first
		checks[1].OnFailure = c.second
		for range 8 {
			d, err := s.Decide(t.Context(), checks)
			if errors.Is(err, ErrUnavailable) != (c.want == fail) ||
				err == nil && (!d.Degraded || d.Fallback != c.want) {
				t.Fatalf("%v and %v: %+v, %v", c.first, c.second, d, err)
			}
			if d.Allowed {
				passed++
			}
		}
		if passed != c.passes {
			t.Errorf("%v and %v: %d passed, want %d", c.first, c.second, passed, c.passes)
		}
	}
}

func TestReplicasDivideTheLocalLimit(t *testing.T) {
	s := open(t, "redis://"+testenv.FreeAddr(t), Options{Replicas: 3})
	passed := 0
	for range 20 {
		if decide(t, s, hourly(engine.TokenBucket, "alice", 10)).Allowed {
			passed++
		}
	}
	if passed != 4 {
		t.Errorf("%d passed, want a third of 10, rounded up", passed)
	}
	for _, algorithm := range storetest.Rates {
		costly := hourly(algorithm, "bob", 10)
		costly.Cost = 5
		testenv.Equal(t, "a cost above the share passes once",
			fmt.Sprint(decide(t, s, costly).Allowed, decide(t, s, costly).Allowed), "true false")
	}
}

func TestSlowRedisIsNotDown(t *testing.T) {
	r := testenv.StartRedis(t)
	s := open(t, r.URL(), Options{Timeout: testenv.Patience})
	c := hourly(engine.SlidingWindow, "alice", 1e9)
	r.Do(t, "client", "pause", "60000", "write")

	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	if d, err := s.Decide(ctx, []engine.Check{c}); err != nil || !d.Degraded {
		t.Errorf("near its deadline, a call got %+v, %v", d, err)
	}
	ops := appendOps(nil, []engine.Check{c})
	for range maxQueue + maxRoundTrip {
		s.start(nil, ops)
	}
	if err := s.start(nil, ops)[0].await(t.Context(), time.Time{}); !errors.Is(err, errQueueFull) {
		t.Errorf("a call past the queue's bound got %v", err)
	}
	if err := s.Status(t.Context())[0].Err; err != nil {
		t.Errorf("load marked Redis down: %v", err)
	}
	r.Do(t, "client", "unpause")
	awaitLimit(t, false, nil, s)
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	sentinel := testenv.StartSentinel(t, "requirepass watch")
	s := open(t, sentinel.URL()+"?sentinel_password=watch", Options{Timeout: faultTimeout})
	underLoad(t, s)
	kept := newClient(nil)
	decide(t, s, kept)
	testenv.Eventually(t, "replication", func() bool { return sentinel.Replica.Do(t, "exists", redisKey(kept)) == "1" })

	sentinel.Master.Kill()
	awaitLimit(t, true, nil, s)
	awaitLimit(t, false, nil, s)
	awaitLimit(t, false, nil, s, open(t, sentinel.Replica.URL(), Options{}))
	if got := used(t, s, kept); got != 1 {
		t.Errorf("the new master has %d used, want 1", got)
	}
}

// late decides a request whose deadline leaves no time for Redis.
func late(t *testing.T, s *Store, c engine.Check) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	d, err := s.Decide(ctx, []engine.Check{c})
	if err != nil || !d.Degraded {
		t.Fatalf("got %+v, %v", d, err)
	}
}

func TestAnOutageLeavesNoSlotTaken(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	s := open(t, r.URL(), Options{Timeout: faultTimeout})
	slot := func(holder, cost int64, fallback engine.Fallback) engine.Check {
		c := hourly(engine.InFlight, "alice", 9)
		c.Holder, c.Cost, c.OnFailure = holder, cost, fallback
		return c
	}
	for holder := range int64(2) {
		testenv.Eventually(t, "a slot", func() bool {
			return !decide(t, s, slot(holder+1, 1, engine.FallbackLocal)).Degraded
		})
	}
	r.Signal(syscall.SIGSTOP)
	testenv.Equal(t, "a call that Redis will run later", decide(t, s, slot(3, 1, engine.FallbackDeny)).Allowed, false)
	testenv.Equal(t, "a refund that is lost", decide(t, s, slot(1, -1, engine.FallbackLocal)).Degraded, true)
	r.Signal(syscall.SIGCONT)
	testenv.Eventually(t, "one slot to be left", func() bool {
		return used(t, s, slot(0, 0, engine.FallbackLocal)) == 1
	})
	testenv.Equal(t, "which is the second", decide(t, s, slot(2, -1, engine.FallbackLocal)).Results[0].Used, 0)
}

func TestLateCallsStillCountInRedis(t *testing.T) {
	r := testenv.StartRedis(t)
	s := open(t, r.URL(), Options{Timeout: testenv.Patience})
	plain, amount := newClient(nil), newClient(nil)
	amount.Cost = 400
	amount.Charge = engine.ChargeAlways
	r.Do(t, "client", "pause", "60000", "write")
	for range 4 {
		late(t, s, plain)
		late(t, s, amount)
	}
	r.Do(t, "client", "unpause")
	testenv.Equal(t, "requests counted", used(t, s, plain), 4)
	testenv.Equal(t, "amounts recorded", used(t, s, amount), 1600)
}

func TestCancellingIsNotFailing(t *testing.T) {
	r := testenv.StartRedis(t)
	s := open(t, r.URL(), Options{Timeout: testenv.Patience})
	r.Do(t, "client", "pause", "60000", "write")
	defer r.Do(t, "client", "unpause")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := s.Decide(ctx, []engine.Check{newClient(nil)}); !errors.Is(err, context.Canceled) ||
		errors.Is(err, ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}

func TestLocalCopyFollowsAResetElsewhere(t *testing.T) {
	r := testenv.StartRedis(t)
	s := open(t, r.URL(), Options{})
	c := newClient(nil)
	for range 5 {
		decide(t, s, c)
	}
	testenv.Must(t, open(t, r.URL(), Options{}).Reset(t.Context(), []engine.Check{c}))
	decide(t, s, c)
	r.Kill()
	if d := decide(t, s, c); !d.Degraded || d.Results[0].Used != 2 {
		t.Errorf("got %+v", d)
	}
}

func TestIdleStoreNoticesAnOutage(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	s := open(t, r.URL(), Options{})
	r.Kill()
	testenv.Eventually(t, "Redis to count as down", func() bool { return s.Status(t.Context())[0].Err != nil })
}
