package engine_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/storetest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

const perMinute = 100

// arrivals returns ten hours of one client's request times.
func arrivals(gap func(*rand.Rand) time.Duration) (times []time.Duration) {
	random := rand.New(rand.NewPCG(2026, 1))
	for at := gap(random); at < 10*time.Hour; at += gap(random) {
		times = append(times, at)
	}
	return times
}

func exponential(random *rand.Rand, mean time.Duration) time.Duration {
	return time.Duration(random.ExpFloat64() * float64(mean)).Truncate(time.Microsecond)
}

// admitExactly is the definition: fewer than the limit admitted in the last minute.
func admitExactly(times []time.Duration) (admitted []time.Duration) {
	for _, at := range times {
		if len(admitted) < perMinute || admitted[len(admitted)-perMinute] <= at-time.Minute {
			admitted = append(admitted, at)
		}
	}
	return admitted
}

func busiestMinute(admitted []time.Duration) (most int) {
	for i, at := range admitted {
		end, _ := slices.BinarySearch(admitted, at+time.Minute)
		most = max(most, end-i)
	}
	return most
}

// TestAccuracy is the simulation in docs/algorithms.md, whose table it checks.
func TestAccuracy(t *testing.T) {
	steady := arrivals(func(random *rand.Rand) time.Duration { return exponential(random, time.Minute/150) })
	bursty := arrivals(func(random *rand.Rand) time.Duration {
		if random.IntN(80) == 0 {
			return exponential(random, 45*time.Second)
		}
		return exponential(random, 20*time.Millisecond)
	})
	manual := testenv.ReadFile(t, testenv.Root("docs", "algorithms.md"))
	for _, algorithm := range storetest.Rates {
		worstCase := 2 * perMinute
		if algorithm == engine.SlidingLog || algorithm == engine.LeakyBucket {
			worstCase = perMinute
		}
		row := fmt.Sprintf("| `%v` |", algorithm)
		for _, times := range [][]time.Duration{steady, bursty} {
			clock := testenv.NewClock()
			store := engine.NewMemory(engine.MemoryOptions{Now: clock.Now})
			start := clock.Now()
			admitted := slices.DeleteFunc(slices.Clone(times), func(at time.Duration) bool {
				clock.Set(start.Add(at))
				return !decide(t, store, engine.Check{
					Cost:  1,
					Limit: engine.Limit{Algorithm: algorithm, Count: perMinute, Window: time.Minute},
				}).Allowed
			})
			exact := admitExactly(times)
			busiest := busiestMinute(admitted)
			if busiest > worstCase || algorithm == engine.SlidingLog && !slices.Equal(admitted, exact) {
				t.Errorf("%v admitted %d, with %d in a minute; an exact count admits %d", algorithm, len(admitted),
					busiest, len(exact))
			}
			row += fmt.Sprintf(" %+.1f%% | %d |", 100*float64(len(admitted)-len(exact))/float64(len(exact)), busiest)
		}
		if !strings.Contains(manual, row) {
			t.Errorf("docs/algorithms.md lacks the row %s", row)
		}
	}
}
