package integration

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/weir-limiter/weir/internal/testing/kongtest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

type entries = map[string]kongtest.Entry

// A gateway is the built plugin behind a Kong, real or played by kongtest.
type gateway struct {
	url, http2Addr string
	// configure replaces the plugin's entries, by host; "" is the global one.
	configure func(entries)
	log       func() string
}

// onEveryKong runs a scenario on the test peer, and on real Kong if there is one.
func onEveryKong(t *testing.T, scenario func(*testing.T, gateway)) {
	for name, flags := range map[string]string{"pipelined": "", "unpipelined": "-no-pipelining"} {
		t.Run("peer/"+name, func(t *testing.T) {
			prefix := testenv.ShortDir(t)
			startPlugin(t, prefix, strings.Fields(flags)...)
			peer := kongtest.Start(t, prefix+"/weir.socket")
			scenario(t, gateway{peer.URL, strings.TrimPrefix(peer.URL, "http://"), peer.Configure, peer.Log.String})
			testenv.Equal(t, "handlers run again", peer.Reruns.Load(), 0)
			if flags != "" {
				testenv.Equal(t, "pipelined calls", peer.Pipelined.Load(), 0)
			}
		})
		if os.Getenv("KONG_BIN") != "" {
			t.Run("Kong/"+name, func(t *testing.T) {
				// Kong's default router answers 404 to a path that is not UTF-8, so the plugin would never see one.
				scenario(t, startRealKong(t, 1, flags, "KONG_ROUTER_FLAVOR=traditional").gateway(t))
			})
		}
	}
}

func startPlugin(t *testing.T, prefix string, flags ...string) *testenv.Process {
	p := testenv.Start(t, nil, binary(t, "kong-plugin"), append(flags, "-kong-prefix", prefix)...)
	p.AwaitLog(t, "serving")
	return p
}

func inline(domain, rules string) kongtest.Entry {
	return kongtest.Entry{"policy": "{domain: " + domain + ", rules: [" + rules + "]}"}
}

func with(entry kongtest.Entry, key string, value any) kongtest.Entry {
	entry[key] = value
	return entry
}

func onRedis(r *testenv.Redis, entry kongtest.Entry) kongtest.Entry {
	return with(with(entry, "redis_url", r.URL()), "redis_timeout", 10_000)
}

func TestKongIdentity(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		g.configure(entries{"": inline("api", "{name: plan, tiers: {anonymous: 2/hour, free: 3/hour, pro: 4/hour}}")})
		request := "GET " + g.url + "/"
		expectAllowed(t, 3, 5, request, "Host: auth.test", "apikey: demo-alice")
		expectAllowed(t, 0, 1, request, "Host: auth.test", "apikey: demo-alice", "From: 127.0.2.1")
		expectAllowed(t, 4, 5, request, "Host: auth.test", "apikey: demo-bob")
		// The anonymous consumer is not one user.
		expectAllowed(t, 2, 3, request, "Host: auth.test", "From: 127.0.2.2")
		expectAllowed(t, 2, 3, request, "Host: auth.test", "From: 127.0.2.3", "apikey: wrong")
		expectAllowed(t, 0, 1, request, "Host: open.test", "From: 127.0.2.3", "X-Consumer-Username: carol",
			"X-Consumer-ID: 1",
			"X-Consumer-Groups: pro", "X-Credential-Identifier: 1", "X-Forwarded-For: 198.51.100.1",
			"X-Real-IP: 198.51.100.1")
	})
}

func TestKongEntriesNeverMixAndEditsApply(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		config := entries{
			"":             inline("global", "{name: r, limits: 1/hour}"),
			"route.test":   inline("route", "{name: r, limits: 2/hour}"),
			"service.test": inline("service", "{name: r, limits: 3/hour}"),
		}
		g.configure(config)
		for host, limit := range map[string]int{"open.test": 1, "route.test": 2, "service.test": 3} {
			expectAllowed(t, limit, 5, "GET "+g.url+"/", "Host: "+host)
		}
		config["route.test"] = inline("route", "{name: r, limits: 6/hour}")
		g.configure(config)
		expectAllowed(t, 4, 5, "GET "+g.url+"/", "Host: route.test")
		expectAllowed(t, 0, 1, "GET "+g.url+"/", "Host: service.test")

		config["route.test"] = with(inline("service", "{name: r, limits: 2/hour}"), "key_prefix", "apart")
		config[""] = inline("service", "{name: r, limits: 4/hour}")
		g.configure(config)
		expectAllowed(t, 2, 3, "GET "+g.url+"/", "Host: route.test")
		expectAllowed(t, 1, 2, "GET "+g.url+"/", "Host: open.test")
		testenv.Contains(t, g.log(), "share counters")
	})
}

func TestKongOneEntryHoldsAWholeSite(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		g.configure(entries{"": inline("api", `{name: site, by: [], limits: 12/hour},
			{name: route, match: {route: [route.test, `+kongtest.UnnamedRoute+`]}, by: route, limits: 2/hour},
			{name: service, match: {service: scoped}, limits: 3/hour},
			{name: guests, match: {consumer: anonymous}, by: consumer, limits: 1/hour}`)})
		request := "GET " + g.url + "/"
		expectAllowed(t, 2, 3, request, "Host: route.test")
		expectAllowed(t, 2, 3, request, "Host: unnamed.test", "Host-Is: odd")
		expectAllowed(t, 3, 4, request, "Host: service.test")
		expectAllowed(t, 1, 1, request, "Host: auth.test", "From: 127.0.2.1")
		expectAllowed(t, 0, 1, request, "Host: auth.test", "From: 127.0.2.2")
		expectAllowed(t, 4, 5, request, "Host: open.test", "Route: route.test", "Service: scoped")
	})
}

func TestKongGroups(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		g.configure(entries{"": inline("api", `{name: plan, limits: 100/hour},
			{name: gold, match: {group: gold}, limits: 200/hour, replaces: plan},
			{name: beta, match: {group: beta, path: /beta}, limits: 50/hour}`)})
		limit := func(path string, headers ...string) string {
			return send(t, "GET "+g.url+path, headers...).Get("RateLimit-Limit")
		}
		testenv.Equal(t, "in gold", limit("/", "Host: auth.test", "apikey: demo-alice"), "200")
		testenv.Equal(t, "in beta too", limit("/beta", "Host: auth.test", "apikey: demo-alice"), "50")
		testenv.Omits(t, g.log(), "group is absent")
		spellings := []string{"X-Consumer-Groups", "x_consumer-groups", "X-Consumer_Groups", "X_CONSUMER_GROUPS"}
		for _, name := range spellings {
			for _, client := range [][]string{
				{"Host: open.test"}, {"Host: auth.test"}, {"Host: auth.test", "apikey: demo-bob"},
				{"Host: unnamed.test", "Host-Is: odd"},
			} {
				forged := append(slices.Clone(client), name+": gold", name+": gold")
				testenv.Equal(t, fmt.Sprint(forged), limit("/", forged...), "100")
			}
			testenv.Equal(t, "leaving a group by "+name,
				limit("/beta", "Host: auth.test", "apikey: demo-alice", name+": none"), "50")
		}
		testenv.Contains(t, g.log(), "group is absent")
	})
}

func TestKongDeniesAGRPCCaller(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		g.configure(entries{"": inline("api", "{name: r, limits: 0/hour}")})
		conn := (&server{grpc: g.http2Addr}).dial(t, nil)
		_, err := ask(conn, "any=call")
		testenv.Equal(t, "status", status.Code(err), codes.ResourceExhausted)
		testenv.Equal(t, "message", status.Convert(err).Message(), "Rate limit exceeded: 0 requests per hour.")
		overHTTP1 := send(t, "POST "+g.url+"/", "Content-Type: application/grpc-web")
		testenv.Contains(t, overHTTP1.body, `"code":"rate_limit_exceeded"`)
	})
}

func TestKongOddRequests(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		g.configure(entries{"": with(inline("api", `{name: path, match: {path: /p/**}, by: [], limits: 2/hour},
			{name: header, match: {path: /h}, by: tenant, limits: 2/hour},
			{name: query, match: {path: /q}, by: a, limits: 2/hour},
			{name: shared, match: {n: 42}, limits: 1/hour}`), "attributes", map[string]string{
			"tenant": "header:X-Tenant",
			"a":      "query:a",
			"n":      "shared:n",
		})})
		get := "GET " + g.url
		if strings.Contains(t.Name(), "/Kong/") && testenv.KongIsOld(t) { // It refuses a target that is not UTF-8.
			expectAllowed(t, 2, 3, get+"/p/a")
		} else {
			expectAllowed(t, 2, 3, get+"/p/%ff")
			expectAllowed(t, 0, 1, get+"/p/\xff?\xfe")
		}
		expectAllowed(t, 0, 1, get+"//x/../%70/"+strings.Repeat("x", 7000))
		for _, path := range []string{"/x#/../p/a", "/p#x", "/x/%2e%2e/p"} {
			expectAllowed(t, 0, 1, get+path)
		}
		expectAllowed(t, 2, 3, get+"/h", "X-Tenant: \xff", "X-Other: \xfe")
		expectAllowed(t, 2, 3, get+"/h", "X-Tenant: \xfe")
		expectAllowed(t, 2, 3, get+"/q?a")
		expectAllowed(t, 2, 3, get+"/q?a=1")
		expectAllowed(t, 0, 1, get+"/q?b=%zz;&%61=%31&a=2")
		expectAllowed(t, 1, 2, get+"/", "X-Shared: 42")
	})
}

func TestKongPolicyThatDoesNotLoad(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		path := tempFile(t, "domain: file\nrules: [{name: r, limts: 1/hour}]")
		request := "GET " + g.url + "/"
		awaitLog := func(text string) {
			t.Helper()
			testenv.Eventually(t, text, func() bool { sendMany(t, 1, request); return strings.Contains(g.log(), text) })
		}
		g.configure(entries{"": {"policy_file": path}})
		expectAllowed(t, 5, 5, request)
		awaitLog(path + ":2: unknown key")
		awaitLog("requests pass unlimited")

		testenv.Must(t,
			os.WriteFile(path,
				[]byte("{domain: file, rules: [{name: r, limits: 2/hour}, {name: m, meter: tokens, limits: 9/hour}]}"),
				0o644))
		awaitLog("Kong does not charge the meter")
		testenv.Must(t, os.WriteFile(path, nil, 0o644))
		awaitLog("keeping the last good one")
		expectAllowed(t, 2, 3, request, "From: 127.0.2.1")

		g.configure(entries{"": inline("inline", "{name: r, limits: 3/hour}")})
		sendMany(t, 1, request)
		g.configure(entries{"": {"policy": "not a policy"}})
		expectAllowed(t, 3, 4, request, "From: 127.0.2.1")
		awaitLog("config.policy:1")
	})
}

func TestKongWarnsOfAQuotaThatAnEditRestarts(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		for _, name := range []string{"plan", "tariff"} {
			g.configure(entries{"": inline("api", "{name: "+name+", limits: {quota: 9/month}}")})
			expectAllowed(t, 2, 2, "GET "+g.url+"/")
		}
		testenv.Contains(t, g.log(), "starts afresh: it seems to have been rule")
	})
}

func TestKongDescriptorFile(t *testing.T) {
	testenv.AvoidMidnight()
	onEveryKong(t, func(t *testing.T, g gateway) {
		g.configure(entries{"": {
			"policy": `{domain: d, descriptors: [
				{key: user, descriptors: [{key: path, rate_limit: {unit: day, requests_per_unit: 1}}]},
				{key: remote_address, rate_limit: {unit: day, requests_per_unit: 4}}]}`,
			"descriptors": [][]string{{"remote_address"}, {"user", "path"}},
		}})
		expectAllowed(t, 1, 1, "GET "+g.url+"/a?1", "Host: auth.test", "apikey: demo-alice")
		expectAllowed(t, 0, 1, "GET "+g.url+"/a?2", "Host: auth.test", "apikey: demo-alice")
		expectAllowed(t, 2, 3, "GET "+g.url+"/a", "Host: auth.test")
	})
}

func TestKongWhileRedisFails(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		redis := testenv.StartRedis(t)
		redis.Signal(syscall.SIGSTOP)
		g.configure(entries{"": with(inline("api", `{name: plan, match: {path: /}, limits: 2/hour},
			{name: login, match: {path: /deny}, limits: 9/s, on_store_failure: deny},
			{name: pay, match: {path: /error}, limits: 9/s, on_store_failure: error}`), "redis_url", redis.URL())})
		expectAllowed(t, 2, 4, "GET "+g.url+"/")
		testenv.Contains(t, expectAllowed(t, 0, 1, "GET "+g.url+"/deny").body, "limiter_unavailable")
		testenv.Equal(t, "status", send(t, "GET "+g.url+"/error").status, http.StatusInternalServerError)
		testenv.Contains(t, g.log(), "Redis is down")
		redis.Signal(syscall.SIGCONT)
		testenv.Eventually(t, "Redis's return", func() bool {
			return send(t, "GET "+g.url+"/error").status == http.StatusOK
		})
	})
}

func TestKongHoldsARequest(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		g.configure(entries{"": inline("api", "{name: r, limits: {rate: 10/s, max_delay: 1s}}")})
		start := time.Now()
		expectAllowed(t, 4, 4, "GET "+g.url+"/")
		if elapsed := time.Since(start); elapsed < 300*time.Millisecond {
			t.Errorf("four requests were not spaced: they took %v", elapsed)
		}
	})
}

func TestOneBudgetThroughEnvoyAndKong(t *testing.T) {
	testenv.AvoidMidnight()
	path := tempFile(t,
		"{domain: api, headers: [ratelimit, x-ratelimit, ietf], "+
			"rules: [{name: plan, tiers: {free: [{quota: 6/day}, {rate: 50/h, algorithm: sliding_log}]}}]}")
	redis := testenv.StartRedis(t)
	envoy := startEnvoy(t, example("envoy.yaml"), startServer(t, "--config", path, "--redis", redis.URL(), patient))
	onEveryKong(t, func(t *testing.T, g gateway) {
		g.configure(entries{"": onRedis(redis, kongtest.Entry{"policy_file": path})})
		weirctl(t, "reset", "--config", path, "--redis", redis.URL(), "user=alice", "tier=free")
		viaEnvoy := func() response { return send(t, "GET "+envoy+"/", bearer(t, "alice")) }
		viaKong := func() response { return send(t, "GET "+g.url+"/", "Host: auth.test", "apikey: demo-alice") }
		testenv.Eventually(t, "the reset", func() bool { return viaEnvoy().status == http.StatusOK })
		for i, via := range []func() response{viaKong, viaEnvoy, viaKong, viaKong, viaEnvoy} {
			r := via()
			testenv.Equal(t, "answer", fmt.Sprint(r.status, " ", r.Get("RateLimit-Remaining")), fmt.Sprint("200 ", 4-i))
		}

		ours := regexp.MustCompile(`(?i)ratelimit|retry-after|quota|content-type`)
		denial := func(r response) string {
			maps.DeleteFunc(r.Header, func(name string, _ []string) bool { return !ours.MatchString(name) })
			return fmt.Sprint(r.status, r.Header, r.body)
		}
		testenv.Eventually(t, "the same denial from both, within one second", func() bool {
			return denial(viaEnvoy()) == denial(viaKong())
		})
		testenv.Contains(t, denial(viaKong()), "429", "quota_exceeded", "X-Quota-Warning", "Ratelimit-Policy",
			"X-Ratelimit-Reset", "application/json")
	})
}
