package integration

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	cachev3 "github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	resourcev3 "github.com/envoyproxy/go-control-plane/pkg/resource/v3"
	serverv3 "github.com/envoyproxy/go-control-plane/pkg/server/v3"
	configv3 "github.com/envoyproxy/go-control-plane/ratelimit/config/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/weir-limiter/weir/internal/base/certs"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// startAsRatelimit runs the server as that image's command, on loopback, with
// no arguments.
func startAsRatelimit(t *testing.T, env string) *server {
	t.Helper()
	s := newServer(t)
	program := filepath.Join(t.TempDir(), "ratelimit")
	testenv.Must(t, os.Symlink(binary(t, "envoy-rls"), program))
	s.Process = testenv.Start(t, strings.Fields(env+" HOST=127.0.0.1 GRPC_HOST=127.0.0.1 DEBUG_HOST=127.0.0.1"+
		" PORT="+testenv.Port(s.http)+" GRPC_PORT="+testenv.Port(s.grpc)+" DEBUG_PORT="+testenv.Port(s.admin)), program)
	s.AwaitListener(t, "tcp", s.http)
	return s
}

// mountConfigMap updates a directory as the kubelet does.
func mountConfigMap(t *testing.T, dir, version, text string) {
	testenv.WriteFile(t, dir, filepath.Join(".."+version, "config.yaml"), text)
	testenv.Must(t, os.Symlink(".."+version, filepath.Join(dir, "..data_tmp")))
	testenv.Must(t, os.Rename(filepath.Join(dir, "..data_tmp"), filepath.Join(dir, "..data")))
	_ = os.Symlink("..data/config.yaml", filepath.Join(dir, "config.yaml")) // It exists after the first time.
}

func TestIstioSampleEnvironment(t *testing.T) {
	testenv.AvoidMidnight()
	const config = "{domain: api, descriptors: [{key: PATH, value: /productpage, rate_limit: {unit: day, " +
		"requests_per_unit: %d}}]}"
	root := t.TempDir()
	redis := testenv.StartRedis(t)
	mount := filepath.Join(root, "ratelimit", "config")
	mountConfigMap(t, mount, "v1", fmt.Sprintf(config, 2))
	redis.Kill()
	s := startAsRatelimit(t,
		"LOG_LEVEL=debug REDIS_SOCKET_TYPE=tcp REDIS_URL="+redis.Addr+" USE_STATSD=false RUNTIME_ROOT="+root+
			" RUNTIME_SUBDIRECTORY=ratelimit RUNTIME_WATCH_ROOT=false RUNTIME_IGNOREDOTFILES=true "+
			"CACHE_KEY_PREFIX=istio_")
	conn := s.dial(t, nil)
	testenv.Equal(t, "health before Redis", s.get(t, "/healthcheck").status, http.StatusInternalServerError)
	_, err := ask(conn, "PATH=/productpage")
	testenv.Equal(t, "code before Redis", status.Code(err), codes.Unavailable)

	redis.Restart(t)
	s.Await(t, "health", func() bool { return grpcHealth(t, conn, "ratelimit") == "SERVING" })
	testenv.Equal(t, "allowed", passes(t, conn, 4, "PATH=/productpage"), 2)
	testenv.Contains(t, fmt.Sprint(redis.Keys(t)), "[istio_")
	testenv.Equal(t, "/rlconfig", send(t, "GET http://"+s.admin+"/rlconfig").body,
		"api.PATH_/productpage: unit=DAY requests_per_unit=2, shadow_mode: false, quota_mode: false\n")
	testenv.ExpectLines(t, send(t, "GET http://"+s.admin+"/stats").body,
		"ratelimit.service.rate_limit.api.PATH_/productpage.over_limit: 2",
		"ratelimit.service.call.should_rate_limit.redis_error: 1")

	mountConfigMap(t, mount, "v2", fmt.Sprintf(config, 7))
	s.awaitMetric(t, `weir_config_reloads_total{result="success"} 2`)
	testenv.Equal(t, "allowed, with the denials counted", passes(t, conn, 5, "PATH=/productpage"), 3)
}

// A controlPlane is a go-control-plane server that demands TLS 1.3 and a client
// certificate, as Envoy Gateway's does.
type controlPlane struct {
	cachev3.SnapshotCache
	requests testenv.Log
}

func (c *controlPlane) serve(t *testing.T, addr string, files certs.Files) (stop func()) {
	config, err := files.Client()
	testenv.Must(t, err)
	config.ClientCAs = config.RootCAs
	config.ClientAuth = tls.RequireAndVerifyClientCert
	config.MinVersion = tls.VersionTLS13
	server := grpc.NewServer(grpc.Creds(credentials.NewTLS(config)))
	discoveryv3.RegisterAggregatedDiscoveryServiceServer(server,
		serverv3.NewServer(context.Background(), c, serverv3.CallbackFuncs{
			StreamRequestFunc: func(_ int64, r *discoveryv3.DiscoveryRequest) error {
				fmt.Fprintf(&c.requests, "version %q error %q\n", r.GetVersionInfo(), r.GetErrorDetail().GetMessage())
				return nil
			},
		}))
	listener, err := net.Listen("tcp", addr)
	testenv.Must(t, err)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return server.Stop
}

func (c *controlPlane) push(t *testing.T, version string, unit configv3.RateLimitUnit, limit uint32, reply string) {
	t.Helper()
	perUser := &configv3.RateLimitDescriptor{
		Key:       "user",
		RateLimit: &configv3.RateLimitPolicy{Unit: unit, RequestsPerUnit: limit},
	}
	config := &configv3.RateLimitConfig{
		Name:   "listener",
		Domain: "api",
		Descriptors: []*configv3.RateLimitDescriptor{
			{Key: "route", Value: "null", Descriptors: []*configv3.RateLimitDescriptor{perUser}},
		},
	}
	snapshot, err := cachev3.NewSnapshot(version, map[string][]types.Resource{resourcev3.RateLimitConfigType: {config}})
	testenv.Must(t, err)
	testenv.Must(t, c.SetSnapshot(t.Context(), "envoy-ratelimit", snapshot))
	testenv.Eventually(t, reply, func() bool { return strings.Contains(c.requests.String(), reply) })
}

func clientCredentials(t *testing.T, files certs.Files) credentials.TransportCredentials {
	config, err := files.Client()
	testenv.Must(t, err)
	return credentials.NewTLS(config)
}

func TestEnvoyGatewayEnvironment(t *testing.T) {
	testenv.AvoidMidnight()
	ca := testenv.NewCA(t)
	xdsAddr := testenv.FreeAddr(t)
	metricsAddr := testenv.FreeAddr(t)
	own := ca.Issue(t, t.TempDir(), "envoy-ratelimit")
	gateway := ca.Issue(t, t.TempDir(), "envoy-gateway")
	mapper := tempFile(t,
		`mappings: [{match: "ratelimit.service.rate_limit.*.*.*.over_limit", `+
			`name: ratelimit_service_rate_limit_over_limit, labels: {domain: $1, key1: $2, key2: $3}}]`)
	s := startAsRatelimit(t,
		"RUNTIME_ROOT=/data RUNTIME_SUBDIRECTORY=ratelimit RUNTIME_IGNOREDOTFILES=true RUNTIME_WATCH_ROOT=false "+
			"LOG_LEVEL=info USE_STATSD=false"+
			" CONFIG_TYPE=GRPC_XDS_SOTW CONFIG_GRPC_XDS_SERVER_URL="+xdsAddr+
			" CONFIG_GRPC_XDS_NODE_ID=envoy-ratelimit FORCE_START_WITHOUT_INITIAL_CONFIG=true"+
			" CONFIG_GRPC_XDS_SERVER_USE_TLS=true CONFIG_GRPC_XDS_CLIENT_TLS_CERT="+own.Cert+
			" CONFIG_GRPC_XDS_CLIENT_TLS_KEY="+own.Key+" CONFIG_GRPC_XDS_SERVER_TLS_CACERT="+own.CA+
			" GRPC_SERVER_USE_TLS=true GRPC_SERVER_TLS_CERT="+own.Cert+" GRPC_SERVER_TLS_KEY="+own.Key+
			" GRPC_SERVER_TLS_CA_CERT="+own.CA+
			" REDIS_SOCKET_TYPE=tcp REDIS_URL="+testenv.StartRedis(t).Addr+" USE_PROMETHEUS=true PROMETHEUS_ADDR="+
			metricsAddr+" PROMETHEUS_MAPPER_YAML="+mapper)
	conn := s.dial(t, clientCredentials(t, certs.Files{CA: own.CA}))
	s.Await(t, "health with no configuration", func() bool { return s.get(t, "/healthcheck").body == "OK" })
	_, err := ask(conn, "route=null user=a")
	testenv.Equal(t, "code with no configuration", status.Code(err), codes.Unavailable)
	s.AwaitLog(t, "GRPC_SERVER_TLS_CA_CERT has no effect")

	plane := &controlPlane{SnapshotCache: cachev3.NewSnapshotCache(false, cachev3.IDHash{}, nil)}
	stop := plane.serve(t, xdsAddr, gateway)
	plane.push(t, "1", configv3.RateLimitUnit_DAY, 2, `version "1" error ""`)
	testenv.Equal(t, "allowed", passes(t, conn, 5, "route=null user=a"), 2)
	testenv.ExpectLines(t, send(t, "GET http://"+metricsAddr+"/metrics").body,
		`ratelimit_service_rate_limit_over_limit{domain="api",key1="route_null",key2="user"} 3`)

	plane.push(t, "2", configv3.RateLimitUnit_UNKNOWN, 9, `version "1" error "xds/listener:`)
	stop()
	testenv.Equal(t, "allowed by the last good rules", passes(t, conn, 5, "route=null user=b"), 2)
	plane.serve(t, xdsAddr, gateway)
	plane.push(t, "3", configv3.RateLimitUnit_DAY, 4, `version "3" error ""`)
	testenv.Equal(t, "allowed after reconnecting", passes(t, conn, 5, "route=null user=c"), 4)
}

func TestMutualTLSAndRotation(t *testing.T) {
	first := testenv.NewCA(t)
	second := testenv.NewCA(t)
	dir := t.TempDir()
	files := first.Issue(t, dir, "weir")
	s := startServer(t, "--config", example("policy.yaml"), "--tls-cert", files.Cert, "--tls-key", files.Key,
		"--tls-client-ca", files.CA, "--tls-client-name", "envoy")
	works := func(client certs.Files) bool {
		_, err := ask(s.dial(t, clientCredentials(t, client)), "user=a")
		return err == nil
	}
	old := first.Issue(t, t.TempDir(), "envoy")
	rotated := second.Issue(t, t.TempDir(), "envoy")
	testenv.Equal(t, "the right client", works(old), true)
	testenv.Equal(t, "another name", works(first.Issue(t, t.TempDir(), "intruder")), false)
	testenv.Equal(t, "no certificate", works(certs.Files{CA: old.CA}), false)

	testenv.WriteFile(t, dir, "tls.key", "half written")
	testenv.Equal(t, "during a rotation", works(old), true)
	second.Issue(t, dir, "weir")
	testenv.Equal(t, "the new authority", works(rotated), true)
	testenv.Equal(t, "the old authority", works(old), false)
}

func TestTracingAndStatsD(t *testing.T) {
	var spans testenv.Log
	collector := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(&spans, r.Body)
	}))
	defer collector.Close()
	statsd, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	defer statsd.Close()
	root := t.TempDir()
	testenv.WriteFile(t, root, "config/limits",
		"{domain: api, descriptors: [{key: user, rate_limit: {unit: day, requests_per_unit: 9}}]}")
	s := startAsRatelimit(t, "RUNTIME_ROOT="+root+" REDIS_SOCKET_TYPE=tcp REDIS_URL="+testenv.StartRedis(t).Addr+
		" TRACING_ENABLED=true TRACING_SAMPLING_RATE=0 OTEL_EXPORTER_OTLP_ENDPOINT="+collector.URL+
		" STATSD_HOST=127.0.0.1 STATSD_PORT="+testenv.Port(statsd.Addr().String())+" STATS_FLUSH_INTERVAL=1h")
	const traceID = "sixteen-byte-id!"
	_, err = askIn(metadata.AppendToOutgoingContext(t.Context(), "traceparent",
		fmt.Sprintf("00-%x-0102030405060708-01", traceID)), s.dial(t, nil), "user=private")
	testenv.Must(t, err)
	s.Signal(os.Interrupt) // Both are flushed on the way out.
	s.Wait(t)

	testenv.Contains(t, spans.String(), traceID, "ShouldRateLimit", "RateLimit")
	testenv.Omits(t, spans.String(), "private")
	conn, err := statsd.Accept()
	testenv.Must(t, err)
	defer conn.Close()
	lines, err := io.ReadAll(conn)
	testenv.Must(t, err)
	testenv.ExpectLines(t, string(lines), "ratelimit.service.rate_limit.api.user.total_hits:1|c")
}
