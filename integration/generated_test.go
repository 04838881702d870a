package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// generate returns what weirctl envoy prints, less its notes.
func generate(t *testing.T, policy string, flags ...string) string {
	t.Helper()
	output := weirctl(t, append([]string{"envoy", "--config", policy}, flags...)...)
	return regexp.MustCompile(`(?m)^note: .*\n`).ReplaceAllString(output, "")
}

// startGenerated runs Envoy in front of s as weirctl envoy says, and returns its
// URL. Unless the policy holds requests, the timeout is made long.
func startGenerated(t *testing.T, policy string, s *server, flags ...string) string {
	t.Helper()
	addr := testenv.FreeAddr(t)
	own := []string{"--listen", addr, "--weir", s.grpc, "--upstream", testenv.StartUpstream(t)}
	config := generate(t, policy, append(own, flags...)...)
	testenv.StartEnvoy(t, strings.Replace(config, "timeout: 0.1s", "timeout: 20s", 1), addr)
	return "http://" + addr
}

// demoKeys returns the key set of the demo tokens.
func demoKeys(t *testing.T) string {
	return firstGroups(`inline_string: '(.*)'`, testenv.ReadFile(t, example("envoy.yaml")))[0]
}

var demoClaims = []string{"--attribute", "user=jwt:sub", "--attribute", "tier=jwt:tier"}

func demoTokenFlags(t *testing.T) []string {
	return append([]string{"--jwks", tempFile(t, demoKeys(t)), "--jwt-issuer", "weir-demo"}, demoClaims...)
}

func TestGeneratedConfigEnforcesTheExamplePolicy(t *testing.T) {
	policy := example("policy.yaml")
	s := startServer(t, "--config", policy, "--redis", testenv.StartRedis(t).URL(), patient)
	expectExamplePolicy(t, startGenerated(t, policy, s, demoTokenFlags(t)...))
}

func TestGeneratedConfigChargesTheTokenBudget(t *testing.T) {
	keys := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, demoKeys(t))
	}))
	defer keys.Close()
	policy := example("tokens", "policy.yaml")
	s := startServer(t, "--config", policy)
	url := startGenerated(t, policy, s,
		"--meter", "tokens=header:X-Tokens-Used", "--attribute", "user=jwt:sub", "--jwks", keys.URL+"/keys")
	for _, used := range []string{"400", "800", "1200"} {
		expectAllowed(t, 1, 1, "POST "+url+"/chat", bearer(t, "bob"))
		s.awaitMetric(t, `weir_metered_total{domain="llm",rule="tokens"} `+used)
	}
	expectAllowed(t, 0, 1, "POST "+url+"/chat", bearer(t, "bob"), "From: 127.0.1.1")
	expectAllowed(t, 1, 1, "POST "+url+"/chat")
}

func TestGeneratedReportDescribesTheRequestBeforeItsRewrite(t *testing.T) {
	policy := tempFile(t, `{domain: api, rules: [
		{name: tokens, match: {path: /llm/**, host: llm.test}, by: tenant, meter: tokens, limits: 100/hour}]}`)
	s := startServer(t, "--config", policy)
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("X-Tokens", "60")
	}))
	defer upstream.Close()
	addr := testenv.FreeAddr(t)
	config := generate(t, policy, "--listen", addr, "--weir", s.grpc, "--upstream", upstream.Listener.Addr().String(),
		"--attribute", "tenant=header:X-Tenant", "--meter", "tokens=header:X-Tokens")
	testenv.StartEnvoy(t, strings.NewReplacer(
		"timeout: 0.1s", "timeout: 20s",
		"route: {cluster: upstream,", "request_headers_to_remove: [x-tenant]\n                          "+
			"route: {cluster: upstream, prefix_rewrite: /v1/, host_rewrite_literal: inner,",
	).Replace(config), addr)

	request := "GET http://" + addr + "/llm/chat?" + strings.Repeat("x", 10_000)
	for client, header := range map[string]string{"tenant=a": "X-Tenant: a", "ip=127.0.0.1": "X-Other: a"} {
		expectAllowed(t, 1, 1, request, "Host: llm.test", header)
		s.Await(t, "the report for "+client, func() bool {
			usage := weirctl(t, "usage", "--json", "--admin", s.admin, "path=/llm", "host=llm.test", client)
			return strings.Contains(usage, `"used": 60,`)
		})
	}
}

func TestGeneratedConfigTakesBearerInItsUsualCases(t *testing.T) {
	policy := example("policy.yaml")
	url := startGenerated(t, policy, startServer(t, "--config", policy), demoTokenFlags(t)...)
	want := send(t, "GET "+url+"/", bearer(t, "bob")).Get("RateLimit-Limit")
	for _, scheme := range []string{"bearer", "BEARER"} {
		header := strings.Replace(bearer(t, "bob"), "Bearer", scheme, 1)
		testenv.Equal(t, "limit for "+scheme, send(t, "GET "+url+"/", header).Get("RateLimit-Limit"), want)
		testenv.Equal(t, "a bad token", send(t, "GET "+url+"/", header+"x").status, http.StatusUnauthorized)
	}
}

func TestGeneratedConfigForTheKubernetesManifest(t *testing.T) {
	policy := testenv.Root("deploy", "kubernetes.yaml")
	url := startGenerated(t, policy, startServer(t, "--config", policy))
	testenv.Equal(t, "limit", expectAllowed(t, 1, 1, "GET "+url+"/").Get("RateLimit-Limit"), "100")
	testenv.Equal(t, "limit when exempt", expectAllowed(t, 1, 1, "GET "+url+"/health").Get("RateLimit-Limit"), "")
}

func TestGeneratedConfigSendsOtherSources(t *testing.T) {
	policy := tempFile(t, `{domain: "no: #1", rules: [{name: a, by: [ip, "on"], limits: 1/hour}]}`)
	url := startGenerated(t, policy, startServer(t, "--config", policy), "--trusted-hops", "1",
		"--attribute", "on=header:X-Tenant", "--attribute", "ip=header:X-Client")
	for _, headers := range [][]string{
		{"X-Tenant: a"},
		{"X-Tenant: b"},
		{"X-Tenant: a", "X-Forwarded-For: 198.51.100.9, 192.0.2.1"},
		{"X-Tenant: a", "X-Client: 192.0.2.2"},
	} {
		expectAllowed(t, 1, 2, "GET "+url+"/", headers...)
	}
	expectAllowed(t, 0, 1, "GET "+url+"/", "X-Tenant: a", "X-Client: 192.0.2.1")
}

func TestGeneratedTimeoutSuitsALeakyBucket(t *testing.T) {
	// The rule also reads no attribute at all.
	policy := tempFile(t, "{domain: api, rules: [{name: a, by: [], limits: {rate: 1/second, max_delay: 10s}}]}")
	testenv.Contains(t, generate(t, policy), "timeout: 10.2s")
	s := startServer(t, "--config", policy)
	url := startGenerated(t, policy, s)
	var clients sync.WaitGroup
	for range 2 {
		clients.Go(func() { testenv.Equal(t, "limit", send(t, "GET "+url+"/").Get("RateLimit-Limit"), "1") })
	}
	clients.Wait()
	s.awaitMetric(t, `weir_requests_total{domain="api",result="allowed"} 2`)
}

func TestGeneratedConfigCanFailClosed(t *testing.T) {
	url := startGenerated(t, tempFile(t, fivePerUser), newServer(t), "--fail-closed")
	testenv.Equal(t, "status with no Weir", send(t, "GET "+url+"/").status, http.StatusInternalServerError)
}

// patches is where Istio's and Envoy Gateway's resources hold Envoy's own configuration.
type patches struct {
	Spec struct {
		Istio []struct {
			Patch struct{ Value yaml.Node }
		} `yaml:"configPatches"`
		EnvoyGateway []struct {
			Operation struct{ Value yaml.Node }
		} `yaml:"jsonPatches"`
	}
}

// embeddedIn returns a resource's cluster, and its filters joined by commas, in flow style.
func embeddedIn(t *testing.T, text string) (cluster, filters string) {
	spec := documentsOf[patches](t, text)[0].Spec
	var values []yaml.Node
	for _, p := range spec.Istio {
		values = append(values, p.Patch.Value)
	}
	for _, p := range spec.EnvoyGateway {
		values = append(values, p.Operation.Value)
	}
	var texts []string
	for _, value := range values {
		var plain map[string]any
		testenv.Must(t, value.Decode(&plain))
		text, err := json.Marshal(plain)
		testenv.Must(t, err)
		texts = append(texts, string(text))
	}
	return texts[0], strings.Join(texts[1:], ",")
}

// gatewayConfig stands for what a control plane writes around the patches. Its route
// has descriptors for a rate limit filter of the gateway's own, which must not get in the way.
const gatewayConfig = `static_resources:
  listeners:
    - address: {socket_address: {address: 127.0.0.1, port_value: <port>}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": <types>network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: gateway
                use_remote_address: true
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: upstream, rate_limits: [{actions: [{generic_key: {descriptor_value: x}}]}]}
                          typed_per_filter_config:
                            envoy.filters.http.ratelimit:
                              "@type": <types>http.ratelimit.v3.RateLimitPerRoute
                              rate_limits: [{actions: [{generic_key: {descriptor_value: x}}]}]
                http_filters: [
                  {name: envoy.filters.http.jwt_authn, typed_config: {
                    "@type": <types>http.jwt_authn.v3.JwtAuthentication,
                    providers: {p: {local_jwks: {inline_string: '<keys>'}, payload_in_metadata: <payload>}},
                    rules: [{match: {prefix: /}, requires: {provider_name: p}}]}},
                  <filters>,
                  {name: envoy.filters.http.router, typed_config: {"@type": <types>http.router.v3.Router}}]
  clusters:
    - <cluster>
    - name: upstream
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: <upstream>}}}}]
`

func TestGeneratedResourcesParseAndEnforce(t *testing.T) {
	policy := tempFile(t, `{domain: api, upstream_headers: true, rules: [{name: streams, limits: {concurrent: 9}},
		{name: plan, match: {method: GET}, limits: 1/hour, tiers: {pro: 3/hour}},
		{name: tokens, match: {path: /chat}, meter: tokens, limits: 400/hour}]}`)
	for _, c := range []struct{ flags, kind, payload string }{
		{"--format istio", "EnvoyFilter", "payload"},
		{"--format envoy-gateway --gateway eg --listener http --jwt-provider accounts", "EnvoyPatchPolicy", "accounts"},
	} {
		t.Run(c.kind, func(t *testing.T) {
			s := startServer(t, "--config", policy)
			flags := strings.Fields(c.flags + " --meter tokens=header:x-tokens-used --weir " + s.grpc)
			text := generate(t, policy, append(flags, demoClaims...)...)
			expectKinds(t, text, c.kind)
			_, err := parseStrictly(t, strings.Replace(text, "\nspec:\n", "\nspec:\n  madeUp: 1\n", 1))
			testenv.Contains(t, fmt.Sprint(err), "unknown field")

			cluster, filters := embeddedIn(t, strings.Replace(text, "timeout: 0.1s", "timeout: 20s", 1))
			addr := testenv.FreeAddr(t)
			testenv.StartEnvoy(t, strings.NewReplacer(
				"<types>", "type.googleapis.com/envoy.extensions.filters.",
				"<port>", testenv.Port(addr),
				"<upstream>", testenv.Port(testenv.StartUpstream(t)),
				"<keys>", demoKeys(t),
				"<payload>", c.payload,
				"<filters>", filters,
				"<cluster>", cluster,
			).Replace(gatewayConfig), addr)
			expectAllowed(t, 3, 4, "GET http://"+addr+"/", bearer(t, "bob"))
			expectAllowed(t, 1, 2, "GET http://"+addr+"/", bearer(t, "alice"))
			expectAllowed(t, 1, 1, "POST http://"+addr+"/chat", bearer(t, "bob"))
			s.awaitMetric(t, `weir_metered_total{domain="api",rule="tokens"} 400`)
			expectAllowed(t, 0, 1, "POST http://"+addr+"/chat", bearer(t, "bob"))
		})
	}
}

func TestGeneratedContourResourcesParse(t *testing.T) {
	resources := generate(t, example("policy.yaml"), "--format", "contour",
		"--attribute", "user=header:X-User", "--attribute", "tier=header:X-Tier")
	expectKinds(t, resources, "ConfigMap ExtensionService")
	testenv.Equal(t, "attributes", strings.Join(firstGroups(`descriptorKey: (\w+)`, resources), " "),
		"method path tier user")
	testenv.Contains(t, resources, "remoteAddress", "extensionService: weir/weir", "failOpen: true")

	_, err := parseStrictly(t, strings.Replace(resources, "failOpen", "failopen", 1))
	testenv.Contains(t, fmt.Sprint(err), "failopen not found")
}

func TestTokenExamplesParse(t *testing.T) {
	expectKinds(t, testenv.ReadFile(t, example("kubernetes", "istio-tokens.yaml")), "RequestAuthentication")
	expectKinds(t, testenv.ReadFile(t, example("kubernetes", "envoy-gateway-tokens.yaml")), "SecurityPolicy")
}
