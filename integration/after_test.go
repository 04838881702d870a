package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/kongtest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// An application answers as a request's headers tell it to.
type application struct {
	// A request with X-Hold is announced on arrived, and waits for release or for its caller to go.
	arrived, release chan struct{}
}

func (a *application) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("X-Hold") != "" {
		a.arrived <- struct{}{}
		select {
		case <-a.release:
		case <-r.Context().Done():
			return
		}
	}
	status, _ := strconv.Atoi(r.Header.Get("X-Status"))
	w.Header().Set("X-Tokens", r.Header.Get("X-Tokens"))
	w.WriteHeader(max(status, http.StatusOK))
	for _, name := range []string{"Weir-Exceeded", "Weir_exceeded", "Ratelimit-Remaining"} {
		fmt.Fprint(w, r.Header[name])
	}
}

// A site is the application behind a gateway that sends reports, with Redis for its counters.
type site struct {
	*application
	url string
	// admin is the address of Weir's admin listener.
	admin string
}

// behindEveryGateway runs a scenario through Envoy, the test peer, and real Kong if there is one.
func behindEveryGateway(t *testing.T, policy string, scenario func(*testing.T, site)) {
	path := tempFile(t, policy)
	run := func(name string, start func(t *testing.T, s site, upstream, redis string) (url string)) {
		t.Run(name, func(t *testing.T) {
			app := &application{arrived: make(chan struct{}, 9), release: make(chan struct{})}
			upstream := httptest.NewServer(app)
			t.Cleanup(upstream.Close)
			defer close(app.release)
			s := site{application: app, admin: testenv.FreeAddr(t)}
			s.url = start(t, s, upstream.Listener.Addr().String(), testenv.StartRedis(t).URL())
			scenario(t, s)
		})
	}
	entry := func(redis string) kongtest.Entry {
		return kongtest.Entry{
			"policy_file": path, "redis_url": redis, "redis_timeout": 10_000, "reports": true,
			"meters": map[string]string{"tokens": "header:X-Tokens", "bytes": "response_bytes"},
		}
	}
	run("Envoy", func(t *testing.T, s site, upstream, redis string) string {
		server := startServer(t, "--config", path, "--redis", redis, patient, "--admin-addr", s.admin)
		addr := testenv.FreeAddr(t)
		config := generate(t, path, "--listen", addr, "--weir", server.grpc, "--upstream", upstream,
			"--meter", "tokens=header:X-Tokens", "--meter", "bytes=none")
		// Envoy then keeps a client's x-request-id, and rewrites the path.
		testenv.StartEnvoy(t, strings.NewReplacer(
			"timeout: 0.1s", "timeout: 20s",
			"stat_prefix: edge", "stat_prefix: edge\n                preserve_external_request_id: true",
			"route: {cluster: upstream,", "route: {cluster: upstream, prefix_rewrite: /v1/,",
		).Replace(config), addr)
		return "http://" + addr
	})
	run("peer", func(t *testing.T, s site, _, redis string) string {
		prefix := testenv.ShortDir(t)
		startPlugin(t, prefix, "-admin-addr", s.admin)
		peer := kongtest.Start(t, prefix+"/weir.socket")
		peer.Upstream = s.application
		peer.Configure(entries{"": entry(redis)})
		return peer.URL
	})
	if os.Getenv("KONG_BIN") == "" {
		return
	}
	run("Kong", func(t *testing.T, s site, upstream, redis string) string {
		config, err := json.Marshal(object{
			"_format_version": "3.0",
			"services":        []object{{"url": "http://" + upstream, "routes": []object{{"paths": []string{"/"}}}}},
			"plugins":         []object{{"name": "weir", "config": entry(redis)}},
		})
		testenv.Must(t, err)
		return testenv.StartKong(t, testenv.KongOptions{
			Plugin: binary(t, "kong-plugin"), Flags: "-admin-addr " + s.admin, Reports: true,
			Config: string(config), Workers: 2,
		}).URL
	})
}

// awaitUsed waits for reports, which come after the response. It reads the rule's first limit.
func (s site) awaitUsed(t *testing.T, rule, path string, want int) {
	t.Helper()
	query := fmt.Sprintf(`{"attributes":["ip=127.0.0.1","path=%s"],"rules":[%q]}`, path, rule)
	testenv.Eventually(t, fmt.Sprint(want, " used of ", rule), func() bool {
		r, err := http.Post("http://"+s.admin+"/api/usage", "application/json", strings.NewReader(query))
		testenv.Must(t, err)
		defer r.Body.Close()
		var usage struct{ Limits []struct{ Used int } }
		testenv.Must(t, json.NewDecoder(r.Body).Decode(&usage))
		return len(usage.Limits) > 0 && usage.Limits[0].Used == want
	})
}

func TestWrongPasswordsLockAnAddressOut(t *testing.T) {
	// Weir's own denials have a status that the rule counts.
	behindEveryGateway(t, `{domain: api, reply: {status: 403}, ignore_path_case: true, rules: [{
		name: login, match: {path: /login}, by: ip, count: {status: [401, 403]},
		limits: [{rate: 5/10m, algorithm: sliding_log}], ban: {after: 3/10m, for: 1h}}]}`,
		func(t *testing.T, s site) {
			login := "POST " + s.url + "/Login"
			expectAllowed(t, 30, 30, login)
			for wrong, status := range []int{401, 403, 401, 403, 401} {
				testenv.Equal(t, "status", send(t, login, fmt.Sprint("X-Status: ", status)).status, status)
				s.awaitUsed(t, "login", "/login", wrong+1)
			}
			for _, code := range []string{"rate_limit_exceeded", "rate_limit_exceeded", "banned", "banned"} {
				testenv.Contains(t, send(t, login).body, `"code":"`+code+`"`)
			}
			wait, _ := strconv.Atoi(send(t, login).Get("Retry-After"))
			testenv.Equal(t, "the wait is about an hour", wait > 3500 && wait <= 3600, true)
			expectAllowed(t, 1, 1, login, "From: 127.0.2.1")
			s.awaitUsed(t, "login", "/login", 5)

			testenv.Contains(t, weirctl(t, "reset", "--admin", s.admin, "ip=127.0.0.1", "path=/login"), "ban of 1 hour")
			expectAllowed(t, 1, 1, login)
		})
}

func TestExampleCountsFailedLogins(t *testing.T) {
	upstream := httptest.NewServer(&application{})
	defer upstream.Close()
	s := startServer(t, "--config", example("policy.yaml"))
	addr := testenv.FreeAddr(t)
	testenv.StartEnvoy(t, testenv.Relocate(t, testenv.ReadFile(t, example("envoy.yaml")), map[string]string{
		"0.0.0.0:10000": addr, "envoy-rls:8081": s.grpc, "upstream:9000": upstream.Listener.Addr().String(),
	}), addr)
	for _, status := range []string{"401", "200", "403"} {
		send(t, "POST http://"+addr+"/auth/login", "X-Status: "+status)
	}
	send(t, "GET http://"+addr+"/", "X-Status: 401")
	s.awaitMetric(t, `weir_requests_total{domain="api",result="allowed"} 7`) // Only logins are reported.
	usage := weirctl(t, "usage", "--json", "--admin", s.admin, "--rule", "failed-logins",
		"ip=127.0.0.1", "method=POST", "path=/auth/login")
	testenv.Contains(t, usage, `"used": 2,`)
}

func TestTwoInFlight(t *testing.T) {
	behindEveryGateway(t, "{domain: api, rules: [{name: streams, limits: {concurrent: 2, timeout: 1h}}]}",
		func(t *testing.T, s site) {
			const forged = "X-Request-Id: 7f1c2b9e-0000-4000-8000-000000000001"
			hold := func() net.Conn {
				conn, err := net.Dial("tcp", strings.TrimPrefix(s.url, "http://"))
				testenv.Must(t, err)
				t.Cleanup(func() { _ = conn.Close() }) // It may be closed already.
				_, err = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: a\r\nX-Hold: 1\r\n"+forged+"\r\n\r\n")
				testenv.Must(t, err)
				testenv.Eventually(t, "the request to arrive", func() bool { return len(s.arrived) > 0 })
				<-s.arrived
				return conn
			}
			request := "GET " + s.url + "/"
			first := hold()
			hold()
			denial := expectAllowed(t, 0, 20, request, forged)
			testenv.Contains(t, denial.body, `"code":"too_many_in_flight"`, `"retry_after":1,`)
			expectAllowed(t, 1, 1, request, forged, "From: 127.0.2.1")
			s.awaitUsed(t, "streams", "/", 2)

			testenv.Must(t, first.Close())
			s.awaitUsed(t, "streams", "/", 1)
			hold()
			expectAllowed(t, 0, 1, request)
			for left := 1; left >= 0; left-- {
				s.release <- struct{}{}
				s.awaitUsed(t, "streams", "/", left)
			}
			expectAllowed(t, 1, 1, request)
		})
}

func TestHangingUpAtOnceLeavesNoSlotAndCountsNothing(t *testing.T) {
	behindEveryGateway(t, `{domain: api, rules: [{name: streams, limits: {concurrent: 1000, timeout: 1h}},
		{name: errors, count: {status: 4xx}, limits: 1000/hour}]}`,
		func(t *testing.T, s site) {
			expectAllowed(t, 1, 1, "GET "+s.url+"/", "X-Status: 200")
			for i := range 150 {
				conn, err := net.Dial("tcp", strings.TrimPrefix(s.url, "http://"))
				testenv.Must(t, err)
				_, err = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: a\r\n\r\n")
				testenv.Must(t, err)
				time.Sleep(time.Duration(i%30) * 100 * time.Microsecond) // So that some go just as Weir answers.
				testenv.Must(t, conn.Close())
			}
			send(t, "GET "+s.url+"/", "X-Status: 404")
			s.awaitUsed(t, "streams", "/", 0)
			s.awaitUsed(t, "errors", "/", 1)
		})
}

func TestUpstreamIsToldAndNeverByTheClient(t *testing.T) {
	behindEveryGateway(t, `{domain: api, upstream_headers: true, exempt: [{path: /, query.probe: "1"}], rules: [
		{name: plan, limits: 9/hour}, {name: captcha, shadow: true, limits: 1/hour}]}`,
		func(t *testing.T, s site) {
			forged := []string{"Weir-Exceeded: no", "weir-exceeded: no", "Weir_Exceeded: no", "RateLimit-Remaining: 99"}
			for _, c := range [][2]string{
				{"/", "[][][8]"}, {"/", "[captcha][][7]"},
				{"/?probe=1", "[][][]"}, {"/?probe=1&probe", "[captcha][][6]"},
			} {
				testenv.Equal(t, "what the upstream saw of "+c[0], send(t, "GET "+s.url+c[0], forged...).body, c[1])
			}
			for _, names := range []string{"Weir-Exceeded", "close,\tweir-exceeded ,te"} {
				got := send(t, "GET "+s.url+"/", "Connection: "+names)
				isKept := got.status == http.StatusBadRequest || strings.HasPrefix(got.body, "[captcha]")
				testenv.Equal(t, "refused, or told, despite Connection: "+names, isKept, true)
			}
		})
}

func TestMeterIsChargedFromTheResponse(t *testing.T) {
	behindEveryGateway(t, `{domain: api, rules: [
		{name: tokens, match: {path: /chat}, meter: tokens, limits: [100/hour, {concurrent: 5}]},
		{name: bytes, match: {path: /file}, meter: bytes, limits: 1/hour}]}`,
		func(t *testing.T, s site) {
			chat := "GET " + s.url + "/chat"
			for _, amount := range []string{"", "-5", "many", "NaN"} {
				expectAllowed(t, 1, 1, chat, "X-Tokens: "+amount)
			}
			for _, used := range []int{60, 120} {
				expectAllowed(t, 1, 1, chat, "X-Tokens: 60")
				s.awaitUsed(t, "tokens", "/chat", used)
			}
			expectAllowed(t, 0, 1, chat)
			if !strings.HasSuffix(t.Name(), "Envoy") {
				testenv.Eventually(t, "the bytes to be charged", func() bool {
					return send(t, "GET "+s.url+"/file").status == http.StatusTooManyRequests
				})
			}
		})
}

func TestKongWithoutReportsTakesNoSlots(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		g.configure(entries{"": inline("api", "{name: r, limits: {concurrent: 1}}")})
		expectAllowed(t, 3, 3, "GET "+g.url+"/")
		testenv.Contains(t, g.log(), "config.policy:1", "add -reports")
	})
}

func TestKongMergesPolicies(t *testing.T) {
	dir := testenv.ShortDir(t)
	testenv.WriteFile(t, dir, "a.yaml", "{domain: api, rules: [{name: a, limits: 3/hour}]}")
	testenv.WriteFile(t, dir, "b.yaml", "{domain: api, rules: [{name: b, match: {path: /b}, limits: 1/hour}]}")
	onEveryKong(t, func(t *testing.T, g gateway) {
		g.configure(entries{"": {"policy_file": dir, "merge_domains": true}})
		expectAllowed(t, 1, 2, "GET "+g.url+"/b")
		expectAllowed(t, 2, 3, "GET "+g.url+"/a")
	})
}
