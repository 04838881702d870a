package keeper

import (
	"fmt"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

const manyOverrides = 100_000

func startWithMany(b *testing.B) (*testenv.Redis, *process) {
	r := testenv.StartRedis(b)
	p := start(b, r.URL(), testenv.NewClock())
	pro := &override.Effect{Kind: override.Tier, Tier: "pro"}
	var changes []override.Change
	for _, user := range numbered("customer-", manyOverrides) {
		o := blockOf(user)
		o.Effect, o.Reason, o.SetAt = pro, "nightly sync", p.Now()
		changes = append(changes, override.Change{After: o})
	}
	testenv.Must(b, p.change(changes...))
	return r, p
}

func BenchmarkLoad(b *testing.B) {
	r, _ := startWithMany(b)
	live := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	before := live()
	for b.Loop() {
		start(b, r.URL(), testenv.NewClock())
	}
	b.ReportMetric((live()-before)/float64(b.N)/1e6, "MB")
	b.ReportMetric(float64(r.Stat(b, "used_memory"))/1e6, "Redis-MB")
}

// BenchmarkIdle includes the store's own probe.
func BenchmarkIdle(b *testing.B) {
	const span = 12 * time.Second
	r, _ := startWithMany(b)
	// The writer's store goes on probing, so the process to be watched gets a Redis of its own.
	quiet := testenv.StartRedis(b)
	quiet.Do(b, "restore", key, "0", r.Do(b, "dump", key))
	start(b, quiet.URL(), nil)
	quiet.Do(b, "config", "resetstat")
	for b.Loop() {
		time.Sleep(span)
	}
	seconds := float64(b.N) * span.Seconds()
	b.ReportMetric(float64(quiet.Stat(b, "total_net_input_bytes"))/seconds, "bytes-sent/s")
	b.ReportMetric(float64(quiet.ScriptRuns(b))/seconds, "scripts/s")
}

func BenchmarkOneChange(b *testing.B) {
	r, writer := startWithMany(b)
	reader := start(b, r.URL(), testenv.NewClock())
	read := 0
	for i := 0; b.Loop(); i++ {
		writer.block(fmt.Sprint(i))
		b.StopTimer()
		r.Do(b, "config", "resetstat")
		testenv.Must(b, reader.Sync(b.Context()))
		read += r.Stat(b, "total_net_output_bytes")
		b.StartTimer()
	}
	b.ReportMetric(float64(read)/float64(b.N)/1e3, "KB-read")
}

// BenchmarkReach times a change's way to another process, with a master that is well or has just failed over.
func BenchmarkReach(b *testing.B) {
	signals := map[string]syscall.Signal{"steady": 0, "killed": syscall.SIGKILL, "frozen": syscall.SIGSTOP}
	for name, signal := range signals {
		b.Run(name, func(b *testing.B) {
			var longest time.Duration
			for i := 0; b.Loop(); i++ {
				sentinel := testenv.StartSentinel(b)
				writer, reader := start(b, sentinel.URL(), nil), start(b, sentinel.URL(), nil)
				time.Sleep(time.Duration(i) * 137 * time.Millisecond % pollInterval)
				sentinel.Master.Signal(signal)
				testenv.Eventually(b, "a master", func() bool {
					return writer.change(override.Change{After: blockOf("x")}) == nil
				})
				made := time.Now()
				testenv.Eventually(b, "the change", func() bool { return reader.blocked() == "x" })
				longest = max(longest, time.Since(made))
				sentinel.Master.Kill()
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(longest.Seconds(), "longest-s")
		})
	}
}
