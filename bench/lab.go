package main

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"strings"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"

	"github.com/weir-limiter/weir/internal/base/gctuning"
	"github.com/weir-limiter/weir/internal/base/listen"
	"github.com/weir-limiter/weir/internal/testing/storetest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// A lab starts processes with the tests' helpers, and stops them on Close.
type lab struct{ testenv.Standalone }

// The domains of Weir's configuration. Other servers need only the first.
const (
	fixedDomain         = "bench"
	slidingDomain       = "sliding"
	bucketDomain        = "bucket"
	policyDomain        = "api"
	slidingPolicyDomain = "api-sliding"
	reportedDomain      = "api-reported"
	// Only this one keeps the example's lease on its ceiling.
	shippedDomain = "api-shipped"
)

// configDir writes the descriptor file once for each algorithm, and the example
// policy with and without bursts. The policy's counts get five more zeros, so
// that it does all its work and denies nothing.
func (l *lab) configDir() string {
	dir := l.TempDir()
	write := func(domain, text, more string) {
		testenv.WriteFile(l, dir, domain+".yaml",
			regexp.MustCompile(`(?m)^domain: .*`).ReplaceAllString(text, "domain: "+domain+"\n"+more))
	}
	descriptors := testenv.ReadFile(l, testenv.Root("bench", "config", "descriptors.yaml"))
	write(fixedDomain, descriptors, "")
	write(slidingDomain, descriptors, "algorithm: sliding_window")
	write(bucketDomain, descriptors, "algorithm: token_bucket")
	// Each algorithm's name is a domain too, with only the flood's limit.
	for _, a := range storetest.Rates {
		write(a.String(), "domain: \ndescriptors: [{key: abuser, rate_limit: {unit: hour, requests_per_unit: 5}}]",
			"on_store_failure: local\nalgorithm: "+a.String())
	}
	policy := testenv.ReadFile(l, testenv.Root("examples", "policy.yaml"))
	policy = regexp.MustCompile(`(\d0)(/\w+|\})`).ReplaceAllString(policy, "${1}00000$2")
	// Only logins meet a log, and none can be that long.
	policy = regexp.MustCompile(`00000(/\w+, algorithm: sliding_log)`).ReplaceAllString(policy, "$1")
	write(shippedDomain, policy, "")
	policy = regexp.MustCompile(`(?m)^ *lease:.*\n`).ReplaceAllString(policy, "")
	write(policyDomain, policy, "")
	write(slidingPolicyDomain, regexp.MustCompile(`, burst: \d+`).ReplaceAllString(policy, ""), "")
	write(reportedDomain, regexp.MustCompile(`(quota: \d+)/day`).ReplaceAllString(policy, "$1/year, report: true"), "")
	return dir
}

// weir starts the built server with default settings. With no Redis, it counts in memory.
func (l *lab) weir(url string, servers ...*testenv.Redis) *target {
	return l.weirWithLease("0", url, servers...)
}

// benchLease is the lease of every row that has one.
const benchLease = "1s"

func (l *lab) weirWithLease(lease, url string, servers ...*testenv.Redis) *target {
	t := &target{name: "Weir", addr: testenv.FreeAddr(l)}
	httpAddr, adminAddr := testenv.FreeAddr(l), testenv.FreeAddr(l)
	p := testenv.Start(l, nil, testenv.Root("bin", "envoy-rls"),
		"--config", l.configDir(), "--redis", url, "--grpc-addr", t.addr, "--http-addr", httpAddr,
		"--admin-addr", adminAddr, "--lease", lease)
	p.AwaitListener(l, "tcp", httpAddr)
	t.pid = p.PID()
	t.adminAddr = adminAddr
	t.metricsURL = "http://" + httpAddr + "/metrics"
	for _, r := range servers {
		t.redisPIDs = append(t.redisPIDs, r.PID())
	}
	fmt.Fprintf(os.Stderr, "To profile: go tool pprof http://%s/debug/pprof/profile\n", adminAddr)
	return t
}

func (l *lab) weirOnRedis() (*target, *testenv.Redis) {
	r := testenv.StartRedis(l)
	return l.weir(r.URL(), r), r
}

func (l *lab) leasedOnRedis() *target {
	r := testenv.StartRedis(l)
	return l.weirWithLease(benchLease, r.URL(), r)
}

// floor starts this program again, as serveFloor.
func (l *lab) floor() *target {
	t := &target{name: "grpc-go doing nothing", addr: testenv.FreeAddr(l)}
	p := testenv.Start(l, []string{floorVariable + "=" + t.addr}, must(os.Executable()))
	p.AwaitListener(l, "tcp", t.addr)
	t.pid = p.PID()
	return t
}

const floorVariable = "BENCH_FLOOR_ADDR"

// serveFloor is a tuned grpc-go server that allows everything unseen: the least
// that any Go limiter on that library could cost.
func serveFloor(addr string) error {
	gctuning.SetFloor()
	server := grpc.NewServer(grpc.NumStreamWorkers(256), grpc.StaticStreamWindowSize(1<<20),
		grpc.StaticConnWindowSize(1<<20))
	rlsv3.RegisterRateLimitServiceServer(server, idleService{})
	listener, err := listen.On(addr)
	if err != nil {
		return err
	}
	return server.Serve(listener)
}

type idleService struct{}

func (idleService) ShouldRateLimit(context.Context, *rlsv3.RateLimitRequest) (*rlsv3.RateLimitResponse, error) {
	return &rlsv3.RateLimitResponse{OverallCode: rlsv3.RateLimitResponse_OK}, nil
}

// envoy starts a gateway to upstream that first asks limiter, if there is one,
// about the request's x-user header. It fails closed, so that a missed call shows.
func (l *lab) envoy(limiter *target, domain, upstream string) (url string) {
	addr := testenv.FreeAddr(l)
	config := testenv.ReadFile(l, testenv.Root("bench", "config", "envoy.yaml"))
	enabled := "0"
	limiterPort := "1"
	if limiter != nil {
		enabled = "100"
		limiterPort = testenv.Port(limiter.addr)
	}
	config = strings.NewReplacer("LISTEN_PORT", testenv.Port(addr), "LIMITER_PORT", limiterPort,
		"UPSTREAM_PORT", testenv.Port(upstream),
		"DOMAIN", domain, "ENABLED", enabled).Replace(config)
	testenv.StartEnvoy(l, config, addr)
	return "http://" + addr
}
