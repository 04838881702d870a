// Package integration tests the built binaries, with real Redis and Envoy, on
// loopback. Set KONG_BIN to run the Kong scenarios on a real Kong too.
package integration

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"github.com/redis/go-redis/v9/logging"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

var buildDir string

func TestMain(m *testing.M) {
	logging.Disable()
	var err error
	if buildDir, err = os.MkdirTemp("", "weir-build"); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(buildDir) }()
	if err := os.Chmod(buildDir, 0o755); err != nil { // Kong's workers may be another user.
		panic(err)
	}
	m.Run()
}

var build = sync.OnceValues(func() ([]byte, error) {
	args := []string{"build", "-o", buildDir + "/"}
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings,
		debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	return exec.Command("go", append(args, "../cmd/...")...).CombinedOutput()
})

// binary returns the path of a command, which has the race detector if the test has.
func binary(t *testing.T, name string) string {
	t.Helper()
	if output, err := build(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return filepath.Join(buildDir, name)
}

// outputOf runs a command, which must succeed.
func outputOf(t *testing.T, program string, args ...string) string {
	t.Helper()
	p := testenv.Start(t, []string{"GORACE=atexit_sleep_ms=0"}, binary(t, program), args...)
	if p.Wait(t) != 0 {
		t.Fatalf("%s %q failed", program, args)
	}
	return p.String()
}

func example(path ...string) string { return testenv.Root("examples", filepath.Join(path...)) }

func tempFile(t *testing.T, text string) string {
	return testenv.WriteFile(t, testenv.ShortDir(t), "config.yaml", text)
}

// patient is a --redis-timeout that a loaded test machine does not reach.
const patient = "--redis-timeout=10s"

// A server is a running envoy-rls.
type server struct {
	*testenv.Process
	grpc, http, admin string
}

func newServer(t *testing.T) *server {
	return &server{grpc: testenv.FreeAddr(t), http: testenv.FreeAddr(t), admin: testenv.FreeAddr(t)}
}

func startServer(t *testing.T, args ...string) *server {
	t.Helper()
	return startProgram(t, binary(t, "envoy-rls"), args...)
}

func startProgram(t *testing.T, program string, args ...string) *server {
	t.Helper()
	s := newServer(t)
	s.Process = testenv.Start(t, nil, program,
		append([]string{"--grpc-addr", s.grpc, "--http-addr", s.http, "--admin-addr", s.admin}, args...)...)
	s.AwaitListener(t, "tcp", s.http)
	return s
}

func (s *server) get(t *testing.T, path string) response {
	t.Helper()
	return send(t, "GET http://"+s.http+path)
}

func (s *server) awaitMetric(t *testing.T, line string) {
	t.Helper()
	s.Await(t, line, func() bool { return strings.Contains(s.get(t, "/metrics").body, line) })
}

// dial connects in plain text if creds is nil.
func (s *server) dial(t *testing.T, creds credentials.TransportCredentials) *grpc.ClientConn {
	if creds == nil {
		creds = insecure.NewCredentials()
	}
	conn, err := grpc.NewClient(s.grpc, grpc.WithTransportCredentials(creds))
	testenv.Must(t, err)
	t.Cleanup(func() { testenv.Must(t, conn.Close()) })
	return conn
}

// ask makes a call written as for limitertest.Call.
func ask(conn *grpc.ClientConn, attributes string) (*rlsv3.RateLimitResponse, error) {
	return askIn(context.Background(), conn, attributes)
}

func askIn(ctx context.Context, conn *grpc.ClientConn, attributes string) (*rlsv3.RateLimitResponse, error) {
	call := limitertest.Call(attributes)
	request := &rlsv3.RateLimitRequest{Domain: call.Domain}
	for _, d := range call.Descriptors {
		descriptor := &ratelimitv3.RateLimitDescriptor{}
		for _, e := range d.Entries {
			descriptor.Entries = append(descriptor.Entries,
				&ratelimitv3.RateLimitDescriptor_Entry{Key: e.Key, Value: e.Value})
		}
		request.Descriptors = append(request.Descriptors, descriptor)
	}
	return rlsv3.NewRateLimitServiceClient(conn).ShouldRateLimit(ctx, request)
}

// passes returns how many of n calls are allowed. None may fail.
func passes(t *testing.T, conn *grpc.ClientConn, n int, attributes string) (allowed int) {
	t.Helper()
	for range n {
		answer, err := ask(conn, attributes)
		testenv.Must(t, err)
		if answer.GetOverallCode() == rlsv3.RateLimitResponse_OK {
			allowed++
		}
	}
	return allowed
}

// underLoad calls work from several goroutines until stop is called.
func underLoad(t *testing.T, work func()) (stop func()) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*testenv.Patience)
	var callers sync.WaitGroup
	for range 4 {
		callers.Go(func() {
			for ctx.Err() == nil && !t.Failed() {
				work()
			}
		})
	}
	stop = func() { cancel(); callers.Wait() }
	t.Cleanup(stop)
	return stop
}

func keepsCalling(t *testing.T, conn *grpc.ClientConn) (stop func()) {
	return underLoad(t, func() {
		if _, err := ask(conn, "user=background"); err != nil {
			t.Errorf("a call failed: %v", err)
		}
	})
}

type response struct {
	status int
	http.Header
	body string
}

// send makes the request "METHOD URL", whose path goes out as written. Headers
// are "Name: value"; "From" chooses the loopback address to connect from.
func send(t *testing.T, line string, headers ...string) response {
	t.Helper()
	method, url, _ := strings.Cut(line, " ")
	host, target, _ := strings.Cut(strings.TrimPrefix(url, "http://"), "/")
	from := "127.0.0.1"
	text := ""
	for _, header := range headers {
		if name, value, _ := strings.Cut(header, ": "); name == "From" {
			from = value
		} else {
			text += header + "\r\n"
		}
	}
	if !strings.Contains(text, "Host: ") {
		text += "Host: " + host + "\r\n"
	}
	conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}).Dial("tcp", host)
	testenv.Must(t, err)
	defer conn.Close()
	testenv.Must(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
	_, err = io.WriteString(conn,
		method+" /"+target+" HTTP/1.1\r\n"+text+"Content-Length: 0\r\nConnection: close\r\n\r\n")
	testenv.Must(t, err)
	r, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testenv.Must(t, err)
	defer r.Body.Close()
	body, err := io.ReadAll(r.Body)
	testenv.Must(t, err)
	return response{r.StatusCode, r.Header, string(body)}
}

// sendMany returns how many of n requests get 200, and the last response. The
// rest must get 429.
func sendMany(t *testing.T, n int, line string, headers ...string) (allowed int, last response) {
	t.Helper()
	for range n {
		last = send(t, line, headers...)
		if last.status == http.StatusOK {
			allowed++
		} else if last.status != http.StatusTooManyRequests {
			t.Fatalf("%.200s: %d %s", line, last.status, last.body)
		}
	}
	return allowed, last
}

func expectAllowed(t *testing.T, want, of int, line string, headers ...string) (last response) {
	t.Helper()
	allowed, last := sendMany(t, of, line, headers...)
	if allowed != want {
		t.Errorf("%.200q with %.200q: %d of %d allowed, want %d", line, headers, allowed, of, want)
	}
	return last
}
