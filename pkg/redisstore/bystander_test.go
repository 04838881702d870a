package redisstore

// These tests each have a heavy client, and a bystander whom it must not harm.

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

func longLog(subject string) engine.Check {
	return hourly(engine.SlidingLog, subject, engine.MaxLogCount)
}

// fillLog charges a long log in two steps, the second of which extends it.
func fillLog(t testing.TB, s *Store, subject string, used int64) engine.Check {
	c := longLog(subject)
	c.Cost = used - 1
	decide(t, s, c)
	c.Cost = 1
	testenv.Equal(t, "used", decide(t, s, c).Results[0].Used, used)
	return c
}

// inParallel runs work from several goroutines, each a number of times.
func inParallel(callers, times int, work func()) {
	var running sync.WaitGroup
	for range callers {
		running.Go(func() {
			for range times {
				work()
			}
		})
	}
	running.Wait()
}

func TestLongLogIsNotRewrittenForEachCall(t *testing.T) {
	r := testenv.StartRedis(t, "--appendonly", "yes")
	clock := testenv.NewClock()
	s := open(t, r.URL(), Options{now: clock.Now})
	heavy := fillLog(t, s, "heavy", 8000)
	for callers, times := range map[int]int{1: 200, 128: 10} {
		before := r.Stat(t, "aof_current_size")
		inParallel(callers, times, func() { testenv.Equal(t, "allowed", decide(t, s, heavy).Allowed, true) })
		if each := (r.Stat(t, "aof_current_size") - before) / (callers * times); each == 0 || each > 1000 {
			t.Errorf("%d at a time, a call wrote %d bytes", callers, each)
		}
	}
	testenv.Equal(t, "used", used(t, s, heavy), 8000+200+1280)
	testenv.Equal(t, "keys", len(r.Keys(t)), 1)
}

func TestLongLogShedsWhatHasExpired(t *testing.T) {
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	s := open(t, r.URL(), Options{now: clock.Now})
	const perHour, entryBytes = 200, 7
	c := longLog("steady")
	for i := range int64(3 * perHour) {
		clock.Advance(time.Hour / perHour)
		testenv.Equal(t, "used", decide(t, s, c).Results[0].Used, min(i+1, perHour))
		if size := len(r.Do(t, "get", redisKey(c))); size > perHour*entryBytes*5/4 {
			t.Fatalf("after %d calls the log has %d bytes", i+1, size)
		}
	}
}

func TestLongLogWorksWithoutPermissionToAppend(t *testing.T) {
	r := testenv.StartRedis(t)
	for _, missing := range []string{"-append", "-expire"} {
		addUser(t, r, missing)
		var log testenv.Log
		s := open(t, asUser(r.URL()), Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
		c := fillLog(t, s, missing, 500)
		inParallel(1, 5, func() { decide(t, s, c) })
		testenv.Equal(t, "used", used(t, s, c), 505)
		testenv.Must(t, s.Close())
		testenv.Equal(t, "lines of advice", strings.Count(log.String(), "+append +expire"), 1)
	}
}

func TestBystanderDoesNotWaitBehindManyLongLogs(t *testing.T) {
	sh := newShard(&Store{}, "")
	var calls []*call
	for i := range 500 {
		c := longLog("heavy")
		c.Name = fmt.Sprint("project", i)
		calls = append(calls, &call{ops: appendOps(nil, []engine.Check{c})})
	}
	bystander := &call{ops: appendOps(nil, []engine.Check{longLog("bystander")})}
	now := sh.fairShare(append(calls, bystander))
	testenv.Equal(t, "the bystander goes now", slices.Contains(now, bystander), true)
	testenv.Equal(t, "calls sent now", len(now), 8)
	testenv.Equal(t, "calls left in the queue", len(sh.queue), 501-8)
}

// BenchmarkBystander times a client's calls beside one that keeps 128 in flight
// on logs of 8,000 entries, with Redis's append-only file on.
func BenchmarkBystander(b *testing.B) {
	for _, logs := range []int{0, 1, 128} {
		b.Run(fmt.Sprint(logs, " long logs"), func(b *testing.B) {
			s := open(b, testenv.StartRedis(b, "--appendonly", "yes").URL(), Options{})
			ctx, stop := context.WithTimeout(b.Context(), testenv.Patience)
			var callers sync.WaitGroup
			defer callers.Wait()
			defer stop()
			for caller := range min(logs, 1) * 128 {
				c := longLog("heavy")
				c.Name = fmt.Sprint(caller % logs)
				c.Shadow = true
				c.Charge = engine.ChargeIfAllowed // So it goes on writing once full.
				c.Cost = 8000
				decide(b, s, c)
				c.Cost = 1
				callers.Go(func() {
					for ctx.Err() == nil {
						decide(b, s, c)
					}
				})
			}
			var times []time.Duration
			for b.Loop() {
				start := time.Now()
				decide(b, s, hourly(engine.SlidingWindow, "bystander", 1e9))
				times = append(times, time.Since(start))
			}
			slices.Sort(times)
			b.ReportMetric(times[len(times)*99/100].Seconds()*1000, "p99-ms")
		})
	}
}

func dailyQuota(subject string, scope engine.Scope, count int64) engine.Check {
	c := hourly(engine.FixedWindow, subject, count)
	c.Limit.Period = engine.Day
	c.Scope = scope
	return c
}

func TestDeniedClientTakesNothingFromASharedQuota(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	clock := testenv.NewClock()
	for name, own := range map[string]struct {
		scope engine.Scope
		count int64
	}{
		"a blocked address":    {engine.ScopeAddress, 0},
		"a user at its limit":  {engine.ScopeClient, 5},
		"a group at its limit": {engine.ScopeGroup, 5},
	} {
		s := open(t, cluster.URL(), Options{KeyPrefix: name, now: clock.Now})
		shared := dailyQuota("", engine.ScopeEveryone, 50)
		limit := hourly(engine.SlidingWindow, newClient(onMaster(2)).Subject, own.count)
		limit.Scope = own.scope

		var sent atomic.Int64
		var flood sync.WaitGroup
		flood.Go(func() {
			inParallel(100, 5, func() {
				// No two are alike, so none is answered from memory.
				c := limit
				c.Limit.Window += time.Duration(sent.Add(1))
				decide(t, s, shared, c)
			})
		})
		for range 20 {
			testenv.Equal(t, name+": a bystander passes", decide(t, s, shared, newClient(nil)).Allowed, true)
		}
		flood.Wait()
		shared.Cost = 0
		r := decide(t, s, shared).Results[0]
		testenv.Equal(t, name+": used and peak", [2]int64{r.Used, r.Peak}, [2]int64{20 + own.count, 20 + own.count})
	}

	t.Run("a large one is charged early only while under half used", func(t *testing.T) {
		shared := dailyQuota(newClient(onMaster(0)).Subject, engine.ScopeEveryone, 2*ampleRequests)
		blocked := dailyQuota(newClient(onMaster(1)).Subject, engine.ScopeAddress, 0)
		spend := func(cost int64) int64 {
			c := shared
			c.Cost = cost
			return decide(t, open(t, cluster.URL(), Options{now: clock.Now}), c).Results[0].Used
		}
		writesFor := func(own engine.Check) int {
			s := open(t, cluster.URL(), Options{now: clock.Now})
			before := cluster.Masters[0].Stat(t, "rdb_changes_since_last_save")
			testenv.Equal(t, "room in the shared quota", decide(t, s, shared, own).Results[0].Allowed, true)
			return cluster.Masters[0].Stat(t, "rdb_changes_since_last_save") - before
		}
		spend(ampleRequests - 1)
		testenv.Equal(t, "writes for a charge and its refund", writesFor(blocked), 2)
		testenv.Equal(t, "writes for the last of the half", writesFor(newClient(onMaster(1))), 1)
		testenv.Equal(t, "writes for a denial beyond it", writesFor(blocked), 0)
		testenv.Equal(t, "writes for a pass beyond it", writesFor(newClient(onMaster(1))), 1)
		testenv.Equal(t, "used", spend(0), ampleRequests+1)
	})

	t.Run("nor is its own quota warned of", func(t *testing.T) {
		s := open(t, cluster.URL(), Options{now: clock.Now})
		quota := dailyQuota(newClient(onMaster(0)).Subject, engine.ScopeClient, 1)
		blocked := dailyQuota(newClient(onMaster(1)).Subject, engine.ScopeAddress, 0)
		decide(t, s, quota, blocked)
		testenv.Equal(t, "written under a limit of zero", cluster.Masters[0].Do(t, "exists", redisKey(quota)), "0")
		blocked.Limit.Count = 1
		decide(t, s, blocked)
		r := decide(t, s, quota, blocked).Results[0]
		testenv.Equal(t, "used and peaks when denied", [3]int64{r.Used, r.PeakBefore, r.Peak}, [3]int64{})
		r = decide(t, s, quota).Results[0]
		testenv.Equal(t, "peaks when allowed", [2]int64{r.PeakBefore, r.Peak}, [2]int64{0, 1})
	})

	t.Run("even while its own shard is down", func(t *testing.T) {
		s := open(t, cluster.URL(), Options{now: clock.Now, Timeout: faultTimeout})
		cluster.Masters[2].Kill()
		awaitLimit(t, true, onMaster(2), s)
		shared := dailyQuota(newClient(onMaster(0)).Subject, engine.ScopeEveryone, 50)
		blocked := dailyQuota(newClient(onMaster(2)).Subject, engine.ScopeAddress, 0)
		testenv.Equal(t, "allowed", decide(t, s, shared, blocked).Allowed, false)
		testenv.Equal(t, "the shared key was written", cluster.Masters[0].Do(t, "exists", redisKey(shared)), "0")
	})
}

func TestFloodThatVariesSparesRedis(t *testing.T) {
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	s := open(t, r.URL(), Options{now: clock.Now})
	const requests = 3000
	for name, vary := range map[string]func(own, other *engine.Check, n int){
		"a path segment": func(_, other *engine.Check, n int) { other.Name = fmt.Sprint("project", n) },
		"its cost":       func(own, _ *engine.Check, n int) { own.Cost += int64(n / 10) },
		"its cost, downwards": func(own, _ *engine.Check, n int) {
			if n >= 5 {
				own.Cost = int64(2*requests - n)
			}
		},
		"its API key": func(own, other *engine.Check, n int) {
			own.Scope = engine.ScopeAddress
			other.Subject = fmt.Sprint("key", n)
		},
	} {
		before := r.ScriptRuns(t)
		passed := 0
		for n := range requests {
			clock.Advance(time.Millisecond)
			own := hourly(engine.SlidingWindow, name, 5)
			other := hourly(engine.TokenBucket, name, 1000)
			vary(&own, &other, n)
			if d := decide(t, s, other, own); d.Allowed {
				passed++
			} else if d.Results[1].Allowed || d.Results[1].RetryAfter < 59*time.Minute || !d.Results[0].Allowed {
				t.Fatalf("varying %s: %+v", name, d)
			}
		}
		if runs := r.ScriptRuns(t) - before; passed != 5 || runs > requests/100 {
			t.Errorf("varying %s: %d passed in %d scripts", name, passed, runs)
		}
		awaitLimit(t, false, nil, s)
	}
}

func TestClientsOfAnExhaustedSharedLimitHearOfTheirOwn(t *testing.T) {
	s := open(t, testenv.StartRedis(t).URL(), Options{now: testenv.NewClock().Now})
	spent := dailyQuota("alice", engine.ScopeClient, 1)
	shared := hourly(engine.FixedWindow, "", 1)
	shared.Scope = engine.ScopeEveryone
	decide(t, s, spent, shared)
	for range 3 * floodDenials {
		decide(t, s, newClient(nil), shared)
	}
	testenv.Equal(t, "retry", decide(t, s, spent, shared).Results[0].RetryAfter, 12*time.Hour)
}
