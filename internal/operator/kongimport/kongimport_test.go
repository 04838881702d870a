package kongimport

import (
	"fmt"
	"strings"
	"testing"

	corereply "github.com/weir-limiter/weir/internal/core/reply"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

const head = "_format_version: '3.0'\n"

func mustImport(t *testing.T, config string) Result {
	t.Helper()
	result, err := Import("k.yaml", []byte(config), "api")
	testenv.Must(t, err)
	return result
}

func rigFor(t *testing.T, config string) *limitertest.Rig {
	t.Helper()
	rig := limitertest.New(t, mustImport(t, config).Policy)
	testenv.Equal(t, "warnings", fmt.Sprint(rig.Config.Warnings), "[]")
	return rig
}

func passes(rig *limitertest.Rig, attributes string) (allowed int) {
	for range 20 {
		if rig.Ask(1, attributes).Allowed {
			allowed++
		}
	}
	return allowed
}

func TestEachEntryHasItsOwnBudgetAndReply(t *testing.T) {
	rig := rigFor(t, testenv.ReadFile(t, "testdata/bundled.yaml"))
	for _, c := range []struct {
		request string
		want    int
	}{
		{"ip=192.0.2.1 route=a", 3},
		{"ip=192.0.2.1 route=b", 3},
		{"ip=2001:db8::1 route=b", 3},
		{"ip=2001:db8::2 route=b", 3},
		{"ip=192.0.2.1 route=p path=/p/hot", 3},
		{"ip=192.0.2.2 route=p path=/p/hot", 0},
		{"ip=192.0.2.1 route=p path=/p/cold", 3},
		{"ip=192.0.2.2 route=p path=/p/cold", 3},
		{"ip=192.0.2.1 route=e", 1},
	} {
		testenv.Equal(t, c.request, passes(rig, c.request), c.want)
	}
	var r corereply.Reply
	r.Render(rig.Ask(1, "ip=192.0.2.1 route=e"))
	testenv.Equal(t, "reply", fmt.Sprintf("%d %s", r.Status, r.Body), `503 {"message":"Slow down"}`)
}

// Each entry in turn is the most specific that is on, and so the only one to count.
func TestMostSpecificEntryWins(t *testing.T) {
	scopes := []string{
		"route: r, service: s, consumer: c", "route: r, consumer: c", "service: s, consumer: c", "route: r, service: s",
		"consumer: c", "route: r", "service: s", "route: null",
	}
	for winner := range scopes {
		config := head + "services: [{name: s, routes: [{name: r}]}]\nconsumers: [{username: c}]\nplugins:\n"
		for i, scope := range scopes {
			config += fmt.Sprintf("- {name: rate-limiting, %s, enabled: %t, config: {hour: %d}}\n",
				scope, i >= winner, 10-i)
		}
		rig := rigFor(t, config)
		testenv.Equal(t, scopes[winner], passes(rig, "ip=192.0.2.1 route=r service=s user=c"), 10-winner)
		testenv.Equal(t, "anybody else", passes(rig, "route=x service=x user=x tier="+ownLimits), 3)
	}
}

func TestEverySpellingOfAScopeGivesTheSamePolicy(t *testing.T) {
	const id = "0f6d2c1e-5b7a-4c3d-9e8f-123456789abc"
	const plugin = "{name: rate-limiting, config: {minute: 5}"
	const route = "routes: [{name: r, id: " + id + "}]\n"
	want := mustImport(t, head+"routes: [{name: r, plugins: ["+plugin+"}]}]").Policy
	for _, config := range []string{
		head + "services: [{name: s, plugins: {}, routes: [{name: r, plugins: [" + plugin + "}]}]}]",
		head + "plugins: [" + plugin + ", route: r}]",
		head + "plugins: [" + plugin + ", route: " + id + ", service: null}]\n" + route,
		head + route + "plugins: [" + plugin + ", route: {id: " + id + "}}]",
		head + route + "---\nplugins: [" + plugin + ", route: {name: r}, protocols: [https]}]",
		head + "_plugin_configs: {low: {minute: 9}}\nplugins: [" + plugin + ", _config: low, route: r}]",
		head + "_plugin_configs: {low: {minute: 5}}\nplugins: [{name: rate-limiting, _config: low, route: r}]",
		`{"_format_version":"3.0","plugins":[{"name":"rate-limiting","route":"r","config":` +
			`{"minute":5.0,"hour":null,"limit_by":"consumer","sync_rate":-1,"redis":{"host":null}}}]}`,
		"apiVersion: v1\nkind: ConfigMap\ndata:\n  kong.yml: |\n    " + head +
			"    plugins: [" + plugin + ", route: r}]",
	} {
		result := mustImport(t, config)
		testenv.Equal(t, config, result.Policy+result.Notes.Error(), want)
	}
}

func TestSettings(t *testing.T) {
	for settings, want := range map[string]string{
		"second: 1":                                           "[{rate: 1/second, algorithm: fixed_window}]",
		"month: 9, year: 10":                                  "[{quota: 9/month}, {quota: 10/year}]",
		"day: 1, limit_by: credential":                        "by: [api_key]",
		"day: 1, limit_by: service":                           "by: [service]",
		"day: 1, limit_by: header, header_name: X-Tenant":     "x_tenant: header:X-Tenant",
		"day: 1, limit_by: header, header_name: User":         "by: [header_user]",
		"day: 1, limit_by: header, header_name: X-Auth-Token": "by: [x_auth_token_api_key]",
		"day: 1, limit_by: path, path: '/a/*/{b}'":            "path: /a/%2A/%7Bb%7D",
		"day: 1, hide_client_headers: true":                   "hidden: true",
		`day: 1, error_message: 'No "${x}"'`:                  `{"message":"No \"$${x}\""}`,
		"day: 1, policy: redis, redis_host: h":                "on_store_failure: allow",
		"day: 1, policy: cluster, fault_tolerant: false":      "on_store_failure: error",
		"day: 1, policy: redis, redis: {host: '::1', port: 1, database: 2, username: u, password: s3cret, " +
			"ssl: true, server_name: n}": "rediss://u:PASSWORD@[::1]:1/2?tls_insecure=true&tls_server_name=n",
	} {
		config := head + "plugins: [{name: rate-limiting, config: {" + settings + "}}]"
		rigFor(t, config)
		result := mustImport(t, config)
		testenv.Contains(t, result.Policy, want)
		testenv.Omits(t, result.Policy+result.Notes.Error(), "s3cret")
	}
}

func TestRedisFromAPartial(t *testing.T) {
	result := mustImport(t, head+`partials: [{name: shared, type: redis-ce, config: {host: cache, port: 7}}]
plugins: [{name: rate-limiting, partials: [{name: shared, path: config.redis}], config: {hour: 1, policy: redis}}]`)
	testenv.Contains(t, result.Policy, "redis://cache:7")
}

func TestAnonymousConsumerIsOneCaller(t *testing.T) {
	rig := rigFor(t, head+`plugins: [{name: key-auth, config: {anonymous: guest}},
  {name: rate-limiting, config: {hour: 5}}, {name: rate-limiting, consumer: guest, config: {hour: 2}}]`)
	testenv.Equal(t, "a guest", passes(rig, "consumer=guest ip=192.0.2.1"), 2)
	testenv.Equal(t, "another", passes(rig, "consumer=guest ip=192.0.2.2"), 0)
	testenv.Equal(t, "a consumer's counter is shared", rig.Ask(1, "consumer=alice").Shown.Shared, false)
}

func TestWhatIsNotCarriedOverIsListed(t *testing.T) {
	const first = head + "plugins:\n- {name: rate-limiting, config: {hour: 1}}\n"
	const second = "- {name: rate-limiting, route: r, config: {hour: 1, "
	for _, c := range []struct {
		more, want string
		leftOut    int
	}{
		{more: "- {name: rate-limiting-advanced}", want: "4: this entry of rate-limiting-advanced is not imported"},
		{more: "- {name: response-ratelimiting}", want: "4: this entry of response-ratelimiting is not imported"},
		{more: "- {name: rate-limiting, enabled: false}", want: "4: the entry for every request is off"},
		{more: "- {name: rate-limiting, protocols: [tcp]}", want: "4: the entry for every request is off"},
		{more: second + "sync_rate: 0.1}}", want: "4: sync_rate is not carried over"},
		{more: second + "error_code: 200}}", want: "4: error_code 200 becomes 429"},
		{more: second + "day: 2.5}}", want: "4: day is rounded up"},
		{more: second + "day: 1e30}}", want: "4: day is lowered"},
		{more: second + "minutes: 2}}", want: `4: the setting "minutes" is not carried over; did you mean "minute"?`},
		{more: second + "policy: cluster}}", want: "4: Weir cannot count in Kong's database"},
		{more: second + "policy: redis, redis_host: h}}", want: "3: this entry will count in the Redis of line 4"},
		{more: second + "policy: redis, redis: {host: '{vault://env/h}'}}}", want: "4: Redis's host is a reference"},
		{more: second + "policy: redis, redis: {host: h, timeout: 9}}}", want: "4: Redis's timeout is not carried"},
		{more: second + "}, ordering: {}}", want: "4: ordering is not carried over"},
		{
			more: "- {name: rate-limiting, consumer: c, config: {hour: 2, limit_by: ip}}",
			want: "4: in Kong, this entry can share counters with the one on line 3",
		},
		{more: "consumers: [{username: a},\n {custom_id: a}]", want: `5: this consumer and the one on line 4 are both`},
		{
			more: "- {name: rate-limiting, route: 0f6d2c1e-5b7a-4c3d-9e8f-123456789abc, config: {hour: 1}}",
			want: "4: route 0f6d2c1e-5b7a-4c3d-9e8f-123456789abc is not in this file",
		},
		{
			more: "routes: [{paths: [/], plugins: [{name: rate-limiting, config: {hour: 1}}]}]",
			want: "4: the entry for the route on line 4 is left out", leftOut: 1,
		},
		{
			more: "consumer_groups: [{name: g, plugins: [{name: rate-limiting, config: {hour: 1}}]}]",
			want: `4: the entry for consumer_group "g" is left out`, leftOut: 1,
		},
	} {
		result := mustImport(t, first+c.more)
		testenv.Contains(t, result.Notes.Error(), "k.yaml:"+c.want)
		testenv.Equal(t, c.more+" left out", result.LeftOut, c.leftOut)
	}
}

func TestBadFiles(t *testing.T) {
	const entry = head + "plugins:\n- name: rate-limiting\n  "
	for config, want := range map[string]string{
		"domain: api\nrules: []":                      " the file has no _format_version",
		head:                                          " found no rate-limiting entry",
		head + "plugins: a":                           "2: plugins is text",
		entry + "config: {}":                          "3: the entry has no limit",
		entry + "config: {hour: 0}":                   `4: hour is "0"; expected a number above 0`,
		entry + "config: {hour: .nan}":                `4: hour is ".nan"; expected a number above 0`,
		entry + "config: {hour: 1, limit_by: user}":   `4: limit_by is "user"`,
		entry + "config: {day: 1, limit_by: header}":  "3: limit_by is header, but there is no header_name",
		entry + "config: {hour: 1, limit_by: path}":   "3: limit_by is path",
		entry + "_config: none":                       `4: _config is "none"`,
		entry + "route: {}":                           "4: the reference to a route is empty",
		entry + "config:\n    hour: ${{ env \"N\" }}": "5: hour is a template",
		entry + "config: &c {hour: 1}\n- {name: rate-limiting, config: *c}": "5: there is already an entry",
	} {
		_, err := Import("k.yaml", []byte(config), "api")
		testenv.Contains(t, fmt.Sprint(err), "k.yaml:"+want)
	}
}

func TestPolicyGrowsInStepWithTheFile(t *testing.T) {
	const each = 500
	var config strings.Builder
	config.WriteString(head + "plugins:\n- {name: rate-limiting, config: {hour: 1}}\n")
	for i := range each {
		fmt.Fprintf(&config, "- {name: rate-limiting, route: r%d, config: {hour: 2}}\n", i)
		fmt.Fprintf(&config, "- {name: rate-limiting, consumer: c%d, config: {hour: 3}}\n", i)
	}
	if size := len(mustImport(t, config.String()).Policy); size > 4*config.Len() {
		t.Errorf("%d bytes became %d", config.Len(), size)
	}
}
