package redisstore

import (
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/storetest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

func onMaster(n int) func(op) bool {
	return func(o op) bool { return slotOf(int(o.tag))*3/16384 == n }
}

func TestCluster(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	s := open(t, cluster.URL(), Options{})

	t.Run("tags hash to their slots", func(t *testing.T) {
		for i, tag := range tags {
			if got := cluster.Masters[0].Do(t, "cluster", "keyslot", tag); got != fmt.Sprint(slotOf(i)) {
				t.Errorf("tag %q is in slot %s, want %d", tag, got, slotOf(i))
			}
		}
	})

	t.Run("subjects spread over all shards", func(t *testing.T) {
		for range 900 {
			decide(t, s, newClient(nil))
		}
		for _, master := range cluster.Masters {
			if n := len(master.Keys(t)); n < 225 || n > 375 {
				t.Errorf("%s holds %d of 900 keys", master.Addr, n)
			}
		}
	})

	t.Run("a request that spans slots admits no more and gives back", func(t *testing.T) {
		for algorithm := engine.SlidingWindow; algorithm <= engine.SlidingLog; algorithm++ {
			s := open(t, cluster.URL(), Options{now: testenv.NewClock().Now})
			shared := hourly(algorithm, newClient(onMaster(0)).Subject, 1000)
			users := []engine.Check{newClient(onMaster(1)), newClient(onMaster(2))}
			var passed atomic.Int64
			var callers sync.WaitGroup
			for i := range 200 {
				callers.Go(func() {
					if decide(t, s, shared, users[i%2]).Allowed {
						passed.Add(1)
					}
				})
			}
			callers.Wait()
			if got := used(t, s, shared); passed.Load() != 10 || got != 10 {
				t.Errorf("%v: %d passed and the shared limit was charged %d, want 10", algorithm, passed.Load(), got)
			}
		}
	})

	t.Run("a late give-back leaves the next window alone", func(t *testing.T) {
		for _, algorithm := range storetest.Algorithms {
			clock := testenv.NewClock()
			s := open(t, cluster.URL(), Options{now: clock.Now})
			c := hourly(algorithm, "late", 1)
			calls := s.start(nil, appendOps(nil, []engine.Check{c}))
			testenv.Must(t, calls[0].await(t.Context(), time.Time{}))
			clock.Advance(time.Hour + time.Second)
			decide(t, s, c)
			s.giveBack(t.Context(), time.Time{}, calls, make([]engine.Result, 1))
			if got := used(t, s, c); got != 1 {
				t.Errorf("%v: used = %d, want 1", algorithm, got)
			}
		}
	})

	t.Run("a slot moves", func(t *testing.T) {
		underLoad(t, s)
		inSlot := func(o op) bool { return o.tag == 0 }
		moving := []engine.Check{newClient(inSlot), newClient(inSlot), newClient(inSlot)}
		rounds := int64(0)
		round := func() {
			rounds++
			for _, c := range moving {
				c.Limit.Count = 1e6
				if d := decide(t, s, c); d.Degraded || d.Results[0].Used != rounds {
					t.Fatalf("round %d: %+v", rounds, d)
				}
			}
		}
		round()
		cluster.MoveSlot(t, slotOf(0), cluster.Masters[0], cluster.Masters[1], round)
		round()
		awaitLimit(t, false, inSlot, s, open(t, cluster.URL(), Options{}))
	})

	t.Run("clients with several limits are exact while their slot moves", func(t *testing.T) {
		inSlot := func(o op) bool { return o.tag == 1 }
		limitsOf := func(c engine.Check) []engine.Check {
			return []engine.Check{
				hourly(engine.SlidingLog, c.Subject, 1000), hourly(engine.TokenBucket, c.Subject, 2), c,
			}
		}
		old := limitsOf(newClient(inSlot))
		decide(t, s, old...)
		cluster.MoveSlot(t, slotOf(1), cluster.Masters[0], cluster.Masters[2], func() {
			for _, checks := range [][]engine.Check{old, limitsOf(newClient(inSlot))} {
				var d engine.Decision
				for range 3 {
					d = decide(t, s, checks...)
					testenv.Equal(t, "degraded", d.Degraded, false)
				}
				testenv.Equal(t, "allowed and used", fmt.Sprint(d.Allowed, d.Results[0].Used, d.Results[2].Used),
					"false 2 2")
			}
			testenv.Must(t, s.Reset(t.Context(), limitsOf(newClient(inSlot))))
		})
	})

	t.Run("reports are exact, and can be read, while their slot moves", func(t *testing.T) {
		inSlot := func(o op) bool { return o.tag == 2 }
		clients := []string{newClient(inSlot).Subject, newClient(inSlot).Subject, newClient(inSlot).Subject}
		want := map[string]int64{}
		round := func() {
			for _, client := range clients {
				refund := reportedQuota(client, 1000)
				refund.Cost = -1
				for _, checks := range [][]engine.Check{
					{reportedQuota(client, 1000), hourly(engine.SlidingLog, client, 1000)},
					{reportedQuota(client, 1000)}, {refund}, {reportedQuota(client, 0)},
				} {
					testenv.Equal(t, "degraded", decide(t, s, checks...).Degraded, false)
				}
				want[client]++
			}
			testenv.Eventually(t, "the totals", func() bool { return maps.Equal(usedByClient(t, s, time.Now()), want) })
		}
		round()
		cluster.MoveSlot(t, slotOf(2), cluster.Masters[0], cluster.Masters[1], round)
		round()
	})
}

func TestClusterLosesAMaster(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	cluster.AddReplica(t, cluster.Masters[0])
	s := open(t, cluster.URL(), Options{Timeout: faultTimeout})
	underLoad(t, s)

	cluster.Masters[0].Kill()
	awaitLimit(t, true, onMaster(0), s)
	live, dead := newClient(onMaster(1)), newClient(onMaster(0))
	dead.Limit.Count = 2
	for range 4 {
		if d := decide(t, s, live, dead); d.Results[0].Degraded {
			t.Errorf("a live shard's check was degraded: %+v", d)
		}
	}
	if got := used(t, s, live); got != 2 {
		t.Errorf("the live shard was charged %d for 2 admitted", got)
	}

	awaitLimit(t, false, onMaster(0), s)
	awaitLimit(t, false, onMaster(0), s, open(t, cluster.URL(), Options{}))
	for _, shard := range s.Status(t.Context()) {
		if shard.Err != nil || shard.Addr == cluster.Masters[0].Addr {
			t.Errorf("after the failover: %+v", shard)
		}
	}
}

const proxyConfig = `
static_resources:
  listeners:
    - address: {socket_address: {address: 127.0.0.1, port_value: %s}}
      filter_chains:
        - filters:
            - name: redis
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy
                stat_prefix: redis
                settings: {op_timeout: 20s, enable_hashtagging: true}
                prefix_routes: {catch_all_route: {cluster: shards}}
  clusters:
    - name: shards
      lb_policy: MAGLEV
      load_assignment:
        cluster_name: shards
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: %s}}}
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: %s}}}`

func TestShardingProxy(t *testing.T) {
	first := testenv.StartRedis(t)
	second := testenv.StartRedis(t)
	addr := testenv.FreeAddr(t)
	testenv.StartEnvoy(t,
		fmt.Sprintf(proxyConfig, testenv.Port(addr), testenv.Port(first.Addr), testenv.Port(second.Addr)), addr)
	for _, query := range []string{"?proxy=true", ""} {
		first.Do(t, "flushall")
		second.Do(t, "flushall")
		s := open(t, "redis://"+addr+query, Options{})
		testenv.Must(t, s.Status(t.Context())[0].Err)
		var passed atomic.Int64
		var callers sync.WaitGroup
		for i := range 500 {
			callers.Go(func() {
				if d := decide(t, s, hourly(engine.SlidingWindow, fmt.Sprint("client", i%50), 5)); d.Allowed &&
					!d.Degraded {
					passed.Add(1)
				}
			})
		}
		callers.Wait()
		testenv.Equal(t, "passed", passed.Load(), 250)
		if a, b := len(first.Keys(t)), len(second.Keys(t)); a == 0 || b == 0 || a+b != 50 {
			t.Errorf("the shards hold %d and %d counters of 50", a, b)
		}
		testenv.AvoidMidnight()
		for i := range 50 {
			decide(t, s, reportedQuota(fmt.Sprint("client", i), 5))
		}
		testenv.Equal(t, "clients in a report", len(usedByClient(t, s, time.Now())), 50)
	}
}
