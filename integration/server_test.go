package integration

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	reflectionv1 "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

const fivePerUser = "{domain: api, rules: [{name: plan, limits: 5/hour}]}"

func grpcHealth(t *testing.T, conn *grpc.ClientConn, service string) string {
	answer, err := healthv1.NewHealthClient(conn).Check(t.Context(), &healthv1.HealthCheckRequest{Service: service})
	testenv.Must(t, err)
	return answer.GetStatus().String()
}

func TestCommandLine(t *testing.T) {
	bad := tempFile(t, "domain: api\nrules:\n- name: a\n  limts: [1/s]\ndefault_tier: gold\n")
	cluster := testenv.StartRedis(t, "--cluster-enabled", "yes", "--cluster-port", testenv.Port(testenv.FreeAddr(t)))
	for _, c := range []struct {
		args string
		code int
		want []string
	}{
		{"--help", 0, []string{"curl", "--redis URL", "WEIR_"}},
		{"--version", 0, []string{"envoy-rls 0."}},
		{"", 2, []string{"no configuration"}},
		{"--config " + bad, 1, []string{bad + `:4: unknown key "limts"`, bad + ":5: default_tier"}},
		{"--config " + example("policy.yaml") + " --redis redis://:hunter2@a,b", 1, []string{"redis+cluster://"}},
		{"--config " + example("policy.yaml") + " --redis " + cluster.URL(), 1, []string{"use redis+cluster://"}},
		{"--config " + example("policy.yaml") + " --grpc-addr " + cluster.Addr, 1, []string{"gRPC listener", "in use"}},
	} {
		p := testenv.Start(t, nil, binary(t, "envoy-rls"), strings.Fields(c.args)...)
		testenv.Equal(t, "exit code of "+c.args, p.Wait(t), c.code)
		testenv.Contains(t, p.String(), c.want...)
		testenv.Omits(t, p.String(), "hunter2")
	}
}

func TestEndpoints(t *testing.T) {
	s := startServer(t, "--config", tempFile(t, fivePerUser))
	conn := s.dial(t, nil)
	for _, path := range []string{"/healthcheck", "/readyz"} {
		testenv.Equal(t, path, s.get(t, path).body, "OK")
	}
	for _, service := range []string{"", "ratelimit", "envoy.service.ratelimit.v3.RateLimitService"} {
		testenv.Equal(t, "health of "+service, grpcHealth(t, conn, service), "SERVING")
	}

	stream, err := reflectionv1.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context())
	testenv.Must(t, err)
	testenv.Must(t, stream.Send(&reflectionv1.ServerReflectionRequest{
		MessageRequest: &reflectionv1.ServerReflectionRequest_FileContainingSymbol{
			FileContainingSymbol: "envoy.service.ratelimit.v3.RateLimitService",
		},
	}))
	described, err := stream.Recv()
	testenv.Must(t, err)
	testenv.Contains(t, fmt.Sprintf("%s", described.GetFileDescriptorResponse().GetFileDescriptorProto()),
		"ShouldRateLimit")

	for _, request := range []*rlsv3.RateLimitRequest{{}, {Domain: "api"}} {
		_, err := rlsv3.NewRateLimitServiceClient(conn).ShouldRateLimit(t.Context(), request)
		testenv.Equal(t, "code", status.Code(err), codes.InvalidArgument)
	}
	testenv.Equal(t, "calls with a huge value allowed", passes(t, conn, 1, "path=/"+strings.Repeat("x", 8<<20)), 0)
	_, err = ask(conn, "path=/"+strings.Repeat("x", 17<<20))
	testenv.Equal(t, "code", status.Code(err), codes.ResourceExhausted)
	testenv.Equal(t, "allowed", passes(t, conn, 7, "user=alice"), 5)
}

func TestTwoServersAdmitExactlyTheLimit(t *testing.T) {
	redis := testenv.StartRedis(t)
	config := tempFile(t,
		"{domain: api, rules: [{name: plan, limits: 500/hour}, "+
			"{name: shared, by: [], limits: {rate: 1/day, burst: 600}}]}")
	var conns [2]*grpc.ClientConn
	for i := range conns {
		conns[i] = startProgram(t, released(t, "envoy-rls"), "--config", config, "--redis", redis.URL(),
			patient).dial(t, nil)
	}
	var allowed atomic.Int64
	var callers sync.WaitGroup
	start := make(chan struct{})
	// Under the race detector, each caller takes hundreds of kilobytes.
	for i := range 2000 {
		callers.Go(func() {
			<-start
			allowed.Add(int64(passes(t, conns[i%2], 20, "user=alice")))
		})
	}
	close(start)
	callers.Wait()
	testenv.Equal(t, "allowed", allowed.Load(), 500)
	testenv.Equal(t, "left of the shared limit", passes(t, conns[0], 120, "user=bob"), 100)
}

func TestStalledServerDoesNotBlameRedis(t *testing.T) {
	s := startServer(t, "--config", tempFile(t, "{domain: api, rules: [{name: a, limits: 1m/s}]}"),
		"--redis", testenv.StartRedis(t).URL(), "--redis-timeout=1s")
	conn := s.dial(t, nil)
	stop := keepsCalling(t, conn)
	for range 3 {
		passes(t, conn, 20, "user=alice")
		s.Signal(syscall.SIGSTOP)
		time.Sleep(1200 * time.Millisecond)
		s.Signal(syscall.SIGCONT)
	}
	stop()
	testenv.Omits(t, s.get(t, "/metrics").body+s.String(), "weir_degraded_total{", "is down")
}

func TestOutageAsAnOperatorSeesIt(t *testing.T) {
	redis := testenv.StartRedis(t, "--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")
	s := startServer(t, "--redis", redis.URL(), patient,
		"--config", tempFile(t, `{domain: api, rules: [{name: plan, limits: {quota: 5/year}},
		{name: payments, match: {path: /pay}, limits: 9/s, on_store_failure: error}]}`))
	s.AwaitLog(t, "Redis may evict quotas")
	conn := s.dial(t, nil)
	keepsCalling(t, conn)

	redis.Kill()
	testenv.Equal(t, "allowed", passes(t, conn, 7, "user=alice"), 5)
	answer, err := ask(conn, "user=bob")
	testenv.Must(t, err)
	testenv.Equal(t, "mark", answer.GetDynamicMetadata().GetFields()["fallback"].GetStringValue(), "local")
	_, err = ask(conn, "user=bob path=/pay")
	testenv.Equal(t, "code", status.Code(err), codes.Unavailable)
	s.awaitMetric(t, `weir_redis_up{addr="`+redis.Addr+`"} 0`)
	testenv.Equal(t, "readiness", s.get(t, "/readyz").status, http.StatusOK)

	redis.Restart(t)
	s.AwaitLog(t, "Redis is back")
	testenv.Equal(t, "lines about the outage", strings.Count(s.String(), "Redis is down"), 1)
	testenv.Omits(t, s.String(), "redis: ")
}

func TestReloadKeepsCountsAndFailsNoCall(t *testing.T) {
	path := tempFile(t, fivePerUser)
	s := startServer(t, "--config", path)
	conn := s.dial(t, nil)
	keepsCalling(t, conn)
	testenv.Equal(t, "allowed", passes(t, conn, 7, "user=alice"), 5)

	testenv.Must(t, os.WriteFile(path, []byte("domain: api\nrules: [{nam"), 0o644))
	s.awaitMetric(t, "weir_config_stale 1")
	s.AwaitLog(t, path+":2")
	testenv.Equal(t, "allowed by the last good rules", passes(t, conn, 7, "user=bob"), 5)

	testenv.Must(t, os.WriteFile(path, []byte(strings.Replace(fivePerUser, "5/", "8/", 1)), 0o644))
	s.awaitMetric(t, `weir_config_reloads_total{result="success"} 2`)
	testenv.Equal(t, "allowed after raising the limit", passes(t, conn, 7, "user=alice"), 3)
	s.Signal(syscall.SIGHUP)
	s.awaitMetric(t, `weir_config_reloads_total{result="success"} 3`)
}

func TestSIGTERMDrains(t *testing.T) {
	s := startServer(t, "--drain-delay=1h",
		"--config",
		tempFile(t, "{domain: api, rules: [{name: a, match: {user: slow}, limits: {rate: 1/hour, max_delay: 2h}}]}"))
	conn := s.dial(t, nil)
	s.Signal(syscall.SIGTERM)
	s.Await(t, "readiness to fail", func() bool { return s.get(t, "/readyz").status == http.StatusServiceUnavailable })
	testenv.Equal(t, "health", grpcHealth(t, conn, "ratelimit"), "NOT_SERVING")

	var held sync.WaitGroup
	held.Go(func() { testenv.Equal(t, "allowed", passes(t, conn, 2, "user=slow"), 2) })
	s.awaitMetric(t, "weir_held_requests 1")
	s.Signal(os.Interrupt) // It cuts the delay short, and the held call is answered.
	held.Wait()
	testenv.Equal(t, "exit code", s.Wait(t), 0)

	s = startServer(t, "--drain-delay=10ms", "--config", example("policy.yaml"))
	s.Signal(syscall.SIGTERM)
	testenv.Equal(t, "exit code", s.Wait(t), 0)
}

func TestConnectionsAreRecycled(t *testing.T) {
	conn := startServer(t, "--config", tempFile(t, fivePerUser), "--max-connection-age=200ms").dial(t, nil)
	passes(t, conn, 1, "user=alice")
	testenv.Eventually(t, "the server to end the connection", func() bool {
		return conn.GetState() != connectivity.Ready
	})
	testenv.Equal(t, "allowed", passes(t, conn, 7, "user=alice"), 4)
}
