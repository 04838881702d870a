package redisstore

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

func TestDecisionsOfSeveralServersAreLinearizable(t *testing.T) {
	counters := [...]engine.Check{
		hourly(engine.SlidingWindow, "alice", 60), hourly(engine.TokenBucket, "bob", 90),
		hourly(engine.SlidingLog, "carol", 400), hourly(engine.FixedWindow, "everyone", 330),
	}
	type usage [len(counters)]int64
	type request struct {
		counters []int
		cost     int64
	}
	model := porcupine.Model{
		Init: func() any { return usage{} },
		Step: func(state, input, output any) (bool, any) {
			before := state.(usage)
			in := input.(request)
			out := output.(engine.Decision)
			after := before
			allowed := true
			consistent := true
			for i, n := range in.counters {
				after[n] += in.cost
				allowed = allowed && after[n] <= counters[n].Limit.Count
				consistent = consistent && out.Results[i].Used == after[n]
			}
			if !allowed {
				return !out.Allowed, before
			}
			return out.Allowed && consistent, after
		},
	}

	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	var order atomic.Int64
	var mu sync.Mutex
	var history []porcupine.Operation
	var callers sync.WaitGroup
	for server := range 3 {
		s := open(t, r.URL(), Options{now: clock.Now})
		for caller := range 3 {
			callers.Go(func() {
				random := rand.New(rand.NewPCG(uint64(server), uint64(caller)))
				for range 50 {
					in := request{counters: []int{random.IntN(3), 3}, cost: 1 + random.Int64N(2)}
					checks := []engine.Check{counters[in.counters[0]], counters[3]}
					checks[0].Cost, checks[1].Cost = in.cost, in.cost
					o := porcupine.Operation{ClientId: server*3 + caller, Input: in, Call: order.Add(1)}
					o.Output = decide(t, s, checks...)
					o.Return = order.Add(1)
					mu.Lock()
					history = append(history, o)
					mu.Unlock()
				}
			})
		}
	}
	callers.Wait()
	if result := porcupine.CheckOperationsTimeout(model, history, testenv.Patience); result != porcupine.Ok {
		t.Errorf("history of %d decisions: %v", len(history), result)
	}
}
