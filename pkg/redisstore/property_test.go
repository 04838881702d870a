package redisstore

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/weir-limiter/weir/internal/testing/proptest"
	"github.com/weir-limiter/weir/internal/testing/storetest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

var zones = func() (locations []*time.Location) {
	for _, name := range []string{"UTC", "Europe/Paris", "Asia/Kolkata", "America/Los_Angeles", "Pacific/Auckland"} {
		location, err := time.LoadLocation(name)
		if err != nil {
			panic(err)
		}
		locations = append(locations, location)
	}
	return locations
}()

// A rule is the limits of three tiers that share one counter.
type rule [3]engine.Limit

func drawRule(t *rapid.T) rule {
	shape := drawShape(t)
	return rule{drawNumbers(t, shape), drawNumbers(t, shape), drawNumbers(t, shape)}
}

func drawShape(t *rapid.T) engine.Limit {
	l := engine.Limit{
		Algorithm: proptest.Pick(t, "algorithm", storetest.Algorithms...),
		Window:    proptest.Pick(t, "window", time.Second, 7*time.Second, time.Minute, time.Hour, engine.MaxWindow),
	}
	if l.Algorithm == engine.FixedWindow {
		l.Period = proptest.Pick(t, "period", engine.NoPeriod, engine.Hour, engine.Day, engine.Week, engine.Month)
	}
	return l
}

func drawNumbers(t *rapid.T, l engine.Limit) engine.Limit {
	l.Count = proptest.Pick[int64](t, "count", 3, 7, 1, 0, 100, 999_999_937, engine.MaxCount-1, engine.MaxCount)
	switch l.Algorithm {
	case engine.FixedWindow:
		if l.Period != engine.NoPeriod {
			l.Location = proptest.Pick(t, "time zone", zones...)
		}
	case engine.SlidingLog, engine.InFlight:
		l.Count = min(l.Count, 200)
	case engine.TokenBucket:
		l.Burst = min(l.Count, 1) * proptest.Pick[int64](t, "burst", 0, 2, 10, engine.MaxCount)
	case engine.LeakyBucket:
		l.MaxDelay = proptest.Pick(t, "max delay", 0, l.Window/2, l.Window)
	}
	return l
}

func drawRequest(t *rapid.T, rules []rule) []engine.Check {
	checks := make([]engine.Check, rapid.IntRange(1, 4).Draw(t, "checks"))
	for i := range checks {
		n := rapid.IntRange(0, len(rules)-1).Draw(t, "rule")
		limit := rules[n][proptest.Pick(t, "tier", 0, 0, 1, 2)]
		checks[i] = engine.Check{
			Subject: proptest.Pick(t, "subject", "alice", "bob"), Name: fmt.Sprint(n), Limit: limit,
			Cost: proptest.Pick[int64](t, "cost", 1, 1, 1, 2, 0, 5, -1, -3, 123_456_789, engine.MaxCount/3,
				engine.MaxCount+1, -engine.MaxCount/7),
			Shadow: proptest.Pick(t, "shadow", false, false, true),
			Charge: proptest.Pick(t, "charge", engine.ChargeIfRoom, engine.ChargeIfRoom, engine.ChargeAlways,
				engine.ChargeIfAllowed, engine.ChargeNever),
		}
		if limit.Period != engine.NoPeriod && rapid.Bool().Draw(t, "is reported") {
			checks[i].Account = &engine.Account{
				Ledger: checks[i].Name, Client: checks[i].Subject, IfOpen: proptest.Pick(t, "if open", false, true),
			}
		}
		if limit.Algorithm == engine.InFlight {
			checks[i].Holder = proptest.Pick[int64](t, "holder", 1, 0, 256, engine.MaxCount)
		}
		if limit.Algorithm == engine.SlidingLog || limit.Algorithm == engine.InFlight {
			checks[i].Cost = min(checks[i].Cost, 80) // The model is slow on long logs.
		}
	}
	return checks
}

// makePlain leaves only what lets a batch try the script's short way.
func makePlain(t *rapid.T, checks []engine.Check, rules []rule) (plain []engine.Check) {
	for _, c := range checks {
		c.Limit = rules[c.Name[0]-'0'][0]
		c.Cost = proptest.Pick[int64](t, "plain cost", 1, 1, 1, 2, 17, 123_456_789)
		c.Charge = min(c.Charge, engine.ChargeAlways)
		c.Account = nil
		if !slices.ContainsFunc(plain, func(other engine.Check) bool { return other.Key() == c.Key() }) {
			plain = append(plain, c)
		}
	}
	return plain
}

// drawPause often ends near the end of a period, which time zones disagree on.
func drawPause(t *rapid.T, now time.Time, l engine.Limit) time.Duration {
	if l.Period != engine.NoPeriod && rapid.Bool().Draw(t, "to a period's end") {
		l.Location = proptest.Pick(t, "whose end", zones...)
		return l.WindowEnd(now).Sub(now) - proptest.Pick(t, "short of it", 0, time.Microsecond)
	}
	span := proptest.Pick(t, "span", 0, time.Millisecond, l.Length()/10, l.Length(), 2*l.Length())
	span = min(span, 400*24*time.Hour)
	return span / 12 * time.Duration(rapid.IntRange(0, 13).Draw(t, "twelfths"))
}

func TestLuaMemoryAndModelAgree(t *testing.T) {
	proptest.Seed(t)
	r := testenv.StartRedis(t)
	rapid.Check(t, func(rt *rapid.T) {
		r.Do(t, "flushall")
		clock := testenv.NewClock()
		memory := engine.NewMemory(engine.MemoryOptions{Now: clock.Now})
		model := storetest.Model{}
		store := &Store{opts: Options{now: clock.Now}}
		sh := newShard(store, r.Addr)
		sh.client = r.Client
		for tag := range store.routes.byTag {
			store.routes.byTag[tag].Store(sh)
		}
		rules := []rule{drawRule(rt), drawRule(rt)}

		for range rapid.IntRange(1, 20).Draw(rt, "batches") {
			clock.Advance(drawPause(rt, clock.Now(), rules[0][0]))
			if proptest.Pick(rt, "change limit", false, false, false, true) {
				rules[0][0] = drawNumbers(rt, rules[0][0])
			}
			requests := make([][]engine.Check, rapid.IntRange(1, 5).Draw(rt, "requests"))
			calls := make([]*call, len(requests))
			isPlain := rapid.Bool().Draw(rt, "is plain")
			for i := range requests {
				requests[i] = drawRequest(rt, rules)
				if isPlain {
					requests[i] = makePlain(rt, requests[i], rules)
				}
				calls[i] = &call{ops: appendOps(nil, requests[i]), done: make(chan struct{}, 1)}
			}
			if err := sh.send(calls); err != nil {
				rt.Fatal(err)
			}
			for i, checks := range requests {
				want := model.Decide(clock.Now(), checks)
				inMemory, err := memory.Decide(context.Background(), checks)
				inLua := engine.Decision{Allowed: calls[i].allowed(), At: calls[i].at, Results: calls[i].results}
				if err != nil || !reflect.DeepEqual(inMemory, want) || !reflect.DeepEqual(inLua, want) {
					rt.Fatalf("%+v\nmodel  %+v\nmemory %+v, %v\nLua    %+v", checks, want, inMemory, err, inLua)
				}
			}
			for _, c := range slices.Concat(requests...) {
				if inMemory, inLua := totalsOf(c, clock.Now(), memory, r); inMemory != inLua {
					rt.Fatalf("%+v\nmemory %+v\nLua    %+v", c, inMemory, inLua)
				}
			}
		}
	})
	r.Keys(t)
}

func totalsOf(c engine.Check, now time.Time, memory *engine.Memory, r *testenv.Redis) (inMemory, inLua engine.Total) {
	if c.Account == nil {
		return inMemory, inLua
	}
	own := sheet{ledger: c.Name, period: c.Limit.PeriodName(now), tag: appendOps(nil, []engine.Check{c})[0].tag}
	for total, err := range memory.Totals(context.Background(), own.ledger, own.period) {
		if err == nil && total.Client == c.Subject {
			inMemory = total
		}
	}
	stored := r.Client.HGet(context.Background(), own.key(""), c.Subject).Val()
	if total := decodeTotal(c.Subject, stored); total.Used > 0 {
		inLua = total
	}
	return inMemory, inLua
}

// Answering denials from memory must not change who passes.
func TestRememberedDenialsChangeNoVerdict(t *testing.T) {
	proptest.Seed(t)
	r := testenv.StartRedis(t)
	rapid.Check(t, func(rt *rapid.T) {
		r.Do(t, "flushall")
		clock := testenv.NewClock()
		model := storetest.Model{}
		s := open(t, r.URL(), Options{now: clock.Now})
		defer s.Close()
		rules := []rule{drawRule(rt), drawRule(rt)}
		requests := [][]engine.Check{drawRequest(rt, rules), drawRequest(rt, rules), drawRequest(rt, rules)[:1]}

		for range 60 {
			clock.Advance(proptest.Pick(rt, "pause", 0, 0, time.Millisecond, time.Millisecond, 300*time.Millisecond))
			checks := proptest.Pick(rt, "request", requests...)
			if rapid.Bool().Draw(rt, "varied") {
				checks = slices.Concat(checks, drawRequest(rt, rules)[:1])
			}
			got := decide(t, s, checks...)
			want := model.Decide(clock.Now(), checks)
			if got.Allowed != want.Allowed {
				rt.Fatalf("%+v\ngot  %+v\nwant %+v", checks, got, want)
			}
		}
	})
}
