package engine_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
)

func stoppedClock() time.Time { return time.Date(2026, time.March, 30, 12, 0, 0, 0, time.UTC) }

// A bucket of two, refilled once a second.
func Example() {
	store := engine.NewMemory(engine.MemoryOptions{Now: stoppedClock})
	limit := engine.Limit{Algorithm: engine.TokenBucket, Count: 60, Window: time.Minute, Burst: 2}

	for range 3 {
		d, err := store.Decide(context.Background(), []engine.Check{
			{Subject: "alice", Name: "api", Limit: limit, Cost: 1},
		})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(d.Allowed, d.Results[0].Remaining(), d.Results[0].RetryAfter)
	}
	// Output:
	// true 1 0s
	// true 0 1s
	// false 0 1s
}

// A request that one limit denies takes nothing from the others.
func Example_severalLimits() {
	store := engine.NewMemory(engine.MemoryOptions{Now: stoppedClock})
	request := []engine.Check{
		{Subject: "alice", Name: "rate", Cost: 1, Limit: engine.Limit{Count: 1, Window: time.Second}},
		{
			Subject: "alice",
			Name:    "quota",
			Cost:    1,
			Limit:   engine.Limit{Algorithm: engine.FixedWindow, Count: 1000, Period: engine.Month},
		},
	}

	for range 2 {
		d, err := store.Decide(context.Background(), request)
		if err != nil {
			log.Fatal(err)
		}
		quota := d.Results[1]
		fmt.Printf("allowed: %v; %d left for %v\n", d.Allowed, quota.Remaining(), quota.Reset)
	}
	// Output:
	// allowed: true; 999 left for 36h0m0s
	// allowed: false; 999 left for 36h0m0s
}
