package redisstore

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/internal/testing/storetest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A leaseRig is a Redis and a clock, for stores that are each a process.
type leaseRig struct {
	*testing.T
	*testenv.Clock
	redis *testenv.Redis
	log   *testenv.Log
	url   string
}

func newLeaseRig(t *testing.T, args ...string) *leaseRig {
	r := &leaseRig{T: t, Clock: testenv.NewClock(), redis: testenv.StartRedis(t, args...), log: &testenv.Log{}}
	r.url = r.redis.URL()
	return r
}

func (r *leaseRig) process() *Store {
	return open(r, r.url, Options{now: r.Now, Logger: slog.New(slog.NewTextHandler(r.log, nil))})
}

// ask decides a request, and waits for the calls that it sets off.
func (r *leaseRig) ask(s *Store, checks ...engine.Check) engine.Decision {
	r.Helper()
	d := decide(r, s, checks...)
	s.leases.inFlight.await()
	return d
}

// repeat asks so many times, and counts the requests allowed and the first checks leased.
func (r *leaseRig) repeat(times int, s *Store, checks ...engine.Check) (allowed, leased int) {
	r.Helper()
	for range times {
		d := r.ask(s, checks...)
		allowed += int(boolByte(d.Allowed))
		leased += int(boolByte(d.Results[0].Leased))
	}
	return allowed, leased
}

func (r *leaseRig) wait(d time.Duration, stores ...*Store) {
	r.Advance(d)
	for _, s := range stores {
		s.leases.sweep()
		s.leases.inFlight.await()
	}
}

// charged returns what Redis counts, leases included.
func (r *leaseRig) charged(s *Store, c engine.Check) int64 {
	r.Helper()
	c.Cost = 0
	checks := []engine.Check{c}
	testenv.Eventually(r, "Redis to be up", func() bool { return s.routes.isUp(0) })
	d, err := s.decideExactly(r.Context(), checks, appendOps(nil, checks), r.Now())
	testenv.Must(r, err)
	return d.Results[0].Used
}

func opOf(c engine.Check) op { return appendOps(nil, []engine.Check{c})[0] }

func leased(c engine.Check) engine.Check {
	c.Lease = time.Second
	return c
}

func TestABusyCounterIsChargedAheadAndGivenBack(t *testing.T) {
	r := newLeaseRig(t)
	for _, a := range storetest.Algorithms {
		s := r.process()
		c := leased(hourly(a, "alice", 10_000))
		c.Limit.Window = 300 * 24 * time.Hour
		if algorithm.Of(a).LeasedFrom == 0 {
			_, fromLeases := r.repeat(20, s, c)
			testenv.Equal(t, fmt.Sprint("requests leased under ", a), fromLeases, 0)
			continue
		}
		for sent := int64(1); sent <= 200; sent++ {
			result := r.ask(s, c).Results[0]
			if refill := c.Limit.Window / 10_000 * time.Duration(sent); a == engine.TokenBucket {
				testenv.Equal(t, "reset", result.Reset.Round(time.Second), refill)
			}
			if result.Leased != (sent > busyCalls) || result.Used != sent || r.charged(s, c) < sent {
				t.Fatalf("%v, request %d: %+v, with %d charged", a, sent, result, r.charged(s, c))
			}
		}
		if charged := r.charged(s, c); charged <= 200 || charged > 700 {
			t.Errorf("%v: %d charged for 200 requests", a, charged)
		}
		testenv.Equal(t, "used, as this process reads it", used(t, s, c), 200)

		r.wait(time.Second, s)
		testenv.Equal(t, "charged once the lease is over", r.charged(s, c), 200)
		r.repeat(50, s, c)
		testenv.Must(t, s.Close())
		testenv.Equal(t, "charged after a clean stop", r.charged(r.process(), c), 250)
	}
}

func TestALeaseIsRenewedAheadOfNeed(t *testing.T) {
	r := newLeaseRig(t)
	s := r.process()
	c := leased(hourly(engine.SlidingWindow, "alice", 1e6))
	runs := r.redis.ScriptRuns(t)
	waited := 0
	for range 1000 {
		r.wait(10*time.Millisecond, s)
		waited += int(boolByte(!r.ask(s, c).Results[0].Leased))
	}
	testenv.Equal(t, "requests that waited", waited, busyCalls)
	if runs = r.redis.ScriptRuns(t) - runs; runs > 40 {
		t.Errorf("%d scripts for 1,000 requests in ten seconds", runs)
	}
	r.wait(time.Second, s)
	r.wait(time.Second, s)
	testenv.Equal(t, "leases of an idle process", s.Leases(), 0)
}

// Requests read the clock before they reach a lease, and so may reach it out of order.
func TestARequestThatWasOvertakenUsesTheLease(t *testing.T) {
	r := newLeaseRig(t)
	s := r.process()
	c := leased(hourly(engine.SlidingWindow, "alice", 1e6))
	r.repeat(busyCalls, s, c)
	r.Advance(-time.Millisecond)
	_, fromLeases := r.repeat(100, s, c)
	testenv.Equal(t, "requests leased", fromLeases, 100)
}

func TestWhatTakesNoLease(t *testing.T) {
	r := newLeaseRig(t)
	s := r.process()
	quiet := leased(hourly(engine.FixedWindow, "quiet", 1e6))
	for range 20 {
		r.Advance(340 * time.Millisecond)
		r.ask(s, quiet)
	}
	testenv.Equal(t, "charged to a quiet client", r.charged(s, quiet), 20)

	unlisted := leased(reportedQuota("unlisted", 1e6))
	unlisted.Account.IfOpen = true
	gate := leased(hourly(engine.FixedWindow, "gate", 1e6))
	gate.Charge = engine.ChargeNever
	for name, c := range map[string]engine.Check{
		"a small limit":          leased(hourly(engine.FixedWindow, "small", 100)),
		"a long name":            leased(hourly(engine.FixedWindow, strings.Repeat("x", 600), 1e6)),
		"a total that may open":  unlisted,
		"a test for room":        gate,
		"a check with no lease ": hourly(engine.FixedWindow, "exact", 1e6),
	} {
		_, fromLeases := r.repeat(100, s, c)
		testenv.Equal(t, "requests leased under "+name, fromLeases, 0)
	}
}

func TestLeasesAreBoundedInNumber(t *testing.T) {
	r := newLeaseRig(t)
	s := r.process()
	for client := range maxLeases + 10 {
		checks := []engine.Check{leased(hourly(engine.FixedWindow, fmt.Sprint(client), 1e6))}
		o := &appendOps(nil, checks)[0]
		for range busyCalls {
			s.leases.noteCall(&checks[0], o, r.Now())
		}
	}
	testenv.Equal(t, "leases", s.Leases(), maxLeases)
	allowed, fromLeases := r.repeat(20, s, leased(hourly(engine.FixedWindow, "late", 1e6)))
	testenv.Equal(t, "allowed and leased beyond the bound", [2]int{allowed, fromLeases}, [2]int{20, 0})
}

func TestALeaseEndsWithItsWindow(t *testing.T) {
	r := newLeaseRig(t)
	s := r.process()
	c := leased(hourly(engine.FixedWindow, "alice", 10_000))
	r.Advance(time.Hour - time.Millisecond)
	r.repeat(50, s, c)
	r.Advance(time.Millisecond)
	if result := r.ask(s, c).Results[0]; result.Leased || result.Used != 1 || result.Reset != time.Hour {
		t.Errorf("the next window's first request got %+v", result)
	}
	r.wait(time.Second, s)
	testenv.Equal(t, "charged in the next window", r.charged(s, c), 1)
}

// With one process and fixed windows, a lease changes no verdict and no count.
func TestOneProcessAnswersAsIfExact(t *testing.T) {
	t.Parallel()
	r := newLeaseRig(t)
	for seed, url := range []string{r.url, testenv.StartCluster(t).URL()} {
		r.url = url
		s, exact := r.process(), engine.NewMemory(engine.MemoryOptions{Now: r.Now})
		random := rand.New(rand.NewPCG(uint64(seed), 2))
		counters := []engine.Check{
			leased(hourly(engine.FixedWindow, "alice", 2000)),
			leased(hourly(engine.FixedWindow, "everyone", 5000)),
			hourly(engine.FixedWindow, "exact", 300),
		}
		fromLeases := 0
		for step := range 2500 {
			var checks []engine.Check
			for _, c := range counters {
				c.Limit.Window = 10 * time.Second
				if random.IntN(50) == 0 {
					c.Cost = []int64{0, 3, 40, 700, -5}[random.IntN(5)]
				}
				if random.IntN(4) > 0 {
					checks = append(checks, c)
				}
			}
			if random.IntN(500) == 0 {
				testenv.Must(t, s.Reset(t.Context(), checks))
				testenv.Must(t, exact.Reset(t.Context(), checks))
			}
			r.wait(time.Duration(random.IntN(20))*time.Millisecond, s)
			s.denials.expire(r.Now().Add(maxDenialAge)) // One that is remembered shows older counts.
			got := r.ask(s, checks...)
			want, err := exact.Decide(t.Context(), checks)
			testenv.Must(t, err)
			same := slices.EqualFunc(got.Results, want.Results, func(got, want engine.Result) bool {
				fromLeases += int(boolByte(got.Leased))
				return got.Allowed == want.Allowed && got.Used == want.Used && got.Reset == want.Reset
			})
			if !same || got.Allowed != want.Allowed {
				t.Fatalf("%s, step %d, %+v:\n got %+v\nwant %+v", url, step, checks, got, want)
			}
		}
		if fromLeases < 1000 {
			t.Errorf("%s: only %d results came from leases", url, fromLeases)
		}
	}
}

func TestALoweredLimitAppliesAtOnce(t *testing.T) {
	r := newLeaseRig(t)
	s := r.process()
	for _, lease := range []time.Duration{time.Second, 0} {
		c := leased(hourly(engine.FixedWindow, fmt.Sprint("now leased for ", lease), 1e6))
		r.repeat(200, s, c)
		c.Limit.Count = 210
		c.Lease = lease
		testenv.Equal(t, "used when "+c.Subject, used(t, s, c), 200)
		allowed, _ := r.repeat(100, s, c)
		testenv.Equal(t, "allowed when "+c.Subject, allowed, 10)
	}
}

func TestTheLeastLimitsThatAreLeased(t *testing.T) {
	r := newLeaseRig(t)
	s := r.process()
	for _, a := range storetest.Algorithms {
		least := algorithm.Of(a).LeasedFrom
		if least == 0 {
			continue
		}
		fromLeases := 0
		c := leased(hourly(a, "alice", least))
		if a == engine.TokenBucket {
			c.Limit.Count, c.Limit.Burst, c.Limit.Window = 1e6, least, 10*time.Second
		}
		for range least {
			r.Advance(time.Millisecond)
			fromLeases += int(boolByte(r.ask(s, c).Results[0].Leased))
		}
		if fromLeases == 0 {
			t.Errorf("%v took no lease", c.Limit)
		}
	}
}

func TestAReturnAfterAResetErasesNoLaterUse(t *testing.T) {
	r := newLeaseRig(t)
	holder, other := r.process(), r.process()
	for _, a := range []engine.Algorithm{engine.FixedWindow, engine.SlidingWindow} {
		c := leased(hourly(a, "alice", 1e6))
		r.repeat(300, holder, c)
		r.Advance(time.Millisecond)
		testenv.Must(t, other.Reset(t.Context(), []engine.Check{c}))
		r.repeat(3, other, c)
		r.wait(time.Second, holder)
		testenv.Equal(t, fmt.Sprint("charged under ", a), r.charged(other, c), 3)
	}
}

func TestTheLocalFallbackCountsWhatALeaseSpent(t *testing.T) {
	r := newLeaseRig(t)
	s := r.process()
	c := leased(hourly(engine.FixedWindow, "alice", 2000))
	before, _ := r.repeat(1200, s, c)
	r.redis.Kill()
	after, _ := r.repeat(1000, s, c)
	testenv.Equal(t, "allowed", before+after, 2000)
}

func TestCountedDenialsDoNotUseUpWhatALeaseGivesBack(t *testing.T) {
	r := newLeaseRig(t)
	idle, flooded := r.process(), r.process()
	c := leased(hourly(engine.FixedWindow, "alice", 1000))
	c.Charge = engine.ChargeAlways
	first, _ := r.repeat(10, idle, c)
	second, _ := r.repeat(1500, flooded, c)
	if first+second >= 1000 {
		t.Fatalf("%d were allowed, so the idle process held nothing", first+second)
	}
	if result := r.ask(flooded, c).Results[0]; result.Used <= result.Limit {
		t.Errorf("a counted denial got %+v", result)
	}
	r.wait(time.Second, idle, flooded)
	third, _ := r.repeat(100, flooded, c)
	testenv.Equal(t, "allowed", first+second+third, 1000)
}

func TestABucketIsNotRefundedWhatHasDrippedIn(t *testing.T) {
	r := newLeaseRig(t)
	idle, other := r.process(), r.process()
	c := leased(hourly(engine.TokenBucket, "alice", 1000))
	c.Limit.Window = 10 * time.Second
	r.repeat(10, idle, c)
	testenv.Equal(t, "it is charged ahead", r.charged(other, c) > 10, true)
	testenv.Must(t, idle.Close())
	testenv.Equal(t, "missing after a return at once", r.charged(other, c), 10)

	idle = r.process()
	r.repeat(10, idle, c)
	r.Advance(900 * time.Millisecond)
	c.Cost = 1000
	testenv.Equal(t, "a whole burst is allowed", r.ask(other, c).Allowed, true)
	testenv.Must(t, idle.Close())
	testenv.Equal(t, "missing after a late return", r.charged(other, c), 1000)
}

// peaks is an engine.PeakWatcher that also takes in results.
type peaks struct {
	mu      sync.Mutex
	reached map[int64]int
}

func (p *peaks) PeakRose(_ engine.Check, r engine.Result) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for amount := r.PeakBefore + 1; amount <= r.Peak; amount++ {
		p.reached[amount]++
	}
}

func (p *peaks) expectEachOnceUpTo(t *testing.T, peak int) {
	t.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	testenv.Equal(t, "amounts reached", len(p.reached), peak)
	for amount := range int64(peak) {
		testenv.Equal(t, fmt.Sprint("times that the peak reached ", amount+1), p.reached[amount+1], 1)
	}
}

func TestPeaksAndTotalsCountWhatWasSpent(t *testing.T) {
	r := newLeaseRig(t)
	stores := []*Store{r.process(), r.process(), r.process()}
	watcher := &peaks{reached: map[int64]int{}}
	c := leased(reportedQuota("alice", 2000))
	c.Watcher = watcher
	spend := func(s *Store, times int) {
		for range times {
			watcher.PeakRose(c, r.ask(s, c).Results[0])
		}
	}
	for _, s := range stores {
		spend(s, 300)
	}
	if total := usedByClient(t, stores[0], r.Now())["alice"]; total > 900 || r.charged(stores[0], c) <= 900 {
		t.Errorf("with leases held, the total is %d, and %d are charged", total, r.charged(stores[0], c))
	}
	r.wait(time.Second, stores...)
	testenv.Equal(t, "total", usedByClient(t, stores[0], r.Now())["alice"], 900)
	watcher.expectEachOnceUpTo(t, 900)

	// A lease that is lost must not keep the quota from being seen to run out.
	spend(stores[0], 10)
	stores[0].leases.forget(stores[0].leases.find(c.Key()))
	spend(stores[1], 1200)
	r.wait(time.Second, stores...)
	watcher.expectEachOnceUpTo(t, 2000)
}

func TestLeasesUnderALargerLimitSetOffNoWarning(t *testing.T) {
	r := newLeaseRig(t)
	holder, other := r.process(), r.process()
	watcher := &peaks{reached: map[int64]int{}}
	c := leased(reportedQuota("alice", 1e6))
	c.Watcher = watcher
	spent := 0
	for _, s := range []*Store{holder, other} {
		for range 300 {
			d := r.ask(s, c)
			spent += int(boolByte(d.Allowed))
			watcher.PeakRose(c, d.Results[0])
		}
		c.Limit.Count = r.charged(s, c) + 50
	}
	r.wait(time.Second, holder, other)
	testenv.Equal(t, "spent", spent, 350)
	watcher.expectEachOnceUpTo(t, spent)
}

func TestARefundMayOvertakeTheReportOfWhatWasSpent(t *testing.T) {
	r := newLeaseRig(t)
	holder, other := r.process(), r.process()
	c := leased(reportedQuota("alice", 1e6))
	refund := c
	refund.Cost = -590
	r.repeat(600, holder, c)
	r.ask(other, refund)
	r.repeat(3, other, c)
	testenv.Equal(t, "total meanwhile", usedByClient(t, other, r.Now())["alice"], 3)
	stored := r.redis.Do(t, "hget", sheet{ledger: "plan", period: "2026", tag: opOf(c).tag}.key(""), "alice")
	testenv.Equal(t, "stored meanwhile", fmt.Sprintf("%x", stored), "03000000000000"+"40420f00000000"+"4a020000000000")
	r.wait(time.Second, holder)
	testenv.Equal(t, "total", usedByClient(t, other, r.Now())["alice"], 13)
}

func TestSpendingIsReportedInItsOwnPeriod(t *testing.T) {
	r := newLeaseRig(t)
	s := r.process()
	c := leased(reportedQuota("alice", 1e6))
	newYear := time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC)
	r.Set(newYear.Add(-time.Millisecond))
	r.repeat(50, s, c)
	r.Set(newYear)
	r.repeat(30, s, c)
	r.wait(time.Second, s)
	testenv.Equal(t, "the old year", usedByClient(t, s, newYear.Add(-time.Hour))["alice"], 50)
	testenv.Equal(t, "the new year", usedByClient(t, s, newYear)["alice"], 30)
}

func TestALeaseOutlastsAnOutageAndIsSettledAfterIt(t *testing.T) {
	r := newLeaseRig(t)
	s := r.process()
	c := leased(reportedQuota("alice", 1e6))
	c.OnFailure = engine.FallbackDeny
	r.repeat(30, s, c)
	charged := r.charged(s, c)
	r.redis.Do(t, "config", "set", "maxmemory", "1")
	allowed, _ := r.repeat(200, s, c)
	testenv.Equal(t, "allowed in all", int64(30+allowed), charged)
	r.wait(time.Minute, s)

	r.redis.Do(t, "config", "set", "maxmemory", "0")
	testenv.Eventually(t, "Redis to be back", func() bool { return s.routes.isUp(0) })
	r.wait(0, s)
	testenv.Equal(t, "total", usedByClient(t, s, r.Now())["alice"], charged)
	testenv.Omits(t, r.log.String(), "may lack")
}

func TestALostReplyNeverSettlesALeaseTwice(t *testing.T) {
	r := newLeaseRig(t, "--protected-mode", "no")
	proxy := testenv.StartLossyProxy(t, r.redis.Addr)
	r.url = "redis://" + proxy.Addr
	s := r.process()
	c := leased(reportedQuota("alice", 1e6))
	r.repeat(30, s, c)
	proxy.LoseNextReply()
	r.wait(time.Second, s)
	testenv.Equal(t, "charged", r.charged(s, c), 30)
	r.wait(time.Second, s)
	testenv.Equal(t, "charged later", r.charged(s, c), 30)
	testenv.Equal(t, "total", usedByClient(t, s, r.Now())["alice"], 30)
	testenv.Contains(t, r.log.String(), "a usage report may lack")
}

func TestLeasesUnderConcurrentRequestsOnAMovingSlot(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	r := &leaseRig{T: t, Clock: testenv.NewClock(), log: &testenv.Log{}, url: cluster.URL()}
	stores := []*Store{r.process(), r.process(), r.process()}
	quota := leased(reportedQuota(newClient(onMaster(0)).Subject, 6000))
	ceiling := leased(hourly(engine.SlidingWindow, newClient(onMaster(1)).Subject, 1e6))
	ceiling.Scope = engine.ScopeEveryone
	var allowed atomic.Int64
	flood := func(each int) {
		var callers sync.WaitGroup
		for caller := range 12 {
			callers.Go(func() {
				for range each {
					allowed.Add(int64(boolByte(decide(t, stores[caller%5%3], ceiling, quota).Allowed)))
				}
			})
		}
		callers.Wait()
	}
	flood(100)
	slot := slotOf(int(opOf(quota).tag))
	cluster.MoveSlot(t, slot, cluster.Masters[0], cluster.Masters[2], func() { flood(100) })
	flood(500)
	for _, s := range stores {
		s.leases.inFlight.await()
	}
	r.wait(time.Second, stores...)
	flood(50)
	for _, s := range stores {
		s.leases.close()
	}
	testenv.Equal(t, "allowed", allowed.Load(), 6000)
	testenv.Equal(t, "charged to the ceiling", r.charged(stores[0], ceiling), 6000)
	testenv.Eventually(t, "the total", func() bool {
		return usedByClient(t, stores[0], r.Now())[quota.Subject] == 6000
	})
}
