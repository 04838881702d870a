package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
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
			route("auth.test", object{"name": "key-auth", "config": object{"anonymous": "anonymous"}}),
			{"name": "open", "paths": []string{"/"}, "strip_path": false},
		}},
	}
	declared["plugins"] = append(weir(""), object{"name": "pre-function", "config": object{"access": []string{
		`kong.ctx.shared.n = tonumber(kong.request.get_header("x-shared") or "")
		if kong.request.get_host() == "push.test" then return kong.response.exit(200, "` + fmt.Sprint(k.pushes) +
			`") end`,
	}}})
	return declared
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
	kong := testenv.StartKong(t, testenv.KongOptions{Plugin: binary(t, "kong-plugin"), Config: config, Workers: 2})
	for range 2 { // It must pass again straight away.
		output, err := exec.Command("make", "-C", testenv.Root(), "smoke", "ENVOY_URL="+envoy,
			"KONG_URL="+kong.URL).CombinedOutput()
		t.Logf("%s", output)
		if err != nil {
			t.Error(err)
		}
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
	testenv.WriteFile(t, k.Prefix, "declared.yaml", string(declared))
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
