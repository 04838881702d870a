package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/testing/kongtest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

type object = map[string]any

type realKong struct {
	*testenv.Kong
	upstream string
	pushes   int
}

func needRealKong(t *testing.T) {
	if os.Getenv("KONG_BIN") == "" {
		t.Skip("KONG_BIN does not name a kong command")
	}
}

func startRealKong(t *testing.T, workers int, flags string, env ...string) *realKong {
	return &realKong{upstream: testenv.StartUpstream(t), Kong: testenv.StartKong(t, testenv.KongOptions{
		Plugin: binary(t, "kong-plugin"), Flags: flags, Config: `_format_version: "3.0"`, Workers: workers, Env: env,
	})}
}

// declare lays out the hosts that kongtest imitates, with the example's consumers.
func (k *realKong) declare(t *testing.T, config entries) object {
	var declared object
	testenv.Must(t, yaml.Unmarshal([]byte(testenv.ReadFile(t, example("kong.yaml"))), &declared))
	weir := func(host string) []object {
		if config[host] == nil {
			return []object{}
		}
		return []object{{"name": "weir", "config": config[host]}}
	}
	route := func(host string, plugins ...object) object {
		return object{"name": host, "hosts": []string{host}, "plugins": append([]object{}, plugins...)}
	}
	k.pushes++
	declared["services"] = []object{
		{
			"name":    "scoped",
			"url":     "http://" + k.upstream,
			"routes":  []object{route("service.test")},
			"plugins": weir("service.test"),
		},
		{"name": "rest", "url": "http://" + k.upstream, "routes": []object{
			route("route.test", weir("route.test")...),
			route("auth.test",
				object{"name": "key-auth", "config": object{"anonymous": "anonymous"}},
				object{"name": "acl", "config": object{"deny": []string{"nobody"}}}),
			{"name": "open", "paths": []string{"/"}, "strip_path": false},
		}},
	}
	declared["routes"] = []object{{
		"id": kongtest.UnnamedRoute, "hosts": []string{"unnamed.test"}, "headers": object{"host-is": []string{"odd"}},
		"plugins": []object{
			{"name": "pre-function", "config": object{"access": []string{"return"}}},
			{"name": "request-termination", "config": object{"status_code": http.StatusOK}},
		},
	}}
	var acls []object
	for user, groups := range kongtest.Groups {
		for _, group := range groups {
			acls = append(acls, object{"consumer": user, "group": group})
		}
	}
	declared["acls"] = acls
	declared["plugins"] = append(weir(""), object{"name": "pre-function", "config": object{"access": []string{
		groupsFunction(t),
		`kong.ctx.shared.n = tonumber(kong.request.get_header("x-shared") or "")
		if kong.request.get_host() == "push.test" then return kong.response.exit(200, "` + fmt.Sprint(k.pushes) +
			`") end`,
	}}})
	return declared
}

// groupsFunction returns the Lua that the manual gives for the attribute group.
func groupsFunction(t *testing.T) string {
	return firstGroups("(?s)access:\n +- \\|\n(.*?)```", testenv.ReadFile(t, testenv.Root("docs", "kong.md")))[0]
}

// push returns Kong's refusal, or "" once the config is in force.
func (k *realKong) push(t *testing.T, config entries) string {
	body, err := json.Marshal(k.declare(t, config))
	testenv.Must(t, err)
	r, err := http.Post(k.AdminURL+"/config", "application/json", bytes.NewReader(body))
	testenv.Must(t, err)
	defer r.Body.Close()
	if text, _ := io.ReadAll(r.Body); r.StatusCode != http.StatusCreated {
		return string(text)
	}
	testenv.Eventually(t, "the push", func() bool {
		return send(t, "GET "+k.URL+"/", "Host: push.test").body == fmt.Sprint(k.pushes)
	})
	return ""
}

func (k *realKong) gateway(t *testing.T) gateway {
	return gateway{
		k.URL,
		k.HTTP2Addr,
		func(config entries) { testenv.Equal(t, "refusal", k.push(t, config), "") },
		func() string { return k.Log(t) },
	}
}

func TestRealKongChecksTheConfig(t *testing.T) {
	needRealKong(t)
	redis := testenv.StartRedis(t, "--requirepass", "s3cret")
	k := startRealKong(t, 1, "", "WEIR_REDIS=redis://:s3cret@"+redis.Addr)
	for want, entry := range map[string]kongtest.Entry{
		"policy_file":          {"domain": "api"},
		"exactly one":          {"policy": "a", "policy_file": "b"},
		"of up to a minute":    {"policy": "a", "lease": "2m"},
		"between 1 and 10000":  {"policy": "a", "redis_timeout": 0},
		"expected redis:":      {"policy": "a", "redis_url": "localhost:6379"},
		"expected header:NAME": {"policy": "a", "attributes": object{"a": "cookie:a"}},
		"unknown field":        {"policy": "a", "redis": "a"},
	} {
		testenv.Contains(t, k.push(t, entries{"": entry}), want)
	}
	testenv.Equal(t, "refusal",
		k.push(t, entries{
			"": with(inline("api", "{name: r, limits: 2/hour, on_store_failure: error}"), "redis_url",
				"{vault://env/weir-redis}"),
		}), "")
	expectAllowed(t, 2, 3, "GET "+k.URL+"/")
	testenv.Omits(t, k.Log(t), "s3cret", "kept in memory")
}

func TestRealKongOnTheExampleAndTheSmokeTest(t *testing.T) {
	needRealKong(t)
	redis := testenv.StartRedis(t)
	envoy := startEnvoy(t, example("envoy.yaml"),
		startServer(t, "--config", example("policy.yaml"), "--redis", redis.URL()))
	config := strings.NewReplacer("upstream:9000", testenv.StartUpstream(t), "redis:6379", redis.Addr,
		"/etc/weir/policy.yaml", example("policy.yaml")).
		Replace(testenv.ReadFile(t, example("kong.yaml")))
	kong := testenv.StartKong(t, testenv.KongOptions{
		Plugin: binary(t, "kong-plugin"), Config: config, Workers: 2, Reports: true,
	})
	for range 2 { // It must pass again straight away.
		output, err := exec.Command("make", "-C", testenv.Root(), "smoke", "ENVOY_URL="+envoy,
			"KONG_URL="+kong.URL).CombinedOutput()
		t.Logf("%s", output)
		if err != nil {
			t.Error(err)
		}
	}
}

func TestRealKongOnTheExampleSite(t *testing.T) {
	needRealKong(t)
	config := strings.NewReplacer("upstream:9000", testenv.StartUpstream(t), "redis:6379", testenv.StartRedis(t).Addr).
		Replace(testenv.ReadFile(t, example("kong-site.yaml")))
	url := "GET " + startKongWith(t, config, "").URL
	for path, want := range map[string]string{"/": "1000 1000", "/search": "10 600", "/invoices": "100 100"} {
		guest := send(t, url+path, "X-Consumer-Groups: partners").Get("RateLimit-Limit")
		partner := send(t, url+path, "apikey: demo-acme").Get("RateLimit-Limit")
		testenv.Equal(t, "limits on "+path, guest+" "+partner, want)
	}
}

// This is the way that docs/kong.md gives.
func TestRealKongLimitsGuessing(t *testing.T) {
	needRealKong(t)
	policy := tempFile(t, "{domain: api, rules: [{name: any-request, by: ip, limits: 3/hour}]}")
	config := strings.NewReplacer(
		"upstream:9000", testenv.StartUpstream(t),
		"redis:6379", testenv.StartRedis(t).Addr,
		"/etc/weir/policy.yaml", policy,
		"reports: true", "",
		"- username: anonymous",
		"- {username: anonymous, plugins: [{name: request-termination, config: {status_code: 401}}]}",
	).Replace(testenv.ReadFile(t, example("kong.yaml")))
	kong := testenv.StartKong(t, testenv.KongOptions{Plugin: binary(t, "kong-plugin"), Config: config, Workers: 1})

	var statuses []int
	for _, key := range []string{"demo-bob", "guess", "guess", "guess", "demo-bob"} {
		statuses = append(statuses, send(t, "GET "+kong.URL+"/", "apikey: "+key).status)
	}
	testenv.Equal(t, "statuses", fmt.Sprint(statuses), "[200 401 401 429 429]")
}

func TestRealKongReloadsUnderLoad(t *testing.T) {
	needRealKong(t)
	redis := testenv.StartRedis(t)
	k := startRealKong(t, 2, "")
	limits := map[string]string{"route.test": "1000001", "service.test": "1000002"}
	config := entries{}
	for host, limit := range limits {
		config[host] = onRedis(redis, inline(host, "{name: r, limits: "+limit+"/hour}"))
	}
	declared, err := json.Marshal(k.declare(t, config))
	testenv.Must(t, err)
	k.Declare(t, string(declared))
	k.Reload(t)
	testenv.Eventually(t, "the old workers to stop", func() bool {
		return strings.Count(k.Log(t), "exited with code 0") >= 2
	})

	var rounds atomic.Int64
	stop := underLoad(t, func() {
		for host, limit := range limits {
			r := send(t, "GET "+k.URL+"/", "Host: "+host)
			testenv.Equal(t, host, fmt.Sprint(r.status, " ", r.Get("RateLimit-Limit")), "200 "+limit)
		}
		rounds.Add(1)
	})
	for range 5 {
		exits := strings.Count(k.Log(t), "exited with code 0")
		k.Reload(t)
		testenv.Eventually(t, "the old workers to stop", func() bool {
			return strings.Count(k.Log(t), "exited with code 0") >= exits+2
		})
	}
	stop()
	t.Logf("%d requests to each route", rounds.Load())
	for host := range limits {
		usage := weirctl(t, "usage", "--json", "--config", tempFile(t, config[host]["policy"].(string)),
			"--redis", redis.URL(), "ip=127.0.0.1")
		testenv.Contains(t, usage, fmt.Sprintf(`"used": %d,`, rounds.Load()))
	}
}

// declaring returns a config with one route and these plugin entries.
func declaring(t *testing.T, plugins string) string {
	return `{_format_version: "3.0", services: [{name: s, url: "http://` + testenv.StartUpstream(t) +
		`", routes: [{name: r, paths: [/]}]}], plugins: [` + plugins + `]}`
}

func weirEntry(policy string) string { return `{name: weir, config: {policy: "` + policy + `"}}` }

func startKongWith(t *testing.T, config, flags string) *testenv.Kong {
	needRealKong(t)
	return testenv.StartKong(t,
		testenv.KongOptions{Plugin: binary(t, "kong-plugin"), Flags: flags, Config: config, Workers: 1})
}

// pluginID returns that of the newest process that Kong's workers have started.
func pluginID(t *testing.T, k *testenv.Kong) (pid int) {
	t.Helper()
	testenv.Eventually(t, "one plugin server", func() bool {
		master := strings.TrimSpace(testenv.ReadFile(t, k.Prefix+"/pids/nginx.pid"))
		workers, _ := exec.Command("pgrep", "-d,", "-P", master).Output()
		ids, _ := exec.Command("pgrep", "-n", "-P", strings.TrimSpace(string(workers))).Output()
		_, err := fmt.Sscan(string(ids), &pid)
		return err == nil
	})
	return pid
}

func TestRealKongKeepsTheLastGoodPolicy(t *testing.T) {
	config := declaring(t, weirEntry(twoAnHour))
	k := startKongWith(t, config, "")
	expectAllowed(t, 2, 3, "GET "+k.URL+"/")
	awaitSavedPolicy(t, k.Prefix)

	k.Declare(t, strings.Replace(config, twoAnHour, misspelt, 1))
	old := pluginID(t, k)
	k.Reload(t)
	awaitExit(t, old)
	testenv.Eventually(t, "the typo", func() bool {
		send(t, "GET "+k.URL+"/")
		return strings.Contains(k.Log(t), "limts")
	})
	expectAllowed(t, 2, 3, "GET "+k.URL+"/", "From: 127.0.2.1")
	k.Restart(t)
	expectAllowed(t, 2, 3, "GET "+k.URL+"/")
}

func TestRealKongsKilledWorkerTakesThePluginAlong(t *testing.T) {
	k := startKongWith(t, declaring(t, weirEntry(twoAnHour)), "")
	plugin := pluginID(t, k)
	var worker int
	status := testenv.ReadFile(t, fmt.Sprintf("/proc/%d/status", plugin))
	_, err := fmt.Sscan(firstGroups(`PPid:\s+(\d+)`, status)[0], &worker)
	testenv.Must(t, err)
	testenv.Must(t, syscall.Kill(worker, syscall.SIGKILL))
	awaitExit(t, plugin)
	testenv.Eventually(t, "a limit", func() bool { return send(t, "GET "+k.URL+"/").Get("RateLimit-Limit") == "2" })
}

func TestRealKongsMetricsFollowAReloadWithAConnectionOpen(t *testing.T) {
	metrics := testenv.FreeAddr(t)
	k := startKongWith(t, declaring(t, weirEntry("{domain: old, rules: []}")), "-metrics-addr "+metrics)
	old := pluginID(t, k)
	// A request whose body never comes holds the old worker, as a WebSocket does.
	held, err := net.Dial("tcp", strings.TrimPrefix(k.URL, "http://"))
	testenv.Must(t, err)
	defer held.Close()
	_, err = io.WriteString(held, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n")
	testenv.Must(t, err)
	awaitBody(t, "http://"+metrics+"/metrics", `domain="old"`)

	k.Declare(t, declaring(t, weirEntry("{domain: new, rules: []}")))
	k.Reload(t)
	underLoad(t, func() { send(t, "GET "+k.URL+"/") })
	awaitBody(t, "http://"+metrics+"/metrics", `domain="new"`)
	testenv.Equal(t, "the old plugin lives", syscall.Kill(old, 0) == nil, true)
}

func TestRealKongWithThePluginBesideIt(t *testing.T) {
	needRealKong(t)
	k := testenv.StartKong(t, testenv.KongOptions{
		Plugin: binary(t, "kong-plugin"), Sidecar: true, Config: declaring(t, weirEntry(twoAnHour)), Workers: 1,
	})
	expectAllowed(t, 1, 1, "GET "+k.URL+"/")
	testenv.Equal(t, "the Admin API's root", send(t, "GET "+k.AdminURL+"/").status, http.StatusOK)
	k.Restart(t)
	expectAllowed(t, 1, 2, "GET "+k.URL+"/")
}
