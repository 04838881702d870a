package ctl

import (
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestValidateFindsKongEntriesThatHideOthers(t *testing.T) {
	got := weirctl("", "validate", "testdata/kong-precedence.yaml")
	testenv.Contains(t, got,
		`:9: warning: for route "search", this entry turns off the one on line 16`,
		`:12: warning: for service "s2"`, `:22: warning: for consumer "vip"`, "ok, 4 rules in 4 domains")
	testenv.Equal(t, "warnings", strings.Count(got, "warning:"), 3)
}

func TestValidateKongExamples(t *testing.T) {
	got := weirctl("", "validate", "--strict",
		testenv.Root("examples", "kong.yaml"), testenv.Root("examples", "kong-site.yaml"))
	testenv.Contains(t, got, "in place of /etc/weir/policy.yaml")
	testenv.Omits(t, got, "failed")
}

func TestValidateKongEntries(t *testing.T) {
	t.Chdir(t.TempDir())
	testenv.WriteFile(t, ".", "bad.yaml", "domain: api\nrules: [{name: a, limts: 1/s}]")
	testenv.WriteFile(t, ".", "good.yaml", "domain: api\n"+perClient)
	const (
		id   = "0f6d2c1e-5b7a-4c3d-9e8f-123456789abc"
		head = "_format_version: '3.0'\nroutes: [{name: search, id: " + id + "}]\n" +
			"plugins:\n- name: weir\n  config:\n    "
		good        = "policy_file: /etc/good.yaml\n    "
		hidingACL   = "- {name: acl, config: {hide_groups_header: true}}"
		ownFunction = "- {name: pre-function, route: search}"
		otherEntry  = "- {name: weir, route: search, config: {policy_file: /etc/good.yaml}}"
	)
	matching := func(match string) string {
		return "policy: '{domain: api, rules: [{name: a, limits: 1/s, match: {" + match + "}}]}'\n"
	}
	byGroup := matching("group: a")
	for config, want := range map[string]string{
		"policy: |\n      domain: api\n      rules:\n      - {name: a, limts: 1/s}": `k.yaml:9: unknown key "limts"`,
		`policy: "domain: api\nrules: [{name: a, limts: 1/s}]"`:                     `k.yaml:6: unknown key "limts"`,
		"policy: {domain: api}":       `k.yaml:6: policy is a mapping; expected text; write "policy: |"`,
		"policy_file: /none/bad.yaml": `bad.yaml:2: unknown key "limts"`,
		"policy_file: /none/none":     "k.yaml:6: warning: policy_file /none/none is not here",
		"domain: api":                 "k.yaml:4: expected exactly one of policy and policy_file",

		good + "redis: a":                    `k.yaml:7: unknown key "redis"`,
		good + "redis_url: s3cret@host":      "k.yaml:7: redis_url is not a URL",
		good + "lease: 2m":                   `k.yaml:7: lease is "2m"; expected a time of up to a minute`,
		good + "lease: 0":                    `write "0" in quotes`,
		good + "replicas: 0":                 `k.yaml:7: replicas is "0"`,
		good + "domain: apj":                 `k.yaml:4: the policy does not fit the entry: domain: unknown`,
		good + "attributes: {a: 'cookie:a'}": `k.yaml:7: "cookie:a" is not header:NAME`,
		good + "\n  enabled: false":          "k.yaml: warning: no entry of the plugin weir is enabled",

		matching("tenant: a"):    `k.yaml:4: warning: the attribute "tenant" is always absent`,
		matching("route: serch"): `route "serch", which this file does not have; did you mean "search"?`,
		matching("route: " + id): `route "search" by its id`,

		byGroup:                              "group needs the acl plugin",
		byGroup + hidingACL:                  "k.yaml:7: warning: the attribute group is absent for every request",
		byGroup + ownFunction:                `is absent for route "search"`,
		byGroup + "acls: [{group: 'a, b'}]":  `k.yaml:7: warning: group "a, b" is taken for several`,
		good + "\n  route: serch":            `the entry is on route "serch"`,
		good + "\n- name: weir":              "k.yaml:8: there is already an entry for every request",
		good + "\n- name: rate-limiting":     "k.yaml:8: warning: rate-limiting is still on",
		"policy_file: good.yaml":             "is relative to wherever Kong is started",
		matching("}, reply: {status: 444"):   "closes the connection",
		good + "meters: {a: bytes}":          `k.yaml:7: "bytes" is not header:NAME, shared:KEY or response_bytes`,
		good + "meters: {a: response_bytes}": `k.yaml:7: warning: no rule has the meter "a"`,
		matching("}, count: {status: 401"):   `k.yaml:6: warning: rule "a" limits nothing in Kong without reports`,
		matching("}, meter: m, tiers: {"):    `k.yaml:6: warning: Kong does not charge the meter`,
		byGroup + otherEntry:                 "share counters",
	} {
		testenv.WriteFile(t, ".", "k.yaml", head+config)
		got := weirctl("", "validate", "k.yaml")
		testenv.Contains(t, got, want)
		testenv.Equal(t, config+" fails", strings.Contains(got, "failed:"), !strings.Contains(got, "warning:"))
		testenv.Omits(t, got, "s3cret")
	}
}

func TestImport(t *testing.T) {
	const config = "_format_version: '3.0'\nplugins: [{name: rate-limiting, config: {hour: 1}}]\n"
	got := weirctl(config, "import", "kong", "-", "--domain", "edge")
	testenv.Contains(t, got, "domain: edge", "1/hour")
	testenv.Omits(t, got, "failed")
	testenv.Contains(t,
		weirctl(config+"routes: [{plugins: [{name: rate-limiting, config: {hour: 2}}]}]", "import", "kong", "-"),
		"stdin:3: the entry for", "1/hour", "failed: the policy lacks 1 of the entries")
	testenv.Contains(t, weirctl(config, "import", "kong.yaml"), "expected weirctl import kong FILE")
}
