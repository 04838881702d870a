package engine_test

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/storetest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

func TestMemoryConforms(t *testing.T) {
	storetest.Run(t, func(_ *testing.T, now func() time.Time) engine.Store {
		return engine.NewMemory(engine.MemoryOptions{Now: now})
	})
}

func hourly(algorithm engine.Algorithm, subject string, count, cost int64) engine.Check {
	return engine.Check{
		Subject: subject,
		Cost:    cost,
		Limit:   engine.Limit{Algorithm: algorithm, Count: count, Window: time.Hour},
	}
}

func decide(t testing.TB, m *engine.Memory, c engine.Check) engine.Result {
	t.Helper()
	d, err := m.Decide(context.Background(), []engine.Check{c})
	testenv.Must(t, err)
	return d.Results[0]
}

func TestFloodOfNewKeysKeepsThoseBeingDenied(t *testing.T) {
	const size, flood, abusers = 6400, 60_000, 200
	for _, algorithm := range []engine.Algorithm{engine.SlidingWindow, engine.SlidingLog} {
		m := engine.NewMemory(engine.MemoryOptions{MaxCounters: size, Now: testenv.NewClock().Now})
		for i := range 2 * abusers {
			decide(t, m, hourly(algorithm, "abuser"+strconv.Itoa(i/2), 1, 1))
		}
		for i := range flood { // Each of these uses up its limit too, but is not denied.
			decide(t, m, hourly(algorithm, strconv.Itoa(i), 1, 1))
		}
		for i := range abusers {
			if decide(t, m, hourly(algorithm, "abuser"+strconv.Itoa(i), 1, 1)).Allowed {
				t.Fatalf("%v: abuser %d was forgotten", algorithm, i)
			}
		}
		kept := int64(0)
		for i := range flood {
			kept += decide(t, m, hourly(algorithm, strconv.Itoa(i), 1, 0)).Used
		}
		if kept == 0 || kept > size {
			t.Errorf("%v: kept %d counters, want some and at most %d", algorithm, kept, size)
		}
	}
}

func TestAdoptCarriesOn(t *testing.T) {
	for _, algorithm := range storetest.Rates {
		clock := testenv.NewClock()
		source := engine.NewMemory(engine.MemoryOptions{Now: clock.Now})
		standby := engine.NewMemory(engine.MemoryOptions{Now: clock.Now})
		c := hourly(algorithm, "alice", 5, 1)
		for range c.Limit.Count {
			decide(t, source, c)
		}
		clock.Advance(time.Minute)
		want := decide(t, source, c)
		standby.Adopt(c, want.Used, want.Reset)
		if got := decide(t, standby, c); got != want {
			t.Errorf("%v: got %+v, want %+v", algorithm, got, want)
		}
	}
}

func BenchmarkMemory(b *testing.B) {
	m := engine.NewMemory(engine.MemoryOptions{})
	checks := make([]engine.Check, 10_000)
	for i := range checks {
		checks[i] = hourly(engine.SlidingWindow, strconv.Itoa(i), 1e9, 1)
	}
	for i := 0; b.Loop(); i = (i + 1) % len(checks) {
		if _, err := m.Decide(context.Background(), checks[i:i+1]); err != nil {
			b.Fatal(err)
		}
	}
}

func TestLedgersAreBoundedAndSaySo(t *testing.T) {
	clock := testenv.NewClock()
	m := engine.NewMemory(engine.MemoryOptions{MaxCounters: 64, Now: clock.Now})
	charge := func(clients int) {
		for i := range clients {
			client := fmt.Sprint(i)
			_, err := m.Decide(t.Context(), []engine.Check{{
				Subject: client, Cost: 1, Account: &engine.Account{Ledger: "plan", Client: client},
				Limit: engine.Limit{Algorithm: engine.FixedWindow, Count: 5, Period: engine.Month},
			}})
			testenv.Must(t, err)
		}
	}
	read := func(period string) string {
		var rows int
		for _, err := range m.Totals(t.Context(), "plan", period) {
			if err != nil {
				return fmt.Sprint(rows, " and an error")
			}
			rows++
		}
		return fmt.Sprint(rows)
	}
	charge(100)
	clock.Set(time.Date(2026, time.February, 1, 0, 0, 0, 0, time.UTC).Add(engine.LedgerRetention))
	testenv.Equal(t, "rows of a full ledger", read("2026-01"), "64 and an error")
	clock.Advance(48 * time.Hour)
	charge(64)
	testenv.Equal(t, "rows once the old ones have gone", read("2026-01")+" "+read("2026-04"), "0 64")
}
