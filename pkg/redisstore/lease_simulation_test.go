package redisstore

import (
	"encoding/binary"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

var simulations = flag.Int("simulations", 2, "seeds for each limit of TestLeasesInAFleet")

const (
	simLease  = time.Second
	simLength = 50 * time.Second
	simTick   = sweepInterval
	// simSpread is how long a change of limit takes to reach every replica, as an override may.
	simSpread = 2 * time.Second
)

// TestLeasesInAFleet holds the bounds of docs/leases.md to replicas on a real Redis
// and a controlled clock.
func TestLeasesInAFleet(t *testing.T) {
	for name, limit := range map[string]engine.Limit{
		"quota":          {Algorithm: engine.FixedWindow, Count: 2000, Period: engine.Hour},
		"sliding window": {Algorithm: engine.SlidingWindow, Count: 1500, Window: 15 * time.Second},
		"token bucket":   {Algorithm: engine.TokenBucket, Count: 1000, Window: 5 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testenv.StartRedis(t)
			for seed := range uint64(*simulations) {
				t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { newFleet(t, r, limit, seed).run() })
			}
		})
	}
}

// A fleet is replicas, and two clients whose traffic moves between them.
type fleet struct {
	*testing.T
	*testenv.Clock
	random   *rand.Rand
	redis    *testenv.Redis
	replicas []*Store
	weights  []float64
	isDown   bool
	// greedy asks for more than its limit, and modest for as much as 89% of it.
	greedy, modest *simClient
	leased         int
}

// A simClient has its limit, and a record of what it was given.
type simClient struct {
	check engine.Check
	// before is its limit at a replica until switches[replica].
	before   engine.Limit
	switches []time.Time
	changed  time.Time

	// model is the client's own restraint, or the greedy one's bound under a bucket.
	model *engine.Memory
	// admitted has the time of each unit since the last reset. forgiven is what was held then.
	admitted []time.Time
	forgiven int64
	// totals are what each period's report must come to.
	totals map[string]int64
}

func newFleet(t *testing.T, r *testenv.Redis, limit engine.Limit, seed uint64) *fleet {
	f := &fleet{T: t, Clock: testenv.NewClock(), random: rand.New(rand.NewPCG(seed, 1)), redis: r}
	f.Advance(time.Hour - simLength/2) // A quota's period ends halfway.
	r.Do(t, "flushall")
	for range 2 + f.random.IntN(11) {
		f.replicas = append(f.replicas, f.open())
	}
	newClient := func(name string) *simClient {
		c := &simClient{
			check: engine.Check{
				Subject: name, Name: "plan", Limit: limit, Cost: 1, Lease: simLease, OnFailure: engine.FallbackDeny,
			},
			switches: make([]time.Time, len(f.replicas)),
			model:    engine.NewMemory(engine.MemoryOptions{Now: f.Now}),
			totals:   map[string]int64{},
		}
		if limit.Period != engine.NoPeriod {
			c.check.Account = &engine.Account{Ledger: "plan", Client: name}
		}
		return c
	}
	f.greedy, f.modest = newClient("greedy"), newClient("modest")
	f.shiftTraffic()
	return f
}

func (f *fleet) open() *Store { return open(f, f.redis.URL(), Options{now: f.Now}) }

func (f *fleet) run() {
	ticks := int(simLength / simTick)
	outage := f.random.IntN(ticks - 20)
	outageEnd := outage + 1 + f.random.IntN(19)
	for tick := range ticks {
		switch {
		case tick == outage:
			f.setDown(true)
		case tick == outageEnd:
			f.setDown(false)
		case !f.isDown:
			f.disturb()
		}
		f.sendTraffic()
		for _, s := range f.replicas {
			s.leases.sweep()
			s.leases.inFlight.await()
		}
		f.checkCharged(f.greedy)
		f.checkCharged(f.modest)
	}
	for _, s := range f.replicas {
		testenv.Must(f, s.Close())
	}
	f.checkTotals()
	if f.leased < 500 {
		f.Errorf("leases answered only %d requests, so the run shows little", f.leased)
	}
}

func (f *fleet) disturb() {
	client := []*simClient{f.greedy, f.modest}[f.random.IntN(2)]
	replica := f.random.IntN(len(f.replicas))
	switch event := f.random.IntN(400); {
	case event < 20:
		f.shiftTraffic()
	case event < 26:
		f.crash(replica)
	case event < 29:
		testenv.Must(f, f.replicas[replica].Close())
		f.replicas[replica] = f.open()
	case event < 31:
		f.reset(client, replica)
	case event < 33:
		f.changeLimit(client, 0) // A reload.
	case event < 35:
		f.changeLimit(client, simSpread)
	}
}

// shiftTraffic often leaves a replica that holds a lease with no requests at all.
func (f *fleet) shiftTraffic() {
	f.weights = f.weights[:0]
	sum := 0.0
	skew := []float64{0, 2, 12}[f.random.IntN(3)]
	for range f.replicas {
		sum += math.Pow(f.random.Float64(), skew)
		f.weights = append(f.weights, sum)
	}
}

func (f *fleet) pickReplica() int {
	replica, _ := slices.BinarySearch(f.weights, f.random.Float64()*f.weights[len(f.weights)-1])
	return replica
}

// crash loses a replica's leases, and with them what it had not told the reports.
func (f *fleet) crash(replica int) {
	table := &f.replicas[replica].leases
	table.mu.Lock()
	for _, c := range []*simClient{f.greedy, f.modest} {
		if l := table.byKey[c.check.Key()]; l != nil {
			for _, g := range l.grants {
				c.totals[g.op.limit.PeriodName(time.UnixMicro(g.at))] -= g.spent
			}
		}
	}
	clear(table.byKey)
	table.mu.Unlock()
	testenv.Must(f, f.replicas[replica].Close())
	f.replicas[replica] = f.open()
}

// setDown has Redis refuse every write.
func (f *fleet) setDown(down bool) {
	f.isDown = down
	if down {
		f.redis.Do(f, "config", "set", "maxmemory", "1")
		return
	}
	f.redis.Do(f, "config", "set", "maxmemory", "0")
	for _, s := range f.replicas {
		testenv.Eventually(f, "Redis to be back", func() bool { return s.routes.isUp(0) })
	}
}

func (f *fleet) reset(c *simClient, replica int) {
	testenv.Must(f, f.replicas[replica].Reset(f.Context(), []engine.Check{c.check}))
	testenv.Must(f, c.model.Reset(f.Context(), []engine.Check{c.check}))
	f.replicas[replica].leases.inFlight.await()
	c.admitted = nil
	c.forgiven = f.held(c)
	for _, s := range f.replicas { // A denial that is remembered would hide the reset for a second.
		s.denials.expire(f.Now().Add(maxDenialAge))
	}
}

func (f *fleet) changeLimit(c *simClient, spread time.Duration) {
	if f.Now().Sub(c.changed) < simSpread+2*simLease {
		return
	}
	c.before = c.check.Limit
	c.check.Limit.Count = c.before.Count * int64(70+f.random.IntN(45)) / 100
	c.changed = f.Now()
	for i := range c.switches {
		c.switches[i] = f.Now().Add(time.Duration(f.random.Float64() * float64(spread)))
	}
}

// isChanging reports whether the client's former limit may still have leases.
func (f *fleet) isChanging(c *simClient) bool {
	return f.Now().Sub(c.changed) < simSpread+simLease+simTick
}

func (f *fleet) held(c *simClient) (units int64) {
	for _, s := range f.replicas {
		if l := s.leases.find(c.check.Key()); l != nil {
			l.mu.Lock()
			units += l.heldLocked(f.Now())
			l.mu.Unlock()
		}
	}
	return units
}

func (f *fleet) sendTraffic() {
	requests := 5 + f.random.IntN(16)
	if f.random.IntN(100) == 0 {
		requests = 500
	}
	end := f.Now().Add(simTick)
	for range requests {
		f.Advance(simTick / time.Duration(requests+1))
		if f.request(f.greedy) {
			f.checkBound(f.greedy)
		}
		if f.isWithinRestraint(f.modest) && !f.request(f.modest) && !f.isDown && !f.isChanging(f.modest) {
			f.Fatalf("at %v: a client under 90%% of %v was denied, with %d held", f.Now(), f.modest.check.Limit,
				f.held(f.modest))
		}
	}
	f.Set(end)
}

// isWithinRestraint takes one of 89% of the client's limit. A sliding window's estimate
// runs above a bursty client's true rate, so under one the client keeps an even pace.
func (f *fleet) isWithinRestraint(c *simClient) bool {
	restraint := c.check
	restraint.Account = nil
	restraint.Limit.Count = restraint.Limit.Count * 89 / 100
	if restraint.Limit.Algorithm == engine.SlidingWindow {
		restraint.Limit.Algorithm = engine.TokenBucket
		restraint.Limit.Burst = 5
		if c.before.Count > c.check.Limit.Count && f.Now().Sub(c.changed) < 2*restraint.Limit.Window {
			return false // It was above 90% of the new limit, until that has faded.
		}
	}
	d, err := c.model.Decide(f.Context(), []engine.Check{restraint})
	testenv.Must(f, err)
	return d.Allowed
}

func (f *fleet) request(c *simClient) (allowed bool) {
	replica := f.pickReplica()
	check := c.check
	if f.Now().Before(c.switches[replica]) {
		check.Limit = c.before
	}
	d := decide(f, f.replicas[replica], check)
	f.replicas[replica].leases.inFlight.await()
	if d.Results[0].Leased {
		f.leased++
	}
	if d.Allowed {
		c.admitted = append(c.admitted, f.Now())
		c.totals[check.Limit.PeriodName(f.Now())]++
	}
	return d.Allowed
}

func (c *simClient) admittedSince(start time.Time) int64 {
	first, _ := slices.BinarySearchFunc(c.admitted, start, time.Time.Compare)
	return int64(len(c.admitted) - first)
}

// checkBound is called after each admission.
func (f *fleet) checkBound(c *simClient) {
	limit := c.check.Limit
	if f.isChanging(c) {
		limit.Count = max(limit.Count, c.before.Count)
	}
	var admitted, bound int64
	switch limit.Algorithm {
	case engine.FixedWindow:
		admitted, bound = c.admittedSince(f.Now().Truncate(time.Hour)), limit.Count+c.forgiven
	case engine.SlidingWindow:
		start, _ := f.stored(c)
		admitted, bound = c.admittedSince(start.Add(simLease)), limit.Count+c.forgiven
	default:
		limit.Burst = limit.Count + limit.Count/10 + refilled(limit, limit.Window/10)
		d, err := c.model.Decide(f.Context(), []engine.Check{
			{Subject: c.check.Subject, Name: c.check.Name, Limit: limit, Cost: 1, Charge: engine.ChargeAlways},
		})
		testenv.Must(f, err)
		admitted, bound = d.Results[0].Used, limit.Burst
	}
	if admitted > bound {
		f.Fatalf("at %v: %d admitted under %v; want at most %d", f.Now(), admitted, limit, bound)
	}
}

// checkCharged compares a window's admissions with what Redis holds.
func (f *fleet) checkCharged(c *simClient) {
	stamp, count := f.stored(c)
	var since time.Time
	switch c.check.Limit.Algorithm {
	case engine.FixedWindow:
		since = stamp.Add(-time.Hour)
	case engine.SlidingWindow:
		since = stamp.Add(simLease)
	default:
		return
	}
	if admitted := c.admittedSince(since); admitted > count+c.forgiven {
		f.Fatalf("at %v: %d admitted, and Redis was charged %d", f.Now(), admitted, count)
	}
	if held, most := f.held(c), max(c.check.Limit.Count, c.before.Count)/10; held > most {
		f.Fatalf("at %v: leases hold %d; want at most %d", f.Now(), held, most)
	}
}

func (f *fleet) stored(c *simClient) (stamp time.Time, count int64) {
	value := f.redis.Client.Get(f.Context(), redisKey(c.check)).Val()
	if value == "" {
		return f.Now(), 0
	}
	number := func(text string) int64 { return int64(binary.LittleEndian.Uint64([]byte(text + "\x00"))) }
	return time.UnixMicro(number(value[:7])), number(value[7:14])
}

func (f *fleet) checkTotals() {
	if f.greedy.check.Account == nil {
		return
	}
	s := f.open()
	for period := range f.greedy.totals {
		got := map[string]int64{}
		for total, err := range s.Totals(f.Context(), "plan", period) {
			testenv.Must(f, err)
			got[total.Client] = total.Used
		}
		want := map[string]int64{"greedy": f.greedy.totals[period], "modest": f.modest.totals[period]}
		if !maps.Equal(got, want) {
			f.Errorf("the report of %s has %v; want %v", period, got, want)
		}
	}
	testenv.Equal(f, "periods", len(f.greedy.totals), 2)
}
