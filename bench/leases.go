package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// busyCount is how many clients share the load, where each is to be busy.
const busyCount = 100

// inFlight returns a load that keeps so many calls open.
func inFlight(calls, clients int) load {
	l := saturating()
	l.clients = clients
	l.conns = min(calls, 2)
	l.streams = calls / l.conns
	return l
}

// modes are the ways in which Weir can count.
type modes struct{ exact, leased, memory *target }

func (l *lab) modes() modes {
	exact, _ := l.weirOnRedis()
	return modes{exact: exact, leased: l.leasedOnRedis(), memory: l.weir("")}
}

// rows returns the peers as baselines, then each mode with fixed windows, as the peers have.
func (m modes) rows(w workload, l load) []*row {
	return append(w.peerRows(l),
		m.exact.row("Weir, exact", l, fixedDomain, w.descriptors),
		m.leased.row("Weir, lease", l, fixedDomain, w.descriptors),
		m.memory.row("Weir on memory", l, fixedDomain, w.descriptors))
}

func busyClients(l *lab) {
	m := l.modes()
	var panels []panel
	for _, w := range []workload{oneLimit, threeLimits} {
		for _, calls := range []int{1, 8, 128} {
			busy := inFlight(calls, busyCount)
			rows := m.rows(w, busy)
			title := fmt.Sprintf("%s, %d in flight", w.title, calls)
			if w == oneLimit {
				panels = append(panels, panel{title, rows})
			}
			if calls == 128 {
				rows = append(rows,
					m.leased.row("Weir, lease, sliding window", busy, slidingDomain, w.descriptors),
					m.leased.row("Weir, lease, token bucket", busy, bucketDomain, w.descriptors))
			}
			compare("100 clients, "+title, rows, cpu, redisCPU, perSecond, p50, p99, waited)
		}
	}
	if *chart != "" {
		writeChart(*chart, panels)
	}
}

func zipfClients(l *lab) {
	m := l.modes()
	for _, calls := range []int{8, 128} {
		skewed := inFlight(calls, 100_000)
		skewed.zipf = true
		compare(fmt.Sprintf("100,000 clients by Zipf's law, 1 limit, %d in flight", calls), m.rows(oneLimit, skewed),
			cpu, redisCPU, perSecond, p50, waited)
	}
}

func quietClients(l *lab) {
	const clients = 1_000_000
	exact, _ := l.weirOnRedis()
	leased := l.leasedOnRedis()
	for _, weir := range []*target{exact, leased} {
		weir.measure(everyClient(clients, slidingDomain, oneLimit.descriptors), false)
	}
	quiet := inFlight(128, clients)
	compare("A million quiet clients, sliding window, 1 limit", []*row{
		baseline(exact.row("Weir, exact", quiet, slidingDomain, oneLimit.descriptors)),
		leased.row("Weir, lease", quiet, slidingDomain, oneLimit.descriptors),
	}, cpu, redisCPU, perSecond, waited)
	fmt.Printf("  Peak resident memory: %.0f MB exact, %.0f MB with a lease\n",
		exact.peakMegabytes(), leased.peakMegabytes())
}

func distantRedis(l *lab) {
	start := func(lease string) *target {
		r := testenv.StartRedis(l)
		return l.weirWithLease(lease, "redis://"+l.delay(r.Addr), r)
	}
	exact, leased := start("0"), start(benchLease)
	for _, calls := range []int{1, 8, 128} {
		busy := inFlight(calls, busyCount)
		compare(fmt.Sprintf("1 ms to Redis and back, 100 clients, 1 limit, %d in flight", calls), []*row{
			baseline(exact.row("Weir, exact", busy, fixedDomain, oneLimit.descriptors)),
			leased.row("Weir, lease", busy, fixedDomain, oneLimit.descriptors),
		}, p50, p99, perSecond, cpu, waited)
	}
}

// shardBalance shows what the ceiling of the example policy does to its shard.
func shardBalance(l *lab) {
	shards := testenv.StartCluster(l)
	weir := l.weir(shards.URL(), shards.Masters...)
	lines := [][]string{{"ceiling", "calls in flight", "each shard's CPU, times the mean", "calls/s"}}
	for _, calls := range []int{8, 128} {
		for _, ceiling := range [][2]string{{"exact", policyDomain}, {"leased", shippedDomain}} {
			clients := inFlight(calls, 10_000)
			clients.domain, clients.shape = ceiling[1], threeLimits.policy
			clients.duration *= time.Duration(*rounds)
			before := cpuSeconds(weir.redisPIDs)
			s := weir.measure(clients, false)
			lines = append(lines, []string{
				ceiling[0], fmt.Sprint(calls), fmt.Sprintf("%.2f", sharesOfMean(before, cpuSeconds(weir.redisPIDs))),
				fmt.Sprintf("%.0f", s.perSecond),
			})
		}
	}
	printTable("The example policy on three shards, 10,000 clients", lines)
}

func cpuSeconds(pids []int) (seconds []float64) {
	for _, pid := range pids {
		seconds = append(seconds, cpuTime(pid).Seconds())
	}
	return seconds
}

// sharesOfMean returns how much each of some totals grew, as a multiple of their mean growth.
func sharesOfMean(before, after []float64) []float64 {
	shares := slices.Clone(after)
	mean := 0.0
	for i := range shares {
		shares[i] -= before[i]
		mean += shares[i] / float64(len(shares))
	}
	for i := range shares {
		shares[i] /= mean
	}
	return shares
}
