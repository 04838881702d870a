package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/operator/kongimport"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// A randomSite has two services of two routes each, and three consumers, of which the
// last may be the anonymous one. Its names are its own, so its counters start afresh.
type randomSite struct {
	*rand.Rand
	number   int
	upstream string
	redis    *testenv.Redis
}

func (s randomSite) name(kind string, n int) string { return fmt.Sprintf("%s%d-%d", kind, s.number, n) }

func (s randomSite) oneOf(choices ...string) string { return choices[s.IntN(len(choices))] }

// config returns the site with no limiter.
func (s randomSite) config() object {
	auth := object{}
	if s.IntN(2) == 0 {
		auth["anonymous"] = s.name("c", 2)
	}
	var services, consumers []object
	for i := range 2 {
		guarded := object{"name": s.name("r", 2*i), "paths": []string{"/" + s.name("r", 2*i)}}
		guarded["plugins"] = []object{{"name": "key-auth", "config": auth}}
		open := object{"name": s.name("r", 2*i+1), "paths": []string{"/" + s.name("r", 2*i+1)}}
		services = append(services,
			object{"name": s.name("s", i), "url": "http://" + s.upstream, "routes": []object{guarded, open}})
	}
	for i := range 3 {
		keys := []object{{"key": s.name("k", 2*i)}, {"key": s.name("k", 2*i+1)}}
		consumers = append(consumers, object{"username": s.name("c", i), "keyauth_credentials": keys})
	}
	return object{"_format_version": "3.0", "services": services, "consumers": consumers}
}

func (s randomSite) entries() []object {
	byScope := map[string]object{}
	for range 3 + s.IntN(8) {
		entry := object{}
		for _, kind := range []struct {
			key   string
			count int
		}{{"route", 4}, {"service", 2}, {"consumer", 3}} {
			if s.IntN(5) < 2 {
				entry[kind.key] = s.name(kind.key[:1], s.IntN(kind.count))
			}
		}
		scope := fmt.Sprint(entry)
		maps.Copy(entry, object{"name": "rate-limiting", "enabled": s.IntN(8) > 0, "config": s.settings()})
		byScope[scope] = entry
	}
	var all []object
	for _, scope := range slices.Sorted(maps.Keys(byScope)) {
		all = append(all, byScope[scope])
	}
	return all
}

// settings has no limit for a second, which the two Kongs would not begin together.
func (s randomSite) settings() object {
	config := object{}
	count := 1 + s.IntN(4)
	for len(config) == 0 {
		for _, period := range []string{"minute", "hour", "day", "month", "year"} {
			if s.IntN(3) == 0 {
				config[period] = count
				count += s.IntN(3)
			}
		}
	}
	if len(config) == 1 && s.IntN(3) == 0 { // On Redis, a denial by one period is charged to the others.
		port, _ := strconv.Atoi(testenv.Port(s.redis.Addr))
		maps.Copy(config, object{"policy": "redis", "redis_host": "127.0.0.1", "redis_port": port})
	}
	config["limit_by"] = s.oneOf("consumer", "consumer", "credential", "ip", "service", "header", "path")
	config["header_name"] = s.oneOf("X-Tenant", "X-Token")
	config["path"] = "/" + s.name("r", s.IntN(4)) + "/hot"
	config["hide_client_headers"] = s.IntN(5) == 0
	if s.IntN(3) == 0 {
		config["error_code"] = 403 + 100*s.IntN(2)
		config["error_message"] = s.oneOf("Slow down", `A \"quote\", <é> and ${rule}`)
	}
	return config
}

func (s randomSite) request() (path string, headers []string) {
	headers = []string{fmt.Sprintf("From: 127.3.%d.%d", s.number, 1+s.IntN(2))}
	for _, header := range []struct{ name, kind string }{{"Apikey", "k"}, {"X-Tenant", "t"}, {"X-Token", "x"}} {
		if s.IntN(4) > 0 {
			headers = append(headers, header.name+": "+s.name(header.kind, s.IntN(4)))
		}
	}
	return "/" + s.name("r", s.IntN(4)) + s.oneOf("/hot", "/hot?a=1", "/cold"), headers
}

func pushConfig(t *testing.T, k *testenv.Kong, config object, plugins []object) {
	t.Helper()
	config = maps.Clone(config)
	config["plugins"] = plugins
	marker := fmt.Sprint("/ready", rand.Int())
	config["routes"] = []object{{"paths": []string{marker}, "plugins": []object{
		{"name": "pre-function", "config": object{"access": []string{"return kong.response.exit(204)"}}},
	}}}
	body, err := json.Marshal(config)
	testenv.Must(t, err)
	r, err := http.Post(k.AdminURL+"/config", "application/json", bytes.NewReader(body))
	testenv.Must(t, err)
	defer r.Body.Close()
	if text, _ := io.ReadAll(r.Body); r.StatusCode != http.StatusCreated {
		t.Fatalf("Kong refused the config: %s", text)
	}
	testenv.Eventually(t, "the push", func() bool {
		return send(t, "GET "+k.URL+marker).status == http.StatusNoContent
	})
}

// importedEntry returns the entry that the policy's comment asks for, or nil if the
// import lists a difference in the counting.
func (s randomSite) importedEntry(t *testing.T, config object, entries []object) object {
	config = maps.Clone(config)
	config["plugins"] = entries
	text, err := json.Marshal(config)
	testenv.Must(t, err)
	result, err := kongimport.Import("kong.json", text, s.name("kong", 0))
	if said := fmt.Sprint(err, result.Notes); strings.Contains(said, "share") || strings.Contains(said, "found no") {
		return nil
	}
	testenv.Must(t, err)
	var commented []struct{ Config object }
	testenv.Must(t,
		yaml.Unmarshal([]byte(strings.Join(firstGroups(`(?m)^#   (.*)`, result.Policy), "\n")), &commented))
	settings := commented[0].Config
	delete(settings, "policy_file")
	maps.Copy(settings, object{"policy": result.Policy, "redis_timeout": 10_000})
	return object{"name": "weir", "config": settings}
}

// essence describes a response, less what docs/kong-migrating.md says differs.
// It returns the time until the reset apart, since the clock moves.
func essence(r response) (text string, reset int) {
	text = fmt.Sprint(r.status)
	for _, name := range slices.Sorted(maps.Keys(r.Header)) {
		if strings.Contains(name, "Ratelimit-") && name != "Ratelimit-Reset" {
			text += fmt.Sprint(" ", name, r.Header[name])
		}
	}
	if r.status != http.StatusOK {
		var body struct{ Message string }
		text += fmt.Sprint(" ", r.Get("Content-Type"), json.Unmarshal([]byte(r.body), &body), body)
	}
	left := r.Get("RateLimit-Remaining")
	if left == "" || left == r.Get("X-RateLimit-Remaining-Month") || left == r.Get("X-RateLimit-Remaining-Year") {
		return text, 0
	}
	if retry := r.Get("Retry-After"); retry != "" {
		text += fmt.Sprint(" retry at the reset: ", retry == r.Get("RateLimit-Reset"))
	}
	reset, _ = strconv.Atoi(r.Get("RateLimit-Reset"))
	return text, reset
}

// firstDifference sends the same requests to the site with the bundled plugin, and to
// its import. It returns "" if all are answered alike, and adds to statuses.
func (s randomSite) firstDifference(t *testing.T, before, after *testenv.Kong, statuses map[int]int) string {
	const requests = 150
	config := s.config()
	var bundled []object
	var imported object
	for imported == nil {
		bundled = s.entries()
		imported = s.importedEntry(t, config, bundled)
	}
	pushConfig(t, before, config, bundled)
	pushConfig(t, after, config, []object{imported})
	if left := time.Until(time.Now().Truncate(time.Minute).Add(time.Minute)); left < 5*time.Second {
		time.Sleep(left + 50*time.Millisecond) // Kong's clock cannot be controlled.
	}
	for i := range requests {
		path, headers := s.request()
		old := send(t, "GET "+before.URL+path, headers...)
		want, wantReset := essence(old)
		got, reset := essence(send(t, "GET "+after.URL+path, headers...))
		if got != want || max(reset-wantReset, wantReset-reset) > 1 {
			return fmt.Sprintf("request %d, %s %q:\n got %s, reset %d\nwant %s, reset %d\n%v\n%s",
				i, path, headers, got, reset, want, wantReset, bundled, imported)
		}
		statuses[old.status]++
	}
	return ""
}

func TestRealKongAnswersAsBeforeAfterAnImport(t *testing.T) {
	const sites = 60
	before, after := startKongWith(t, `_format_version: "3.0"`, ""), startKongWith(t, `_format_version: "3.0"`, "")
	upstream, redis := testenv.StartUpstream(t), testenv.StartRedis(t)
	statuses := map[int]int{}
	for seed := range sites {
		site := randomSite{rand.New(rand.NewPCG(uint64(seed), 14)), seed, upstream, redis}
		testenv.Equal(t, fmt.Sprint("site ", seed), site.firstDifference(t, before, after, statuses), "")
	}
	t.Log("statuses:", statuses)
	for _, status := range []int{200, 403, 429, 503} {
		testenv.Equal(t, fmt.Sprint("some got ", status), statuses[status] > 0, true)
	}
}
