package redisstore

import (
	"context"
	"flag"
	"fmt"
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/weir-limiter/weir/internal/storetest"
	"github.com/weir-limiter/weir/internal/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

// seed makes the properties repeatable, unless -rapid.seed asks for another run.
func seed(t *testing.T) {
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		testenv.Must(t, flag.Set("rapid.seed", "20260101"))
	}
}

func pick[T any](t *rapid.T, label string, values ...T) T {
	return rapid.SampledFrom(values).Draw(t, label)
}

func drawShape(t *rapid.T) engine.Limit {
	l := engine.Limit{
		Algorithm: engine.Algorithm(rapid.IntRange(0, int(engine.LeakyBucket)).Draw(t, "algorithm")),
		Window:    pick(t, "window", time.Second, 7*time.Second, time.Minute, time.Hour, engine.MaxWindow),
	}
	if l.Algorithm == engine.FixedWindow {
		l.Period = pick(t, "period", engine.NoPeriod, engine.Hour, engine.Month)
	}
	return l
}

func drawNumbers(t *rapid.T, l engine.Limit) engine.Limit {
	l.Count = pick[int64](t, "count", 3, 7, 1, 0, 100, 999_999_937, engine.MaxCount-1, engine.MaxCount)
	switch l.Algorithm {
	case engine.SlidingLog:
		l.Count = min(l.Count, 100)
	case engine.TokenBucket:
		l.Burst = min(l.Count, 1) * pick[int64](t, "burst", 0, 2, 10, engine.MaxCount)
	case engine.LeakyBucket:
		l.MaxDelay = pick(t, "max delay", 0, l.Window/2, l.Window)
	}
	return l
}

func drawRequest(t *rapid.T, limits []engine.Limit) []engine.Check {
	checks := make([]engine.Check, rapid.IntRange(1, 4).Draw(t, "checks"))
	for i := range checks {
		n := rapid.IntRange(0, len(limits)-1).Draw(t, "limit")
		checks[i] = engine.Check{
			Subject: pick(t, "subject", "alice", "bob"), Name: fmt.Sprint(n), Limit: limits[n],
			Cost:   pick[int64](t, "cost", 1, 1, 1, 2, 0, 5, -1, -3, 123_456_789, engine.MaxCount/3, engine.MaxCount+1, -engine.MaxCount/7),
			Shadow: pick(t, "shadow", false, false, true),
			Charge: pick(t, "charge", engine.ChargeIfRoom, engine.ChargeIfRoom, engine.ChargeAlways, engine.ChargeIfAllowed, engine.ChargeNever),
		}
		if limits[n].Algorithm == engine.SlidingLog {
			checks[i].Cost = min(checks[i].Cost, 101) // The model is slow on long logs.
		}
	}
	return checks
}

func drawPause(t *rapid.T, l engine.Limit) time.Duration {
	span := pick(t, "span", 0, time.Millisecond, l.Length()/10, l.Length(), 2*l.Length())
	span = min(span, 400*24*time.Hour)
	return span / 12 * time.Duration(rapid.IntRange(0, 13).Draw(t, "twelfths"))
}

func TestLuaMemoryAndModelAgree(t *testing.T) {
	seed(t)
	r := testenv.StartRedis(t)
	rapid.Check(t, func(rt *rapid.T) {
		r.Do(t, "flushall")
		clock := testenv.NewClock()
		memory, model := engine.NewMemory(engine.MemoryOptions{Now: clock.Now}), storetest.Model{}
		store := &Store{opts: Options{now: clock.Now}}
		sh := newShard(store, r.Addr)
		sh.client = r.Client
		for tag := range store.routes.byTag {
			store.routes.byTag[tag].Store(sh)
		}
		limits := []engine.Limit{drawNumbers(rt, drawShape(rt)), drawNumbers(rt, drawShape(rt))}

		for range rapid.IntRange(1, 20).Draw(rt, "batches") {
			clock.Advance(drawPause(rt, limits[0]))
			if pick(rt, "change limit", false, false, false, true) {
				limits[0] = drawNumbers(rt, limits[0])
			}
			requests := make([][]engine.Check, rapid.IntRange(1, 5).Draw(rt, "requests"))
			calls := make([]*call, len(requests))
			for i := range requests {
				requests[i] = drawRequest(rt, limits)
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
		}
	})
	r.Keys(t)
}

// Answering denials from memory must not change who passes.
func TestRememberedDenialsChangeNoVerdict(t *testing.T) {
	seed(t)
	r := testenv.StartRedis(t)
	rapid.Check(t, func(rt *rapid.T) {
		r.Do(t, "flushall")
		clock, model := testenv.NewClock(), storetest.Model{}
		s := open(t, r.URL(), Options{now: clock.Now})
		defer s.Close()
		limits := []engine.Limit{drawNumbers(rt, drawShape(rt)), drawNumbers(rt, drawShape(rt))}
		requests := [][]engine.Check{drawRequest(rt, limits), drawRequest(rt, limits), drawRequest(rt, limits)[:1]}

		for range 40 {
			clock.Advance(pick(rt, "pause", 0, time.Millisecond, 300*time.Millisecond))
			checks := pick(rt, "request", requests...)
			got, want := decide(t, s, checks...), model.Decide(clock.Now(), checks)
			if got.Allowed != want.Allowed {
				rt.Fatalf("%+v\ngot  %+v\nwant %+v", checks, got, want)
			}
		}
	})
}
