package integration

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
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
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/weir-limiter/weir/internal/base/certs"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// Each file in testdata/deployments has all that one project gives envoyproxy/ratelimit.
func deployment(t *testing.T, name string) string {
	return testenv.ReadFile(t, testenv.Root("integration", "testdata", "deployments", name+".yaml"))
}

func TestUnderIstio(t *testing.T) {
	testenv.AvoidMidnight()
	redis := testenv.StartRedis(t)
	redis.Kill()
	p := startPod(t, deployment(t, "istio"), cluster{addrs: map[string]string{"redis:6379": redis.Addr}})
	conn := p.dial(t, nil)
	testenv.Equal(t, "health before Redis", p.get(t, "/healthcheck").status, http.StatusInternalServerError)
	_, err := ask(conn, "PATH=/productpage")
	testenv.Equal(t, "code before Redis", status.Code(err), codes.Unavailable)

	redis.Restart(t)
	p.Await(t, "health", func() bool { return grpcHealth(t, conn, "ratelimit") == "SERVING" })
	testenv.Equal(t, "allowed", passes(t, conn, 4, "PATH=/productpage"), 2)
	testenv.Equal(t, "/rlconfig", send(t, "GET http://"+p.ports["6070"]+"/rlconfig").body,
		"api.PATH_/productpage: unit=DAY requests_per_unit=2, shadow_mode: false, quota_mode: false\n")
	testenv.ExpectLines(t, send(t, "GET http://"+p.ports["6070"]+"/stats").body,
		"ratelimit.service.rate_limit.api.PATH_/productpage.over_limit: 2",
		"ratelimit.service.call.should_rate_limit.redis_error: 1")
	testenv.Omits(t, p.String(), "has no effect")

	p.project(t, "/data/ratelimit/config", files{"config.yaml": "{domain: api, descriptors: [" +
		"{key: PATH, value: /productpage, rate_limit: {unit: day, requests_per_unit: 7}}]}"})
	p.awaitMetric(t, `weir_config_reloads_total{result="success"} 2`)
	testenv.Equal(t, "allowed, with the denials counted", passes(t, conn, 5, "PATH=/productpage"), 3)
}

func TestUnderContour(t *testing.T) {
	testenv.AvoidMidnight()
	redis := testenv.StartRedis(t)
	p := startPod(t, deployment(t, "contour"), cluster{addrs: map[string]string{"localhost:6379": redis.Addr}})
	testenv.Equal(t, "probes", p.awaitProbes(t), 1)
	testenv.Equal(t, "the Service's port", p.ports["8081"], p.grpc)
	testenv.Equal(t, "allowed", passes(t, p.dial(t, nil), 5, "remote_address=192.0.2.1"), 3)
	testenv.Omits(t, p.String(), "has no effect")
}

// A controlPlane is a go-control-plane server for one node.
type controlPlane struct {
	cachev3.SnapshotCache
	node     string
	requests testenv.Log
}

func newControlPlane(node string) *controlPlane {
	return &controlPlane{SnapshotCache: cachev3.NewSnapshotCache(false, cachev3.IDHash{}, nil), node: node}
}

// mutualTLS demands TLS 1.3 and a client certificate, as Envoy Gateway does.
func mutualTLS(t *testing.T, own certs.Files) credentials.TransportCredentials {
	config, err := own.Client()
	testenv.Must(t, err)
	config.ClientCAs = config.RootCAs
	config.ClientAuth = tls.RequireAndVerifyClientCert
	config.MinVersion = tls.VersionTLS13
	return credentials.NewTLS(config)
}

func (c *controlPlane) serve(t *testing.T, addr string, creds credentials.TransportCredentials) (stop func()) {
	server := grpc.NewServer(grpc.Creds(creds))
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

func perUser(unit configv3.RateLimitUnit, limit uint32) *configv3.RateLimitDescriptor {
	user := &configv3.RateLimitDescriptor{
		Key:       "user",
		RateLimit: &configv3.RateLimitPolicy{Unit: unit, RequestsPerUnit: limit},
	}
	return &configv3.RateLimitDescriptor{
		Key:         "route",
		Value:       "null",
		Descriptors: []*configv3.RateLimitDescriptor{user},
	}
}

// push waits for the server's reply.
func (c *controlPlane) push(t *testing.T, version string, d *configv3.RateLimitDescriptor, reply string) {
	t.Helper()
	config := &configv3.RateLimitConfig{
		Name:        "listener",
		Domain:      "api",
		Descriptors: []*configv3.RateLimitDescriptor{d},
	}
	snapshot, err := cachev3.NewSnapshot(version, map[string][]types.Resource{resourcev3.RateLimitConfigType: {config}})
	testenv.Must(t, err)
	testenv.Must(t, c.SetSnapshot(t.Context(), c.node, snapshot))
	testenv.Eventually(t, reply, func() bool { return strings.Contains(c.requests.String(), reply) })
}

func TestUnderEnvoyGateway(t *testing.T) {
	testenv.AvoidMidnight()
	ca := testenv.NewCA(t)
	own := ca.Issue(t, t.TempDir(), "envoy-ratelimit")
	gateway := ca.Issue(t, t.TempDir(), "envoy-gateway")
	xdsAddr := testenv.FreeAddr(t)
	metricsAddr := testenv.FreeAddr(t)
	around := cluster{
		secrets: map[string]files{"certs": {
			"tls.crt": testenv.ReadFile(t, own.Cert),
			"tls.key": testenv.ReadFile(t, own.Key),
			"ca.crt":  testenv.ReadFile(t, own.CA),
		}},
		addrs: map[string]string{
			"envoy-gateway:18001": xdsAddr,
			"redis:6379":          testenv.StartRedis(t).Addr,
			":19001":              metricsAddr,
		},
	}
	p := startPod(t, deployment(t, "envoy-gateway"), around)
	conn := p.dial(t, clientCredentials(t, certs.Files{CA: own.CA}))
	testenv.Equal(t, "probes, with no configuration", p.awaitProbes(t), 3)
	_, err := ask(conn, "route=null user=a")
	testenv.Equal(t, "code with no configuration", status.Code(err), codes.Unavailable)
	testenv.Equal(t, "variables with no effect", fmt.Sprint(firstGroups(`(\w+) has no effect`, p.String())),
		"[GRPC_SERVER_TLS_CA_CERT]")

	plane := newControlPlane("envoy-ratelimit")
	stop := plane.serve(t, xdsAddr, mutualTLS(t, gateway))
	plane.push(t, "1", perUser(configv3.RateLimitUnit_DAY, 2), `version "1" error ""`)
	testenv.Equal(t, "allowed", passes(t, conn, 5, "route=null user=a"), 2)
	testenv.ExpectLines(t, send(t, "GET http://"+metricsAddr+"/metrics").body,
		`ratelimit_service_rate_limit_over_limit{domain="api",key1="route_null",key2="user"} 3`,
		`ratelimit_service_total_requests{grpc_method="ShouldRateLimit"} 6`,
		`ratelimit_service_response_time_seconds_bucket{grpc_method="ShouldRateLimit",le="+Inf"} 6`)
	testenv.Omits(t, p.String(), "PROMETHEUS_MAPPER_YAML")

	plane.push(t, "2", perUser(configv3.RateLimitUnit_UNKNOWN, 9), `version "1" error "xds/listener:`)
	stop()
	testenv.Equal(t, "allowed by the last good rules", passes(t, conn, 5, "route=null user=b"), 2)
	plane.serve(t, xdsAddr, mutualTLS(t, gateway))
	plane.push(t, "3", perUser(configv3.RateLimitUnit_DAY, 4), `version "3" error ""`)
	testenv.Equal(t, "allowed after reconnecting", passes(t, conn, 5, "route=null user=c"), 4)

	// The mapper's ConfigMap is optional.
	p.Kill()
	withoutMapper, _, _ := strings.Cut(deployment(t, "envoy-gateway"), "\n---\n")
	p = startPod(t, withoutMapper, around)
	p.awaitProbes(t)
	testenv.Contains(t, p.String(), "PROMETHEUS_MAPPER_YAML cannot be used")
}

func TestUnderEnvoyAIGateway(t *testing.T) {
	testenv.AvoidMidnight()
	xdsAddr := testenv.FreeAddr(t)
	plane := newControlPlane("envoy-ai-gateway-ratelimit")
	plane.serve(t, xdsAddr, insecure.NewCredentials())
	p := startPod(t, deployment(t, "ai-gateway"), cluster{addrs: map[string]string{
		"ai-gateway-controller:18002": xdsAddr,
		"redis:6379":                  testenv.StartRedis(t).Addr,
	}})
	testenv.Contains(t, p.String(), "--quotaRateLimitServiceAddr has no effect")

	plane.push(t, "1", &configv3.RateLimitDescriptor{
		Key: "backend_name",
		Descriptors: []*configv3.RateLimitDescriptor{{
			Key:       "model_name_override",
			QuotaMode: true,
			RateLimit: &configv3.RateLimitPolicy{Unit: configv3.RateLimitUnit_DAY, RequestsPerUnit: 2},
		}},
	}, `version "1" error ""`)
	const first, second = "backend_name=a model_name_override=m", "backend_name=b model_name_override=m"
	conn := p.dial(t, nil)
	testenv.Equal(t, "allowed by one backend", passes(t, conn, 3, first), 2)
	testenv.Equal(t, "allowed by either", passes(t, conn, 3, first+";"+second), 2)
}
