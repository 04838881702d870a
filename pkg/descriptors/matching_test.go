package descriptors

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestRegexNotAndExcept(t *testing.T) {
	expectPlans(t, `
domain: api
rules:
  - name: bots
    match: {agent: {regex: "(?i)bot|crawl", not: GoodBot}, user: {not: "*"}, ip: {not: [10.0.0.0/8]}}
    except: [{method: GET, path: /robots.txt}, {group: staff}]
    by: []
    limits: 1/s
  - {name: other, match: {kind: [a, {regex: ^b$}], group: {not: [paid, {regex: ^vip}]}}, by: [], limits: 1/s}
  - {name: host, match: {host: {regex: '^API\.'}, method: {regex: ^p}}, by: [], limits: 1/s}
  - {name: unpaid, match: {path: /buy, tier: {not: pro}}, by: [], limits: 1/s}`, map[string]string{
		"agent=myBOT/1 ip=192.0.2.1":             "bots:1()",
		"agent=crawler":                          "bots:1()",
		"agent=GoodBot":                          "",
		"agent=curl":                             "",
		"ip=192.0.2.1":                           "",
		"agent=bot user=u":                       "",
		"agent=bot ip=10.1.1.1":                  "",
		"agent=bot method=GET path=//robots.txt": "",
		"agent=bot method=GET path=/search/../robots.txt": "bots:1()",
		"agent=bot group=a group=staff":                   "",
		"kind=b":                                          "other:1()",
		"kind=bb":                                         "",
		"kind=a group=x group=vip1":                       "",
		"host=Api.example.com:80 method=put":              "host:1()",
		"path=/buy tier=pro":                              "",
		"path=/buy tier=unknown":                          "unpaid:1()",
	})
}

func TestRegexOnAPath(t *testing.T) {
	expectPlans(t, `
domain: api
rules:
  - {name: a, match: {path: {regex: '^/v\d+/(?P<project>[^/]+)/(?P<more>x/)?.*:run$'}},
     by: [project, more], limits: 1/s}`,
		map[string]string{
			"path=/v1/p/x/job:run":        "a:1(project=p,more=x/)",
			"path=//v1/./%70/job%3Arun/?": "a:1(project=p)",
			"path=/v1/g%2Fp/job:run":      "a:1(project=g/p)",
			"path=/v1/p/a%0Ab:run":        "a:1(project=p)",
			"path=/v1/p/job:run/more":     "",
			"path=/V1/p/job:run":          "",
		})
}

func TestPathsAsTheUpstreamReadsThem(t *testing.T) {
	expectPlans(t, `
domain: api
ignore_path_case: true
ignore_path_parameters: true
exempt: [{path: /health}]
rules:
  - {name: login, match: {path: [/auth/Login, /café]}, by: path, limits: 1/s}
  - {name: file, match: {path: "/files/{Name}"}, by: Name, limits: 1/s}
  - {name: old, match: {path: {regex: ^/OLD/}}, by: [], limits: 1/s}`, map[string]string{
		"path=/AUTH/%4cogin":                "login:1(path=/auth/login)",
		"path=/auth;a=1/login;jsessionid=2": "login:1(path=/auth/login)",
		"path=/health/..;/auth/login":       "login:1(path=/auth/login)",
		"path=/CAF%C3%89":                   "login:1(path=/café)",
		"path=/auth/login%3Bx":              "",
		"path=/Files/Report;v=2?a;b":        "file:1(Name=report)",
		"path=/old/x":                       "old:1()",
		"path=/Health;x":                    "exempt",
	})
}

func TestNoSpellingOfAQueryEscapes(t *testing.T) {
	expectPlans(t, `
domain: api
exempt: [{query.probe: "1"}]
rules:
  - {name: csv, match: {query.format: [csv, a b]}, by: [], limits: 1/s}
  - {name: all, match: {path: /all}, except: {query.page: "*"}, by: [], limits: 1/s}
  - {name: shop, match: {path: /shop}, by: query.id, limits: 1/s}`, map[string]string{
		"path=/?format=csv":                "csv:1()",
		"path=/?%66ormat=%63sv":            "csv:1()",
		"path=/?format=a+b":                "csv:1()",
		"path=/?format=json&format=csv":    "csv:1()",
		"path=/?format=csv&format":         "csv:1()",
		"path=/?x=%zz;format=csv":          "csv:1()",
		"path=/?format=csv#x":              "csv:1()",
		"path=/?format=json":               "",
		"path=/?format=csv query.format=x": "",
		"path=/ query.format=csv":          "csv:1()",

		"path=/all?probe=1":         "exempt",
		"path=/all?probe=1&probe=1": "exempt",
		"path=/all?probe=1&probe=0": "all:1()",
		"path=/all?x=a;probe=1":     "all:1()",
		"path=/all#?probe=1":        "all:1()",
		"path=/all?page=2":          "",
		"path=/all?page=2&page=":    "all:1()",

		"path=/shop?id=%31":    "shop:1(query.id=1)",
		"path=/shop?id=1&id=2": "shop:1(query.id=1) shop:1(query.id=2)",
	})
}

func TestMatchingIsBounded(t *testing.T) {
	config := mustParse(t, `{domain: api, exempt: [{user: monitor}], rules: [
		{name: a, match: {agent: {regex: "bot.{100}x"}}, limits: 1/s},
		{name: b, match: {query.format: csv}, limits: 1/s},
		{name: c, match: {path: /shop}, by: query.id, limits: 1/s}]}`)
	var formats, ids string
	for i := range 500 {
		formats += fmt.Sprint("&format=", i)
		ids += fmt.Sprint("&id=", i)
	}
	long := strings.Repeat("bot", 20_000)
	for attributes, isRefused := range map[string]bool{
		"agent=" + long:                        true,
		"agent=" + long[:3000]:                 false,
		"user=monitor agent=" + long:           false,
		"agent=" + strings.Repeat("a", 60_000): false,
		"path=/?" + formats:                    false,
		"path=/shop?" + ids:                    true,
	} {
		err := config.Plan(callOf(attributes), &Plan{})
		testenv.Equal(t, attributes[:20]+" is refused", errors.Is(err, ErrValueTooLong), isRefused)
	}
}

func TestIPv4Prefix(t *testing.T) {
	expectPlans(t, `{domain: api, ipv4_prefix: 24, rules: [
		{name: a, limits: 1/s}, {name: b, ipv4_prefix: 32, limits: 1/s}]}`, map[string]string{
		"ip=192.0.2.7":        "a:1(ip=192.0.2.0/24) b:1(ip=192.0.2.7)",
		"ip=::ffff:192.0.2.8": "a:1(ip=192.0.2.0/24) b:1(ip=192.0.2.8)",
	})
}

func TestRuleWithAnIDKeepsItsCountersWhenRenamed(t *testing.T) {
	before := mustParse(t, "{domain: api, rules: [{name: plan, limits: {quota: 9/month}}]}")
	renamed := File{"f.yaml", []byte("{domain: api, rules: [{name: tariff, id: plan, limits: {quota: 9/month}}]}")}
	after, err := Parse([]File{renamed}, Options{Previous: before})
	testenv.Must(t, err)
	testenv.Equal(t, "warnings", len(after.Warnings), 0)
	call := callOf("user=u")
	testenv.Equal(t, "key", planOf(t, after, call).Checks[0].Key(), planOf(t, before, call).Checks[0].Key())
}

func TestPoliciesMerge(t *testing.T) {
	merge := func(second string) (*Config, error) {
		return Parse([]File{
			{"a.yaml", []byte("domain: api\nipv4_prefix: 24\ndefault_tier: free\nrules: [{name: plan, limits: 1/s}]")},
			{"b.yaml", []byte("domain: api\n" + second)},
		}, Options{MergeDomains: true})
	}
	const export = "rules: [{name: export, match: {path: /x}, limits: 2/s, tiers: {free: 3/s}, replaces: plan}]"
	config, err := merge("default_tier: 'free'\nexempt: [{path: /health}]\n" + export)
	testenv.Must(t, err)
	for attributes, want := range map[string]string{
		"ip=192.0.2.1":         "plan:1(ip=192.0.2.0/24)",
		"ip=192.0.2.1 path=/x": "export:2(ip=192.0.2.1)",
		"user=u path=/x":       "export:3(user=u)",
		"path=/health":         "exempt",
	} {
		testenv.Equal(t, attributes, summary(planOf(t, config, callOf(attributes))), want)
	}
	for second, want := range map[string]string{
		"default_tier: pro\n" + export: "b.yaml:2: default_tier holds for the whole domain, and differs at a.yaml:3",

		"rules: [{name: plan, tiers: {free: 1/s}}]":   `b.yaml:2: rule name "plan" is already used at a.yaml:4`,
		strings.Replace(export, "plan}", "plans}", 1): `b.yaml:2: replaces names "plans"`,
		"descriptors: []": "already defined at a.yaml:1, in the other format",
	} {
		_, err := merge(second)
		testenv.Contains(t, fmt.Sprint(err), want)
	}
}

// BenchmarkPlanWithRegexes has 10,000 rules, of which 100 try a regex on every request.
func BenchmarkPlanWithRegexes(b *testing.B) {
	var text strings.Builder
	for i := range 9900 {
		fmt.Fprintf(&text, "- {name: r%d, match: {method: GET, path: '/v1/thing%[1]d/{id}'}, limits: 1/s}\n", i)
	}
	for i := range 50 {
		fmt.Fprintf(&text,
			"- {name: a%d, match: {agent: {regex: '(?i)bot%[1]d|crawl%[1]d|spider/%[1]d'}}, limits: 1/s}\n", i)
		fmt.Fprintf(&text,
			`- {name: p%d, match: {path: {regex: '^/v\d+/report%[1]d/[0-9a-f]+$'}}, limits: 1/s}`+"\n", i)
	}
	config := mustParse(b, "domain: api\nrules:\n"+text.String())
	const browser = "Mozilla/5.0_(Macintosh;_Intel_Mac_OS_X_10_15_7)_AppleWebKit/537.36_" +
		"(KHTML,_like_Gecko)_Chrome/131.0"
	for name, c := range map[string]struct{ path, agent string }{
		"no regex matches": {"/v1/thing97/7", browser},
		"two do":           {"/v2/report7/c0ffee", browser + "_Bot7"},
	} {
		b.Run(name, func(b *testing.B) {
			call := callOf("user=alice method=GET path=" + c.path)
			call.Descriptors[0].Entries = append(call.Descriptors[0].Entries, Entry{Key: "agent", Value: c.agent})
			plan := &Plan{}
			for b.Loop() {
				if err := config.Plan(call, plan); err != nil || len(plan.Checks) == 0 {
					b.Fatal(len(plan.Checks), err)
				}
			}
		})
	}
}
