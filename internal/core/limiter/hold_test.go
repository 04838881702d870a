package limiter_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

func TestHolding(t *testing.T) {
	for name, c := range map[string]struct {
		limit           string
		deadline        time.Duration
		callers, passed int64
		lastTurn        time.Duration
	}{
		"until its turn": {"{rate: 10/s, max_delay: 1s}", time.Hour, 20, 11, time.Second},
		"never past the deadline": {
			"{rate: 10/s, max_delay: 1s}", 450 * time.Millisecond, 20, 4, 300 * time.Millisecond,
		},
		"not without max_delay": {"{rate: 10/s, algorithm: leaky_bucket}", time.Hour, 20, 1, 0},
		"a bounded number":      {"{rate: 1000/s, max_delay: 1m}", time.Hour, 10_050, 10_001, 10 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := limitertest.New(t, "{domain: api, rules: [{name: a, limits: "+c.limit+"}]}")
				r.Store = engine.NewMemory(engine.MemoryOptions{})
				ctx, cancel := context.WithTimeout(t.Context(), c.deadline)
				defer cancel()
				start := time.Now()
				var passed atomic.Int64
				var callers sync.WaitGroup
				for i := range c.callers {
					callers.Go(func() {
						if r.Decide(ctx, limitertest.Call("user=u")).Allowed {
							passed.Add(1)
						}
					})
					if i == 0 || i >= 9_999 || i%100 == 0 {
						synctest.Wait()
					}
				}
				callers.Wait()
				testenv.Equal(t, "passed", passed.Load(), c.passed)
				testenv.Equal(t, "last turn", time.Since(start), c.lastTurn)
				r.ExpectMetrics("weir_held_requests 0")
			})
		})
	}
}

// An upstream notes when each client's requests are let through, on synctest's clock.
type upstream struct {
	*limitertest.Rig
	t       *testing.T
	callers sync.WaitGroup

	mu      sync.Mutex
	arrived map[string][]time.Time
	all     []time.Time
}

func newUpstream(t *testing.T, rules string) *upstream {
	u := &upstream{
		Rig:     limitertest.New(t, "{domain: api, rules: ["+rules+"]}"),
		t:       t,
		arrived: map[string][]time.Time{},
	}
	u.Store = engine.NewMemory(engine.MemoryOptions{})
	return u
}

// send returns once the requests are answered or held.
func (u *upstream) send(user string, requests int) {
	for range requests {
		u.callers.Go(func() {
			if u.Decide(u.t.Context(), limitertest.Call("user="+user)).Allowed {
				u.mu.Lock()
				defer u.mu.Unlock()
				u.arrived[user] = append(u.arrived[user], time.Now())
				u.all = append(u.all, time.Now())
			}
		})
	}
	synctest.Wait()
}

func expectSpacing(t *testing.T, whose string, times []time.Time, least time.Duration) {
	t.Helper()
	slices.SortFunc(times, time.Time.Compare)
	for i := 1; i < len(times); i++ {
		if gap := times[i].Sub(times[i-1]); gap < least {
			t.Fatalf("%s requests %d and %d were %v apart, want %v", whose, i, i+1, gap, least)
		}
	}
}

const ownAndShared = `
	{name: own, limits: [{rate: 2/s, max_delay: 3s}, {quota: 1000/day}]},
	{name: shared, by: [], limits: {rate: 10/s, max_delay: 2s}}`

func TestEveryLeakyBucketKeepsItsSpacing(t *testing.T) {
	for _, clients := range []int{1, 3, 7, 30} {
		synctest.Test(t, func(t *testing.T) {
			u := newUpstream(t, ownAndShared)
			for round := range 3 {
				for client := range clients {
					u.send(fmt.Sprint("client", client), 4)
					time.Sleep(time.Duration(round*client) * 7 * time.Millisecond)
				}
				time.Sleep(2 * time.Second)
			}
			u.callers.Wait()

			expectSpacing(t, "everyone's", u.all, 100*time.Millisecond)
			for client, times := range u.arrived {
				expectSpacing(t, client+"'s", times, 500*time.Millisecond)
				free := limitertest.Call("user=" + client)
				free.Descriptors[0].HasHits = true
				testenv.Equal(t, client+"'s quota", u.Decide(t.Context(), free).Outcomes[1].Result.Used,
					int64(len(times)))
			}
			// What fits both limits passes. Beyond that, the shared bucket is kept busy.
			if want := min(12*clients, 60); len(u.all) < want {
				t.Errorf("%d requests of %d clients passed, want %d", len(u.all), clients, want)
			}
			u.ExpectMetrics("weir_held_requests 0")
		})
	}
}

func TestOneClientsQueueDoesNotIdleASharedBucket(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u := newUpstream(t, ownAndShared)
		start := time.Now()
		u.send("heavy", 7)
		u.send("bystander", 1)
		u.callers.Wait()
		testenv.Equal(t, "the heavy client's requests", len(u.arrived["heavy"]), 7)
		testenv.Equal(t, "the bystander's wait", u.arrived["bystander"][0].Sub(start), 100*time.Millisecond)
	})
}

func TestBystanderIsHeldWhileOneClientFillsTheHolds(t *testing.T) {
	for _, by := range []string{"client", "[]"} {
		synctest.Test(t, func(t *testing.T) {
			u := newUpstream(t, "{name: a, by: "+by+", limits: {rate: 1000/s, max_delay: 1m}}")
			u.send("heavy", 1)
			u.send("heavy", 10_050)
			u.send("bystander", 50)
			u.callers.Wait()
			testenv.Equal(t, "the bystander's requests", len(u.arrived["bystander"]), 50)
			testenv.Equal(t, "the heavy client's", len(u.arrived["heavy"]), 10_001)
		})
	}
}
