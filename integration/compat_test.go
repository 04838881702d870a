package integration

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"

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

func clientCredentials(t *testing.T, files certs.Files) credentials.TransportCredentials {
	config, err := files.Client()
	testenv.Must(t, err)
	return credentials.NewTLS(config)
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
