// Command bench measures Weir, and other RLS servers beside it, on loopback.
// Runs are interleaved, and it prints medians and ratios. It needs Linux, and
// bin/ built; `make bench` sees to that. See docs/performance.md.
package main

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9/logging"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

var (
	others      peers
	otherFleets fleets
	rounds      = flag.Int("rounds", 5, "runs of each case")
	duration    = flag.Duration("duration", 2*time.Second, "length of a run")
	rate        = flag.Float64("rate", 0,
		"calls a second of the rate suite (default: half the top rate of the first peer, or of Weir)")
	only = flag.String("suites", "saturation,single,leases,flood",
		"what to measure, or all: "+strings.Join(slices.Sorted(maps.Keys(suites)), ", "))
	chart = flag.String("chart", "", "write the leases suite's chart to this SVG `file`")
)

var suites = map[string]func(*lab){
	"saturation": saturation, "single": single, "rate": fixedRate, "flood": flood,
	"clients": manyClients, "cluster": cluster, "memory": memory, "redis": redisCosts,
	"envoy": throughEnvoy, "kong": throughKong, "overrides": manyOverrides, "report": longReport,
	"leases": busyClients, "zipf": zipfClients, "distant": distantRedis, "quiet": quietClients,
	"shards": shardBalance, "admitted": admitted,
}

func main() {
	flag.Var(&others, "peer",
		"another running server, as `NAME,ADDRESS,PID,REDIS_PID`, with bench/config/descriptors.yaml loaded; "+
			"may be repeated")
	flag.Var(&otherFleets, "fleet",
		"for the admitted suite, three such servers on one Redis, as `NAME,ADDRESS,ADDRESS,ADDRESS`; may be repeated")
	flag.Parse()
	logging.Disable()
	defer func() {
		if cause := recover(); cause != nil {
			failure, expected := cause.(failure)
			if !expected {
				panic(cause)
			}
			fmt.Fprintln(os.Stderr, "bench:", failure)
			os.Exit(1)
		}
	}()
	if addr := os.Getenv(floorVariable); addr != "" {
		check(serveFloor(addr))
	}
	names := strings.Split(*only, ",")
	if *only == "all" {
		names = slices.Sorted(maps.Keys(suites))
	}
	for _, name := range names {
		if suites[name] == nil || *rounds < 1 {
			check(fmt.Errorf("cannot run suite %q for %d rounds; see -help", name, *rounds))
		}
	}
	for _, name := range names {
		runSuite(suites[name])
	}
}

func runSuite(suite func(*lab)) {
	l := &lab{testenv.Standalone{OnFailure: check}}
	defer l.Close()
	suite(l)
}

// A failure ends the benchmark. It travels as a panic, so that the processes
// started on the way are stopped.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
