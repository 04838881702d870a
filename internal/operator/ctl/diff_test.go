package ctl

import (
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestDiff(t *testing.T) {
	const old = `domain: api
exempt: [{api_key: [s3cret, b, c, d, e, f]}]
rules:
  - {name: plan, by: [client, path], limits: 5/minute, tiers: {free: {quota: 9/day}, pro: {quota: 99/month}}}
  - {name: login, match: {path: /login}, limits: [3/hour], ban: {for: 1h}}
`
	t.Chdir(t.TempDir())
	testenv.WriteFile(t, ".", "old.yaml", old)
	for _, c := range []struct {
		from, to, want  string
		restarts, fails bool
	}{
		{from: "3/hour", to: "3 per hour", want: "No limit changes."},
		{from: "9/day", to: "8/day", want: "api plan tier free 9 per calendar day (UTC) 8 per calendar day (UTC)"},
		{from: "9/day", to: "9/day, timezone: Asia/Tokyo", want: "(UTC) 9 per calendar day (Asia/Tokyo)"},
		{
			from: "tiers: {", to: "tiers: {staff: unlimited, ",
			want: "tier staff 5 per minute (sliding_window) unlimited",
		},
		{from: "name: plan", to: "name: tariff, id: plan", want: "api tariff name plan tariff"},
		{from: "/login", to: "/signin", want: "api login match path is /login path is /signin"},
		{from: "e, f]", to: "e, g]", want: "api - exempt api_key is sha256:"},
		{from: "ban: {for: 1h}", to: "shadow: true", want: "ban of 1 hour after a denial shadow"},
		{from: "free: {quota: 9/day}", to: "free: unlimited", want: "(UTC) unlimited"},

		{
			from: "3/hour", to: "3/day",
			want: `Counters of rule "login" in "api" start afresh: a limit's period`, restarts: true,
		},
		{from: "5/minute", to: "{rate: 5/minute, burst: 2}", want: `Counters of rule "plan"`, restarts: true},
		{from: "name: login", to: "name: signin", want: `it seems to have been rule "login"`, restarts: true},
		{from: "name: login", to: "name: login, id: l", want: `its id was "login"`, restarts: true},
		{from: "ban: {", to: "shadow: true, ban: {", want: "those in shadow are kept apart", restarts: true},
		{from: "for: 1h", to: "for: 2h", want: "bans under way are lifted", restarts: true},

		{
			from: "9/day", to: "9/month",
			want: `Quotas of rule "plan" in "api" start afresh: free: a limit's`, fails: true, restarts: true,
		},
		{from: "name: plan", to: "name: tariff", want: "add id: plan to carry on", fails: true, restarts: true},
		{from: "[client, path]", to: "client", want: "its by was [client, path]", fails: true, restarts: true},
		{from: "domain: api", to: "domain: v2", want: `it was in the domain "api"`, fails: true, restarts: true},
		{from: "rules:", to: "ipv4_prefix: 8\nrules:", want: "IPv4 /8, IPv6 /64", fails: true, restarts: true},
		{from: "rules:", to: "ipv4_prefix: 24\nrules:", want: "its ipv4_prefix was 32", fails: true, restarts: true},
		{
			from: "rules:", to: "ignore_path_case: true\nrules:",
			want: "ignore_path_case changed", fails: true, restarts: true,
		},
		{from: "limits: [3", to: "limts: [3", want: `new.yaml:5: unknown key "limts"`, fails: true},
	} {
		testenv.WriteFile(t, ".", "new.yaml", strings.Replace(old, c.from, c.to, 1))
		got := weirctl("", "diff", "old.yaml", "new.yaml")
		testenv.Contains(t, yamlfile.SingleSpaced(got), c.want)
		testenv.Equal(t, c.to+" fails", strings.Contains(got, "failed:"), c.fails)
		testenv.Equal(t, c.to+" restarts", strings.Contains(got, "afresh"), c.restarts)
		testenv.Omits(t, got, "s3cret")
	}
}

func TestDiffOfDescriptorFiles(t *testing.T) {
	const file = "{domain: api, descriptors: [{key: user, rate_limit: {unit: minute, requests_per_unit: 5}}]}"
	dir := t.TempDir()
	got := weirctl("", "diff", "--json", testenv.WriteFile(t, dir, "old.yaml", file),
		testenv.WriteFile(t, dir, "new.yaml", strings.Replace(file, "minute", "hour", 1)))
	testenv.Contains(t, got, `"before": "5 per minute`, `"after": "5 per hour`, `"quota": false`)
}
