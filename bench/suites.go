package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/weir-limiter/weir/internal/testing/storetest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A workload is one kind of call in each format.
type workload struct{ title, descriptors, policy string }

// The policy's calls have the six descriptors that examples/envoy.yaml sends.
// An internal user meets only the ceiling; a pro user also a rate and a quota.
const policyCall = "remote_address=198.51.100.7;method=GET;path=/projects/%/issues?page=2;" +
	"host=api.example.com;user=%;tier="

var (
	oneLimit    = workload{"1 limit", "user=%", policyCall + "internal"}
	threeLimits = workload{"3 limits", "user=%;ip=%;global=all", policyCall + "pro"}
	abusers     = workload{descriptors: "abuser=%"}
)

func saturating() load { return load{clients: 10_000, conns: 2, streams: 64, duration: *duration} }

func (t *target) row(name string, l load, domain, shape string) *row {
	l.domain = domain
	l.shape = shape
	return &row{name: name, run: func() sample { return t.measure(l, shape == abusers.descriptors) }}
}

func baseline(r *row) *row {
	r.baseline = true
	return r
}

func (w workload) peerRows(l load) (rows []*row) {
	for _, peer := range others {
		rows = append(rows, baseline(peer.row(peer.name, l, fixedDomain, w.descriptors)))
	}
	return rows
}

// rows returns the peers as baselines, then each way of counting exactly.
func (w workload) rows(weir *target, l load) []*row {
	rows := append(w.peerRows(l),
		weir.row("Weir, fixed window", l, fixedDomain, w.descriptors),
		weir.row("Weir, sliding window", l, slidingDomain, w.descriptors),
		weir.row("Weir, token bucket", l, bucketDomain, w.descriptors))
	if w.policy != "" {
		rows = append(rows, weir.row("Weir, example policy", l, policyDomain, w.policy))
	}
	if w == threeLimits {
		rows = append(rows, weir.row("Weir, example policy without bursts", l, slidingPolicyDomain, w.policy))
	}
	return rows
}

func saturation(l *lab) {
	weir, _ := l.weirOnRedis()
	floor := l.floor()
	for _, w := range []workload{oneLimit, threeLimits} {
		rows := w.rows(weir, saturating())
		compare("Saturation, "+w.title, append(rows, floor.row(floor.name, saturating(), fixedDomain, w.descriptors)),
			cpu, redisCPU, perSecond, p99)
	}
	fmt.Printf("  Weir's peak resident memory: %.0f MB\n", weir.peakMegabytes())
}

func single(l *lab) {
	weir, _ := l.weirOnRedis()
	lone := saturating()
	lone.conns, lone.streams = 1, 1
	for _, w := range []workload{oneLimit, threeLimits} {
		compare("One call at a time, "+w.title, w.rows(weir, lone), cpu, redisCPU, p50, p99)
	}
}

func fixedRate(l *lab) {
	weir, _ := l.weirOnRedis()
	for _, w := range []workload{oneLimit, threeLimits} {
		paced := saturating()
		paced.rate = *rate
		if paced.rate == 0 {
			first := w.rows(weir, saturating())[:1]
			interleave(first)
			paced.rate = first[0].median(perSecond) / 2
		}
		compare(fmt.Sprintf("%.0f calls a second, timed from when each was due, %s", paced.rate, w.title),
			w.rows(weir, paced), p99, p50, cpu)
	}
}

func flood(l *lab) {
	weir, _ := l.weirOnRedis()
	floor := l.floor()
	few := saturating()
	few.clients = 10
	rows := abusers.rows(weir, few)
	for _, r := range rows {
		r.baseline = false
	}
	login := few
	login.domain = policyDomain
	login.shape = "remote_address=203.0.113.7;method=POST;path=/auth/login;host=api.example.com"
	rows = append(rows,
		&row{name: "Weir, example policy, logins", run: func() sample { return weir.measure(login, true) }})
	compare("A flood from denied clients",
		slices.Insert(rows, 0, baseline(floor.row(floor.name, few, fixedDomain, abusers.descriptors))), cpu,
		reachedRedis, perSecond)
}

// everyClient calls once for each of n clients.
func everyClient(n int, domain, shape string) load {
	l := saturating()
	l.domain = domain
	l.shape = shape
	l.distinct = true
	l.calls = n
	l.duration = 10 * time.Minute
	return l
}

func manyClients(l *lab) {
	for _, domain := range []string{slidingDomain, bucketDomain} {
		var rows []*row
		for _, n := range []int{10_000, 1_000_000} {
			weir, _ := l.weirOnRedis()
			weir.measure(everyClient(n, domain, oneLimit.descriptors), false)
			random := saturating()
			random.clients = n
			rows = append(rows, weir.row(fmt.Sprint(n, " clients"), random, domain, oneLimit.descriptors))
		}
		baseline(rows[0])
		compare("Number of clients, "+domain, rows, cpu, redisCPU, perSecond)
	}
}

func cluster(l *lab) {
	weir, _ := l.weirOnRedis()
	shards := testenv.StartCluster(l)
	sharded := l.weir(shards.URL(), shards.Masters...)
	busier := saturating()
	busier.streams = 512
	for _, w := range []workload{oneLimit, threeLimits} {
		compare("Redis Cluster, sliding window, "+w.title, []*row{
			baseline(weir.row("one Redis", saturating(), slidingDomain, w.descriptors)),
			sharded.row("three shards", saturating(), slidingDomain, w.descriptors),
			sharded.row("three shards, 1,024 calls in flight", busier, slidingDomain, w.descriptors),
		}, cpu, redisCPU, perSecond, perExchange)
	}
}

func memory(l *lab) {
	onRedis, _ := l.weirOnRedis()
	lines := [][]string{{"store", "peak resident MB"}}
	visit := func(name string, weir *target, domain, shape string) {
		weir.measure(everyClient(5_000_000, domain, shape), false)
		lines = append(lines, []string{name, fmt.Sprintf("%.0f", weir.peakMegabytes())})
	}
	// Each takes three of its five, so that the local fallback remembers it too.
	const overHalf = "abuser=%;abuser=%;abuser=%"
	visit("memory", l.weir(""), engine.SlidingWindow.String(), overHalf)
	visit("Redis", onRedis, engine.SlidingWindow.String(), overHalf)
	visit("Redis, each client busy enough for a lease", l.leasedOnRedis(), slidingDomain, "user=%;user=%;user=%;user=%")
	printTable("Five million distinct clients", lines)
}

// redisCosts measures the longest script runs, and the bytes that a counter takes.
func redisCosts(l *lab) {
	weir, r := l.weirOnRedis()
	ctx := context.Background()
	lines := [][]string{{"calls in flight", "script p50 µs", "p99 µs", "p99.9 µs"}}
	for _, streams := range []int{64, 2048} {
		deep := saturating()
		deep.domain = policyDomain
		deep.shape = threeLimits.policy
		deep.streams = streams
		deep.duration = *duration * time.Duration(*rounds)
		r.Do(l, "config", "resetstat")
		weir.measure(deep, false)
		line := []string{fmt.Sprint(2 * streams)}
		for _, rank := range []string{"p50", "p99", `p99\.9`} {
			line = append(line,
				fmt.Sprintf("%.0f", sumOf(`usec_evalsha:.*\b`+rank+`=([\d.]+)`, r.Do(l, "info", "latencystats"))))
		}
		lines = append(lines, line)
	}
	printTable("Time that a script holds Redis, example policy, 3 limits", lines)

	const clients = 200_000
	lines = [][]string{{"algorithm", "bytes a counter"}}
	for _, algorithm := range storetest.Rates {
		domain := algorithm.String()
		r.Do(l, "flushall")
		before := usedMemory(ctx, r.Client)
		weir.measure(everyClient(clients, domain, abusers.descriptors), false)
		lines = append(lines, []string{domain, fmt.Sprintf("%.0f", (usedMemory(ctx, r.Client)-before)/clients)})
	}
	printTable(fmt.Sprint("Redis memory, ", clients, " clients"), lines)
}

func usedMemory(ctx context.Context, client *redis.Client) float64 {
	return sumOf(`used_memory:(\d+)`, must(client.Info(ctx, "memory").Result()))
}
