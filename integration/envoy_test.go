package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// startEnvoy runs an example in front of s, changed by pairs of old and new
// text, and returns its URL. Unless they change the timeout, it is long.
func startEnvoy(t *testing.T, path string, s *server, changes ...string) string {
	t.Helper()
	addr := testenv.FreeAddr(t)
	config := testenv.ReadFile(t, path)
	changes = append(changes, "timeout: 0.1s", "timeout: 20s")
	for i := 0; i < len(changes); i += 2 {
		testenv.Contains(t, config, changes[i])
	}
	config = strings.NewReplacer(changes...).Replace(config)
	testenv.StartEnvoy(t, testenv.Relocate(t, config, map[string]string{
		"0.0.0.0:10000": addr, "envoy-rls:8081": s.grpc, "upstream:9000": testenv.StartUpstream(t),
	}), addr)
	return "http://" + addr
}

func bearer(t *testing.T, user string) string {
	tokens := testenv.ReadFile(t, example("demo-tokens.env"))
	line := regexp.MustCompile(`(?m)^` + strings.ToUpper(user) + `=(.*)`)
	return "Authorization: Bearer " + line.FindStringSubmatch(tokens)[1]
}

func TestExamplePolicyThroughEnvoy(t *testing.T) {
	redis := testenv.StartRedis(t)
	expectExamplePolicy(t, startEnvoy(t, example("envoy.yaml"),
		startServer(t, "--config", example("policy.yaml"), "--redis", redis.URL(), patient)))
	if len(redis.Keys(t)) == 0 { // Keys also checks that each expires.
		t.Error("Redis holds no counters")
	}
}

// expectExamplePolicy tests an Envoy that enforces examples/policy.yaml with the demo tokens.
func expectExamplePolicy(t *testing.T, url string) {
	t.Run("tiers", func(t *testing.T) {
		for user, want := range map[string]string{
			"alice":   "15 14",
			"bob":     "200 199",
			"carol":   "2000 1999",
			"billing": " ",
		} {
			r := expectAllowed(t, 1, 1, "GET "+url+"/", bearer(t, user))
			testenv.Equal(t, user, r.Get("RateLimit-Limit")+" "+r.Get("RateLimit-Remaining"), want)
			testenv.Equal(t, "body", r.body, "Hello from the upstream.\n")
			testenv.Equal(t, "Retry-After", r.Get("Retry-After"), "")
		}
	})

	t.Run("a burst, then Retry-After gets through", func(t *testing.T) {
		const client = "From: 127.0.1.1"
		r := expectAllowed(t, 10, 10, "GET "+url+"/", client)
		testenv.Eventually(t, "a denial", func() bool {
			r = send(t, "GET "+url+"/", client)
			return r.status == http.StatusTooManyRequests
		})
		expectAllowed(t, 30, 30, "GET "+url+"/health?deep", client)
		testenv.Equal(t, "headers when exempt", send(t, "GET "+url+"/ready", client).Get("RateLimit-Limit"), "")
		seconds, err := strconv.Atoi(r.Get("Retry-After"))
		testenv.Must(t, err)
		time.Sleep(time.Duration(seconds) * time.Second) // As a client would; this is Redis's own clock.
		expectAllowed(t, 1, 1, "GET "+url+"/", client)
	})

	t.Run("a denial's headers and body", func(t *testing.T) {
		r := expectAllowed(t, 3, 4, "POST "+url+"/auth/register", "From: 127.0.1.2")
		var body struct {
			Error struct {
				ResetAt time.Time `json:"reset_at"`
			}
		}
		testenv.Must(t, json.Unmarshal([]byte(r.body), &body))
		testenv.Equal(t, "body", r.body, fmt.Sprintf(
			`{"error":{"code":"rate_limit_exceeded","message":"Rate limit exceeded: 3 requests per `+
				`hour.","rule":"register","limit":3,"retry_after":%s,"reset_at":%q}}`,
			r.Get("Retry-After"), body.Error.ResetAt.Format(time.RFC3339)))
		testenv.Equal(t, "headers",
			fmt.Sprint(r.Values("Content-Type"), r.Values("RateLimit-Limit"), r.Values("RateLimit-Remaining"),
				r.Values("RateLimit-Reset")),
			"[application/json] [3] [0] ["+r.Get("Retry-After")+"]")
	})

	t.Run("endpoint limits", func(t *testing.T) {
		expectAllowed(t, 8, 9, "GET "+url+"/search?q=1", "From: 127.0.1.3")
		expectAllowed(t, 9, 9, "GET "+url+"/search?q=1", "From: 127.0.1.3", bearer(t, "bob"))
		expectAllowed(t, 10, 11, "PUT "+url+"/upload/a.txt", bearer(t, "alice"))
		for project := range 5 { // More than the plan's burst, which exports replace.
			expectAllowed(t, min(5, 20-5*project), 6, fmt.Sprintf("GET %s/projects/%d/export/csv", url, project),
				"From: 127.0.1.4")
		}
	})

	t.Run("forging and odd spellings gain nothing", func(t *testing.T) {
		const client = "From: 127.0.1.5"
		expectAllowed(t, 5, 5, "POST "+url+"/auth/login", client)
		for _, path := range []string{
			"/auth/login?x=1",
			"//auth/./%6Cogin/",
			"/health/../auth/login",
			"/auth/login?" + strings.Repeat("x", 55_000),
			"/auth/login?%ff",
		} {
			expectAllowed(t, 0, 1, "POST "+url+path, client, "X-Forwarded-For: 198.51.100.1",
				"X-Envoy-External-Address: 198.51.100.2", "X-Real-IP: 198.51.100.3")
		}
		// Envoy refuses or redirects these, or else cuts the path just as the policy does.
		for _, path := range []string{"/auth/login#x", `/auth\login`, "/auth%2Flogin", "/health/..%2Fauth/login"} {
			testenv.Equal(t, path+" passes", send(t, "POST "+url+path, client).status == http.StatusOK, false)
		}
		r := send(t, "GET "+url+"/", "From: 127.0.1.6", "X-User: bob", "User: bob", "X-Tier: internal",
			"Tier: internal")
		testenv.Equal(t, "limit", r.Get("RateLimit-Limit"), "10")
		testenv.Equal(t, "a tampered token",
			send(t, "GET "+url+"/", strings.Replace(bearer(t, "bob"), ".pAW", ".qAW", 1)).status,
			http.StatusUnauthorized)
	})
}

func TestHeaderThatIsNotUTF8IsStillLimited(t *testing.T) {
	s := startServer(t, "--config", tempFile(t, "{domain: api, rules: [{name: a, by: host, limits: 2/hour}]}"))
	url := startEnvoy(t, example("envoy.yaml"), s, `header_name: ":authority"`, "header_name: x-tenant")
	expectAllowed(t, 2, 4, "GET "+url+"/", "X-Tenant: \xff\xfe")
}

func TestDescriptorFileWithEnvoysOwnHeaders(t *testing.T) {
	testenv.AvoidMidnight()
	s := startServer(t, "--redis", testenv.StartRedis(t).URL(), patient, "--config",
		tempFile(t,
			"{domain: api, descriptors: [{key: remote_address, rate_limit: {unit: day, requests_per_unit: 2}}]}"))
	url := startEnvoy(t, example("envoy.yaml"), s, "disable_x_envoy_ratelimited_header: true",
		"enable_x_ratelimit_headers: DRAFT_VERSION_03")
	for _, want := range []string{"200 [1]", "200 [0]", "429 [0]"} {
		r := send(t, "GET "+url+"/")
		testenv.Equal(t, "answer", fmt.Sprint(r.status, r.Values("X-RateLimit-Remaining")), want)
		testenv.Equal(t, "headers",
			fmt.Sprint(r.Values("X-RateLimit-Limit"), len(r.Values("X-RateLimit-Reset")), r.Values("RateLimit-Limit")),
			"[2, 2;w=86400] 1 []")
	}
}

func TestPolicyWithEnvoysOwnHeaders(t *testing.T) {
	s := startServer(t, "--config", tempFile(t, "{domain: api, headers: [], rules: [{name: a, limits: 100/5m}]}"))
	url := startEnvoy(t, example("envoy.yaml"), s, "disable_x_envoy_ratelimited_header: true",
		"enable_x_ratelimit_headers: DRAFT_VERSION_03")
	testenv.Equal(t, "limit", send(t, "GET "+url+"/").Get("X-RateLimit-Limit"), `100, 100;w=300;name="a"`)
}

func TestTokenBudgetOvershootsAndThenDenies(t *testing.T) {
	const descriptorFile = "{domain: llm, algorithm: sliding_window, descriptors: [{key: remote_address, " +
		"rate_limit: {unit: hour, requests_per_unit: 1000}}]}"
	for name, c := range map[string]struct {
		config  string
		changes []string
		body    string
	}{
		"meter": {example("tokens", "policy.yaml"), nil, "1000 tokens per hour"},
		// As Envoy Gateway does it: the same descriptor, first with a cost of zero.
		"descriptor file": {tempFile(t, descriptorFile), []string{
			"- actions: [{remote_address: {}}]", "- {actions: [{remote_address: {}}], hits_addend: {number: 0}}",
			"- generic_key: {descriptor_key: meter, descriptor_value: tokens}", "",
		}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			s := startServer(t, "--config", c.config, "--redis", testenv.StartRedis(t).URL(), patient)
			url := startEnvoy(t, example("tokens", "envoy.yaml"), s, c.changes...)
			for _, used := range []string{"400", "800", "1200"} {
				expectAllowed(t, 1, 1, "POST "+url+"/chat")
				s.Await(t, "the late charge", func() bool {
					return strings.Contains(weirctl(t, "usage", "--json", "--admin", s.admin,
						"remote_address=127.0.0.1"), `"used": `+used)
				})
			}
			testenv.Contains(t, expectAllowed(t, 0, 2, "POST "+url+"/chat").body, c.body)
		})
	}
}

func TestTokenBudgetFollowsTheUser(t *testing.T) {
	const jwt, rateLimit = "- name: envoy.filters.http.jwt_authn", "- name: envoy.filters.http.ratelimit"
	edge := testenv.ReadFile(t, example("envoy.yaml"))
	jwtFilter := edge[strings.Index(edge, jwt):strings.Index(edge, rateLimit)]
	s := startServer(t, "--config", tempFile(t, `{domain: llm, rules: [
		{name: tokens, meter: tokens, limits: 1000/hour, tiers: {pro: {quota: 400/year}}},
		{name: login, match: {path: /login}, limits: 0/hour}]}`))
	url := startEnvoy(t, example("tokens", "envoy.yaml"), s, rateLimit, jwtFilter+rateLimit)

	expectAllowed(t, 1, 1, "POST "+url+"/chat", bearer(t, "bob"))
	s.awaitMetric(t, `weir_metered_total{domain="llm",rule="tokens"} 400`)
	expectAllowed(t, 0, 1, "POST "+url+"/chat", bearer(t, "bob"), "From: 127.0.1.1")
	anonymous := expectAllowed(t, 1, 1, "POST "+url+"/chat")
	testenv.Equal(t, "left to bob's address", anonymous.Get("RateLimit-Remaining"), "1000")
	expectAllowed(t, 0, 1, "POST "+url+"/login")
}

// These are the traps that docs/envoy.md lists under Routes.
func TestRoutesThatEscapeTheVirtualHostsLimits(t *testing.T) {
	const lastRoute = "- match: {prefix: /}\n                          route:"
	const ownList = "rate_limits: [{actions: [{generic_key: {descriptor_value: x}}]}]"
	routes := []string{
		"- {match: {path: /direct}, direct_response: {status: 200}}",
		"- {match: {path: /own}, route: {cluster: upstream, " + ownList + "}}",
		"- {match: {path: /both}, route: {cluster: upstream, " + ownList + "}, typed_per_filter_config: " +
			`{envoy.filters.http.ratelimit: {vh_rate_limits: INCLUDE, "@type": ` +
			"type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute}}}",
		lastRoute,
	}
	s := startServer(t, "--config", tempFile(t, "{domain: api, rules: [{name: a, limits: 1/hour}]}"))
	url := startEnvoy(t, example("envoy.yaml"), s, lastRoute, strings.Join(routes, "\n"+strings.Repeat(" ", 24)))

	expectAllowed(t, 3, 3, "GET "+url+"/direct")
	for path, secondClient := range map[string]int{"/own": 0, "/both": 1} {
		expectAllowed(t, 1, 2, "GET "+url+path, "From: 127.0.1.1")
		expectAllowed(t, secondClient, 2, "GET "+url+path, "From: 127.0.1.2")
	}
}

func TestFrozenRedisWithinEnvoysDefaultTimeout(t *testing.T) {
	redis := testenv.StartRedis(t)
	// With so long a Redis timeout, only the call's own deadline can end the wait.
	s := startProgram(t, released(t, "envoy-rls"), "--redis", redis.URL(), "--redis-timeout=1m", "--config",
		tempFile(t, "{domain: api, rules: [{name: a, limits: 3/hour}]}"))
	url := startEnvoy(t, example("envoy.yaml"), s, "timeout: 0.1s", "")
	s.Await(t, "the limit to be used up", func() bool {
		return send(t, "GET "+url+"/").status == http.StatusTooManyRequests
	})

	redis.Signal(syscall.SIGSTOP)
	time.Sleep(time.Second) // Until the denial is no longer answered from memory.
	// On a busy machine any call can miss 20 ms. Without the fallback, all would.
	s.Await(t, "ten denials in a row", func() bool {
		allowed, _ := sendMany(t, 10, "GET "+url+"/")
		return allowed == 0
	})
	testenv.Contains(t, s.get(t, "/metrics").body, `weir_degraded_total{domain="api",fallback="local"}`)
}
