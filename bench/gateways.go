package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// wrkScript gives each request one of USERS users, and prints exact figures.
const wrkScript = `
local requests = {}
function init()
  for i = 1, USERS do requests[i] = wrk.format(nil, nil, {["x-user"] = tostring(i)}) end
end
function request() return requests[math.random(#requests)] end
function done(summary, latency)
  local e = summary.errors
  print(string.format("rate=%f p50=%d p99=%d errors=%d", summary.requests / summary.duration * 1e6,
    latency:percentile(50), latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end`

func (l *lab) wrkRow(name, url string, users int) *row {
	script := testenv.WriteFile(l, l.TempDir(), "users.lua", strings.ReplaceAll(wrkScript, "USERS", fmt.Sprint(users)))
	return &row{name: name, run: func() sample {
		seconds := fmt.Sprint(int(max(*duration, time.Second).Seconds()))
		output := string(must(exec.Command("wrk", "-t1", "-c32", "-d", seconds, "-s", script, url).Output()))
		if !strings.Contains(output, "errors=0") {
			check(fmt.Errorf("%s: requests failed:\n%s", name, output))
		}
		return sample{
			perSecond: sumOf(`rate=(\S+)`, output),
			p50:       sumOf(`p50=(\d+)`, output),
			p99:       sumOf(`p99=(\d+)`, output),
		}
	}}
}

func throughEnvoy(l *lab) {
	weir, _ := l.weirOnRedis()
	upstream := testenv.StartUpstream(l)
	through := func(name string, limiter *target, domain string) *row {
		return l.wrkRow(name, l.envoy(limiter, domain, upstream), busyCount)
	}
	rows := []*row{through("no limiter", nil, fixedDomain)}
	for _, peer := range others {
		rows = append(rows, through(peer.name, peer, fixedDomain))
	}
	rows = append(rows,
		through("Weir, exact", weir, slidingDomain),
		through("Weir, lease", l.leasedOnRedis(), slidingDomain),
		baseline(through("Weir on memory", l.weir(""), slidingDomain)))
	compare("Through Envoy, 1 limit, 100 clients, 32 connections", rows, perSecond, p50, p99)
}

// throughKong compares the plugin with Kong's bundled one, on routes of one Kong.
func throughKong(l *lab) {
	if os.Getenv("KONG_BIN") == "" {
		fmt.Println("\nKong is not measured, because KONG_BIN is not set.")
		return
	}
	r := testenv.StartRedis(l)
	config := strings.NewReplacer("UPSTREAM", testenv.StartUpstream(l), "REDIS_PORT", testenv.Port(r.Addr)).
		Replace(testenv.ReadFile(l, testenv.Root("bench", "config", "kong.yaml")))
	kong := testenv.StartKong(l, testenv.KongOptions{
		Plugin:  testenv.Root("bin", "kong-plugin"),
		Config:  config,
		Workers: 1,
	})
	for _, limits := range []string{"1", "3"} {
		const many = 10_000
		compare("Through Kong, "+limits+" limit(s), 10,000 clients, 32 connections", []*row{
			baseline(l.wrkRow("bundled rate-limiting", kong.URL+"/bundled"+limits, many)),
			l.wrkRow("Weir", kong.URL+"/weir"+limits, many),
			l.wrkRow("Weir, by route and service", kong.URL+"/site"+limits, many),
			l.wrkRow("Weir, reading five attributes", kong.URL+"/full"+limits, many),
			l.wrkRow("no plugin", kong.URL+"/none", many),
		}, perSecond, p50, p99)
		compare("Through Kong, "+limits+" limit(s), 100 clients, 32 connections", []*row{
			baseline(l.wrkRow("bundled rate-limiting, sync_rate: 1", kong.URL+"/synced"+limits, busyCount)),
			l.wrkRow("Weir, lease", kong.URL+"/leased"+limits, busyCount),
			l.wrkRow("Weir, exact", kong.URL+"/weir"+limits, busyCount),
		}, perSecond, p50, p99)
	}
}
