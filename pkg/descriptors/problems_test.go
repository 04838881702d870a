package descriptors

import (
	"fmt"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// problemsOf returns a file's errors or, if it loads, its warnings.
func problemsOf(text string) string {
	config, err := parse(text)
	if err != nil {
		return err.Error()
	}
	return Problems(config.Warnings).Error()
}

func TestMisplacedSecretIsNeverQuoted(t *testing.T) {
	const policy = "domain: api\nrules: []\n"
	for _, slip := range []string{
		policy + "exempt:\n- api_key KEY",
		policy + "exempt:\n- api_key:KEY",
		policy + "exempt:\n- KEY",
		policy + "exempt: KEY",
		policy + "exempt: [{api_key KEY}]",
		policy + "exempt: [{api_key: other, KEY}]",
		policy + "exempt: [{api_key: *KEY}]",
		policy + "exempt: [{api_key: 'KEY*'}]",
		policy + "exempt: [{api_key: '!KEY'}]",
		policy + "exempt:\n- ip: 10.0.0.0/8\n    api_key KEY",
		policy + "assign: [{tier: a, match: {api_key: other}, KEY}]",
		policy + "assign: [{tier: a, match: KEY}]",
		policy + "api_key KEY: 1",
		"api_key KEY",
		"domain: api\ndescriptors: [{key: api_key, value KEY}]",
		"domain: api\ndescriptors: [{key: api_key, value: KEY}, {key: api_key, value: KEY}]",
	} {
		for _, secret := range []string{"sk_live_X", "letmein", "123456", "9f8e7d6c5b4a"} {
			text := strings.ReplaceAll(slip, "KEY", secret)
			if problems := problemsOf(text); problems == "" || strings.Contains(problems, secret) {
				t.Errorf("%s\ngave %q", text, problems)
			}
		}
	}
	// Where a word may be a mere slip, only what looks like a key is left out.
	for _, slip := range []string{
		"assign: [{KEY: pro}]",
		"exempt: [{ip: [KEY]}]",
		"exempt: [{KEY: []}]",
		"headers: KEY",
		"assign: [{tier: KEY, match: {}}]",
	} {
		for _, secret := range []string{"sk_live_X", "hunter2", "9f8e7d6c5b4a", "AIzaSyDxKqLmNoPq"} {
			text := policy + strings.ReplaceAll(slip, "KEY", secret)
			if problems := problemsOf(text); problems == "" || strings.Contains(problems, secret) {
				t.Errorf("%s\ngave %q", text, problems)
			}
		}
	}
}

func TestHabitsFromOtherToolsGetAdvice(t *testing.T) {
	for line, want := range map[string]string{
		"match: {path: '/api/v[0-9]+/users'}":       "not a regular expression; write *",
		"match: {path: /docs/.*}":                   "a final ** for any rest",
		"match: {path: /(a|b)}":                     "a list for alternatives",
		"match: {path: /login$}":                    "not a regular expression",
		"match: {path: '/orders/:id'}":              "write {id}",
		"match: {path: '/orders/<int:id>/x'}":       "write {id}",
		"match: {path: '/files/{rest...}'}":         "** for any rest",
		"match: {user: '!admin'}":                   "not as a negation; write {not: VALUE}",
		"match: {method: '!GET'}":                   "not as a negation",
		"match: {user: !not admin}":                 "YAML tag",
		"match: {method: ANY}":                      "leave method out",
		"match: {host: .example.com}":               "start it with *.",
		"match: {agent: '^curl'}":                   "not a regular expression",
		"match: {region: eu|us}":                    "write a list",
		"match: {user: 'alice, bob'}":               "write a list",
		"match: {forwarded: 10.0.0.0/8}":            "match on ip",
		"match: {client: alice}":                    "match on user, api_key or ip",
		"match: {path: '/img/{png,jpg}'}":           "a list of paths",
		"by: user+ip":                               `by "user+ip" is taken as one attribute`,
		"by: ip/24":                                 "write by: ip",
		"by: user, ip":                              "write a list",
		"by: '{project}'":                           "without its braces",
		"by: 'header:X-Tenant'":                     "under a plain name",
		"by: global":                                "write by: []",
		"by: []\n  tiers: {pro: 9/s}":               "add tier to by",
		"by: path\n  tiers: {pro: 9/s}":             "add tier to by",
		"by: client\n  match: {path: '/{client}'}":  "rename the segment",
		"by: user\n  match: {path: ['/{user}', /]}": "rename the segment",
		"cost: 2": "never fits",

		"match: {path: ['/v1/*:generate', /$batch, /files/*.*, /.well-known/**, /Items(1), /c++, /%3Aid]}": "",
		"match: {user: [auth0|123, a+b@example.com], host: ['*.example.com', '[::1]']}":                    "",
		"match: {path: '/{client}'}":          "",
		"by: tier\n  tiers: {pro: 9/s}":       "",
		"by: []\n  tiers: {staff: unlimited}": "",
	} {
		got := problemsOf(ruleHead + "limits: 1/s\n  " + line)
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s\n got %s\nwant %s", line, got, want)
		}
	}
	const ranged = "{domain: api, descriptors: [{key: %s, value: 10.0.0.0/8}]}"
	testenv.Contains(t, problemsOf(fmt.Sprintf(ranged, "remote_address")), "use Envoy's masked_remote_address")
	testenv.Contains(t, problemsOf(descriptorHead+"value: /a/:id"), "write *")
	testenv.Equal(t, "a masked address", problemsOf(fmt.Sprintf(ranged, "masked_remote_address")), "")
}

func TestReloadWarnsOfAQuotaThatStartsAfresh(t *testing.T) {
	const before = `domain: api
rules:
- {name: plan, by: [user, region, zone], limits: [9/s, {quota: 100/month}]}
- {name: burst, by: ip, limits: 9/s}`
	for _, c := range []struct{ old, new, want string }{
		{
			"region, zone",
			"zone, region",
			`f.yaml:3: the quota of rule "plan" starts afresh: its by was [user, region, zone]`,
		},
		{"user,", "client,", "its by was"},
		{"name: plan", "name: tariff", `rule "tariff" starts afresh: it seems to have been rule "plan"`},
		{"domain: api", "domain: shop", `rule "plan" of domain "api"`},
		{"100/month", "25/week", "its periods were [month]"},
		{"rules:", "ipv6_prefix: 56\nrules:", "for IPv6 clients"},
		{"user, region", "region, user", ""},
		{"100/month", "200/month, timezone: Asia/Tokyo", ""},
		{"name: burst", "name: spike", ""},
		{"by: ip, limits: 9/s", "limits: {quota: 5/month}", ""},
		{", {quota: 100/month}", "", ""},
	} {
		previous := mustParse(t, before)
		file := File{Name: "f.yaml", Text: []byte(strings.Replace(before, c.old, c.new, 1))}
		config, err := Parse([]File{file}, Options{Previous: previous})
		testenv.Must(t, err)
		got := Problems(config.Warnings).Error()
		if !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%s to %s\n got %s\nwant %s", c.old, c.new, got, c.want)
		}
	}
}

const maxValues = 2_000_000

func TestOversizedFileIsRefusedUnparsed(t *testing.T) {
	// The list is never closed, so the parser would have had another complaint.
	testenv.Contains(t, problemsOf("\nrules: ["+strings.Repeat("a,", maxValues)), "f.yaml:2:",
		"maximum of 2000000 values")
}

func BenchmarkRefusal(b *testing.B) {
	for name, items := range map[string]int{"16 MB": 8_000_000, "just within bounds": maxValues - 10} {
		text := "domain: api\nrules: [" + strings.Repeat("a,", items) + "]"
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, err := parse(text); err == nil {
					b.Fatal("it loaded")
				}
			}
		})
	}
}

func BenchmarkLoad(b *testing.B) {
	for name, shape := range map[string]struct{ rule, exemption string }{
		"own tiers":     {rule: "{name: r%[1]d, tiers: {t%[1]d: 1/s}}"},
		"matched tiers": {rule: "{name: r%[1]d, match: {tier: t%[1]d}, tiers: {t%[1]d: 1/s}}"},
		"costs":         {rule: "{name: r%[1]d, cost: 2, limits: 9/s}"},
		"a chain":       {rule: "{name: r%[1]d, match: {path: /%[1]d}, limits: 1/s, replaces: r%[2]d}"},
		"exemptions":    {"{name: r%[1]d, match: {path: /%[1]d}, limits: 1/s}", "{path: /%[1]d/health}"},
	} {
		for _, count := range []int{500, 5000} {
			var rules, exempt strings.Builder
			for i := 1; i <= count; i++ {
				fmt.Fprintf(&rules, shape.rule+",\n", i, i-1)
				if shape.exemption != "" {
					fmt.Fprintf(&exempt, shape.exemption+",\n", i)
				}
			}
			text := "{domain: api, rules: [{name: r0, cost: 1}, " + rules.String() + "], exempt: [" +
				exempt.String() + "]}"
			b.Run(fmt.Sprint(name, "/", count), func(b *testing.B) {
				for b.Loop() {
					mustParse(b, text)
				}
			})
		}
	}
}
