package integration

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"google.golang.org/grpc/codes"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// An edge starts Envoy in front of servers that have a policy, and returns its URL.
// It verifies the demo tokens, and lets pages of any origin make calls.
type edge func(t *testing.T, policy string, servers ...*server) string

// forEachEdge runs a test on examples/envoy.yaml, and on what weirctl envoy writes.
func forEachEdge(t *testing.T, test func(*testing.T, edge)) {
	t.Run("the example", func(t *testing.T) {
		test(t, func(t *testing.T, _ string, servers ...*server) string {
			const endpoint = "cluster_name: weir\n        endpoints:\n          - lb_endpoints:\n"
			more := endpoint
			for _, s := range servers[1:] { // With port_value first, it is left where it is.
				more += "              - endpoint: {address: {socket_address: {port_value: " + testenv.Port(s.grpc) +
					", address: 127.0.0.1}}}\n"
			}
			return startEnvoy(t, example("envoy.yaml"), servers[0], endpoint, more)
		})
	})
	t.Run("weirctl envoy", func(t *testing.T) {
		test(t, func(t *testing.T, policy string, servers ...*server) string {
			flags := append(demoTokenFlags(t), "--cors-origin", "*")
			for _, s := range servers[1:] {
				flags = append(flags, "--weir", s.grpc)
			}
			return startGenerated(t, policy, servers[0], flags...)
		})
	})
}

func TestKilledReplicaLetsNothingThrough(t *testing.T) {
	forEachEdge(t, func(t *testing.T, start edge) {
		policy := tempFile(t, "{domain: api, rules: [{name: a, limits: 0/hour}]}")
		replicas := make([]*server, 3)
		for i := range replicas {
			replicas[i] = startServer(t, "--config", policy)
		}
		url := start(t, policy, replicas...)
		for _, s := range replicas {
			s.Await(t, "a call", func() bool {
				expectAllowed(t, 0, 1, "GET "+url+"/")
				return strings.Contains(s.get(t, "/metrics").body, `weir_requests_total{domain="api",result="denied"}`)
			})
		}
		replicas[0].Kill()
		replicas[1].Kill()
		time.Sleep(2 * time.Second) // Envoy's health checks run on its own clock.
		expectAllowed(t, 0, 100, "GET "+url+"/")
	})
}

func TestPageOnAnotherOriginReadsADenial(t *testing.T) {
	page := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "<!doctype html><title>An application</title>")
	}))
	defer page.Close()
	forEachEdge(t, func(t *testing.T, start edge) {
		policy := tempFile(t, "{domain: api, rules: [{name: a, limits: 2/hour, tiers: {enterprise: 15/hour}}]}")
		url := start(t, policy, startServer(t, "--config", policy))
		browser := openBrowser(t)
		testenv.Must(t, chromedp.Do(browser, chromedp.Navigate(page.URL)))
		evaluate := func(expression string) string {
			result, err := chromedp.Run(browser, chromedp.Evaluate[string]("String("+expression+")"))
			testenv.Must(t, err)
			return result
		}

		// Each path needs a preflight of its own.
		evaluate(fmt.Sprintf(`(async () => {
			let allowed = 0
			for (let i = 0; ; i++) {
				const r = await fetch(%q + i, {method: "PUT", headers: {Authorization: %q}})
				if (r.status != 200) {
					const wait = Number(r.headers.get("Retry-After"))
					return [allowed, r.status, wait > 0, r.headers.get("RateLimit-Limit"), (await r.json()).error.code]
				}
				allowed++
			}
		})().catch(String).then(result => window.result = result)`,
			url+"/items/", strings.TrimPrefix(bearer(t, "carol"), "Authorization: ")))
		testenv.Eventually(t, "the page's result", func() bool { return evaluate("window.result") != "undefined" })
		testenv.Equal(t, "what the page saw", evaluate("window.result"), "15,429,true,15,rate_limit_exceeded")

		origin := "Origin: " + page.URL
		preflight := expectAllowed(t, 5, 5, "OPTIONS "+url+"/", origin, "Access-Control-Request-Method: GET")
		testenv.Equal(t, "what the upstream said to a preflight", preflight.body, "")
		expectAllowed(t, 2, 5, "OPTIONS "+url+"/", origin)
	})
}

func TestGRPCCallerIsToldResourceExhausted(t *testing.T) {
	forEachEdge(t, func(t *testing.T, start edge) {
		policy := tempFile(t, "{domain: api, rules: [{name: a, limits: 0/hour}]}")
		gateway := &server{grpc: strings.TrimPrefix(start(t, policy, startServer(t, "--config", policy)), "http://")}
		_, err := healthv1.NewHealthClient(gateway.dial(t, nil)).Check(t.Context(), &healthv1.HealthCheckRequest{})
		testenv.Equal(t, "code", status.Code(err), codes.ResourceExhausted)
	})
}

func TestGuessingIsLimitedBeforeAuthentication(t *testing.T) {
	const jwt = "- name: envoy.filters.http.jwt_authn"
	dir := t.TempDir()
	testenv.WriteFile(t, dir, "api.yaml", testenv.ReadFile(t, example("policy.yaml")))
	testenv.WriteFile(t, dir, "addresses.yaml",
		strings.Replace(testenv.ReadFile(t, example("guessing", "policy.yaml")), "1200/minute", "3/hour", 1))
	filter := strings.Replace(testenv.ReadFile(t, example("guessing", "filter.yaml")), "0.1s", "20s", 1)
	url := startEnvoy(t, example("envoy.yaml"), startServer(t, "--config", dir),
		jwt, strings.ReplaceAll(filter, "\n", "\n"+strings.Repeat(" ", 18))+jwt)

	var statuses []int
	for range 4 {
		statuses = append(statuses, send(t, "GET "+url+"/", "Authorization: Bearer guess").status)
	}
	testenv.Equal(t, "statuses", fmt.Sprint(statuses), "[401 401 401 429]")
	expectAllowed(t, 0, 1, "GET "+url+"/", bearer(t, "bob"))
	expectAllowed(t, 1, 1, "GET "+url+"/", bearer(t, "bob"), "From: 127.0.1.1")
}

// These are the ways round that docs/quotas.md gives.
func TestReportsThatEnvoyWouldDrop(t *testing.T) {
	arrived := make(chan bool)
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			arrived <- true
			<-r.Context().Done()
		}
		w.Header().Set("X-Tokens-Used", strings.TrimPrefix(r.URL.Path, "/"))
	}))
	defer upstream.Close()
	policy := tempFile(t, "{domain: api, rules: [{name: a, meter: tokens, limits: 9000000000/hour}]}")
	s := startServer(t, "--config", policy)
	addr := testenv.FreeAddr(t)
	config := generate(t, policy, "--meter", "tokens=header:x-tokens-used",
		"--listen", addr, "--weir", s.grpc, "--upstream", upstream.Listener.Addr().String())
	format := firstGroups(`(?s)("%CEL\(.*?\)%")`, testenv.ReadFile(t, testenv.Root("docs", "quotas.md")))[0]
	testenv.StartEnvoy(t, strings.NewReplacer(
		"timeout: 0.1s", "timeout: 20s",
		`"%DYNAMIC_METADATA(weir:x-tokens-used)%"`, strings.Join(strings.Fields(format), " "),
	).Replace(config), addr)
	const charged = `weir_metered_total{domain="api",rule="a"} `

	expectAllowed(t, 1, 1, "GET http://"+addr+"/7")
	s.awaitMetric(t, charged+"7\n")
	impatient, err := net.Dial("tcp", addr)
	testenv.Must(t, err)
	_, err = io.WriteString(impatient, "GET /slow HTTP/1.1\r\nHost: api\r\n\r\n")
	testenv.Must(t, err)
	<-arrived
	testenv.Must(t, impatient.Close())
	s.awaitMetric(t, charged+"507\n")
	expectAllowed(t, 1, 1, "GET http://"+addr+"/2000000000")
	s.awaitMetric(t, charged+"1.000000507e+09\n")
}
