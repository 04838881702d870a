package descriptors

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

func TestTiers(t *testing.T) {
	expectPlans(t, `
domain: api
default_tier: free
assign:
  - {tier: pro, match: {user: [alice, bob]}}
  - {tier: internal, match: {ip: 10.0.0.0/8}}
  - {tier: pro, match: {tier: legacy-gold}}
rules:
  - name: plan
    tiers: {anonymous: 1/s, free: 2/s, pro: [3/s, 30/m], internal: unlimited}
  - {name: beta, match: {tier: beta}, limits: [4/s]}`, map[string]string{
		"ip=192.0.2.1":                     "plan:1(ip=192.0.2.1)",
		"user= api_key= ip=192.0.2.1":      "plan:1(ip=192.0.2.1)",
		"user=carol":                       "plan:2(user=carol)",
		"user=carol tier=made-up":          "plan:2(user=carol)",
		"user=carol tier=pro":              "plan:3(user=carol) plan:30(user=carol)",
		"user=carol tier=legacy-gold":      "plan:3(user=carol) plan:30(user=carol)",
		"user=carol tier=beta":             "beta:4(user=carol)",
		"user=alice tier=free ip=10.1.1.1": "plan:3(user=alice) plan:30(user=alice)",
		"user=carol ip=10.1.1.1":           "",
		"user=; user=carol; user=alice":    "plan:2(user=carol)",
	})
}

func TestMatching(t *testing.T) {
	expectPlans(t, `
domain: api
exempt: [{path: [/health, /static/**]}, {ip: [10.0.0.0/8, "2001:db8:1::/48"], method: GET}]
rules:
  - {name: login, match: {method: [post, PUT], path: /auth/login/}, by: [], limits: 1/s}
  - {name: pdf, match: {path: [/files/*.pdf, /café]}, by: [], limits: 1/s}
  - {name: host, match: {host: [API.example.com, "*.cdn.example.com", "[::1]"]}, by: [], limits: 1/s}
  - {name: tenant, match: {tenant: "*", code: [404, true, 1.10]}, by: [], limits: 1/s}
  - {name: root, match: {path: /}, by: [], limits: 1/s}`, map[string]string{
		"method=Post path=//auth/./%6Cogin/?x=1":      "login:1()",
		"method=POST path=/health/../auth/login":      "login:1()",
		"method=POST path=/static/%2e%2e/auth/login":  "login:1()",
		"method=POST path=http://host/auth/login#top": "login:1()",
		"method=GET path=/auth/login":                 "",
		"method=POST path=/Auth/login":                "",
		"method=POST":                                 "",
		"path=/health?verbose":                        "exempt",
		"path=/static":                                "exempt",
		"path=/static/a/b":                            "exempt",
		"path=/healthy":                               "",
		"method=GET remote_address=::ffff:10.2.3.4":   "exempt",
		"method=GET ip=[2001:db8:1::5]:443":           "exempt",
		"method=POST ip=10.2.3.4":                     "",
		"method=GET ip=nonsense":                      "",
		"path=/files/a.pdf":                           "pdf:1()",
		"path=/files/a/b.pdf":                         "",
		"path=/caf%c3%a9":                             "pdf:1()",
		"host=api.EXAMPLE.com.:8443":                  "host:1()",
		"host=eu.cdn.example.com":                     "host:1()",
		"host=[::1]:80":                               "host:1()",
		"tenant=x code=1.10":                          "tenant:1()",
		"tenant=x; code=true":                         "tenant:1()",
		"tenant= code=404":                            "",
		"path=/?a":                                    "root:1()",
	})
}

func TestNoSpellingOfAPathEscapes(t *testing.T) {
	expectPlans(t, `
domain: api
exempt: [{path: [/health, /static/**, /users/*]}]
rules:
  - {name: generate, match: {path: ["/models/*:generate", /@me, /$batch, /a%2Ab, /v*0]}, by: [], limits: 1/s}
  - {name: project, match: {path: "/p/{project}/**"}, by: project, limits: 2/s}
  - {name: export, match: {path: /users/*/export}, by: [], limits: 3/s}`, map[string]string{
		"path=/models/big%3Agenerate":               "generate:1()",
		"path=/%40me":                               "generate:1()",
		"path=/%24batch":                            "generate:1()",
		"path=/a*b":                                 "generate:1()",
		"path=/axb":                                 "",
		"path=/v%20":                                "",
		"path=/models%2fbig:generate":               "generate:1()",
		"path=/static/..%2F@me":                     "generate:1()",
		"path=/users/1%2Fexport":                    "export:3()",
		"path=/health#/../@me":                      "generate:1()",
		"path=/p/a/%2e%2e/../health":                "project:2(project=a)",
		"path=/models//../big:generate":             "generate:1()",
		"path=/models/x//%2e%2e/../big:generate":    "generate:1()",
		"path=/q/a%2Fb/../../models%2Fbig:generate": "generate:1()",
		"path=/static%2Fa":                          "",
		"path=/static/a%2Fb":                        "exempt",
		"path=/static/a/../b":                       "exempt",
		"path=//./%68ealth/":                        "exempt",
		"path=/p/group%2Fname/x":                    "project:2(project=group/name)",
		"path=/p/a%2F/x":                            "project:2(project=a/) project:2(project=a)",
		"path=/p/junk/../a":                         "project:2(project=a) project:2(project=junk)",
		"path=/p/a/x%2F..%2Fy/../z%2F":              "project:2(project=a)",
	})
}

func TestDefaultByIsAlwaysTheCaller(t *testing.T) {
	const policy = `
domain: api
rules:
  - {name: default, match: {path: ["/a/{client}", "/b/{user}/{ip}", /c]}, limits: 1/s}
  - {name: explicit, match: {path: "/d/{client}"}, by: client, limits: 1/s}
  - {name: address, match: {path: "/e/{other}/{api_key}"}, by: [remote_address], limits: 1/s}`
	expectPlans(t, policy, map[string]string{
		"path=/a/7 user=alice":     "default:1(user=alice)",
		"path=/b/7/8 ip=192.0.2.1": "default:1(ip=192.0.2.1)",
		"path=/d/7 user=alice":     "explicit:1(client=7)",
		"path=/e/7/8 ip=192.0.2.1": "address:1(ip=192.0.2.1)",
	})
	only := "{domain: api, rules: [{name: a, match: {path: '/{client}'}, limits: 1/s}]}"
	testenv.Equal(t, "attributes", fmt.Sprint(mustParse(t, only).Domain("api").Attributes()), "[api_key ip path user]")
}

func TestAddressStandsInOnlyForAnUnknownCaller(t *testing.T) {
	for _, c := range []struct {
		by, request string
		byAddress   bool
	}{
		{"[user, region]", "user=alice", false},
		{"[region, client]", "api_key=k", false},
		{"[user, api_key]", "api_key=k", false},
		{"[tenant, region]", "tenant=acme", false},
		{"[user, region]", "region=eu", true},
		{"[tenant, region]", "region=eu", true},
		{"[path, tenant]", "path=/", true},
		{"[user, ip, region]", "user=alice", true},
	} {
		config := mustParse(t, "{domain: api, rules: [{name: a, by: "+c.by+", limits: 1/s}]}")
		keyOf := func(request string) engine.Key { return planOf(t, config, callOf(request)).Checks[0].Key() }
		here := keyOf(c.request + " ip=192.0.2.1")
		there := keyOf(c.request + " ip=192.0.2.2")
		testenv.Equal(t, c.by+" with "+c.request+" is by address", here != there, c.byAddress)
		if !c.byAddress {
			testenv.Equal(t, c.by+" with no address", keyOf(c.request), here)
			testenv.Equal(t, c.by+" is shared with another caller", keyOf(c.request+"2") == here, false)
		}
	}
}

func TestReplacedRuleHasNoEffect(t *testing.T) {
	config := mustParse(t, `
domain: api
rules:
  - {name: plan, limits: 100/h}
  - {name: assets, match: {path: /assets/**}, cost: 0}
  - {name: reports, match: {path: /reports/**}, cost: 25, limits: unlimited, replaces: plan}
  - {name: special, match: {path: /*/special}, limits: 2/h, replaces: [assets, reports]}
  - {name: blocked, match: {ip: 192.0.2.9}, limits: 0/minute}`)
	for request, want := range map[string]string{
		"path=/assets/a":              "[plan 0]",
		"path=/assets/special":        "[plan 1 special 1]",
		"path=/reports/a":             "[]",
		"path=/reports/special":       "[plan 1 special 1]",
		"path=/assets/a ip=192.0.2.9": "[plan 0 blocked 1]",
		"path=/x/../assets/a":         "[plan 1]",
	} {
		plan := planOf(t, config, callOf(request))
		var costs []string
		for i, c := range plan.Checks {
			costs = append(costs, fmt.Sprint(plan.Matches[i].Rule.Name, " ", c.Cost))
		}
		testenv.Equal(t, request, fmt.Sprint(costs), want)
	}
}

func TestAnyOfARequestsGroupsMatches(t *testing.T) {
	expectPlans(t, `
domain: api
exempt: [{group: staff}]
rules:
  - {name: paid, match: {group: [gold, silver]}, by: group, limits: 1/s}
  - {name: beta, match: {group: beta}, by: [], limits: 1/s}`, map[string]string{
		"group=other":                          "",
		"group=beta group=gold":                "paid:1(group=gold) beta:1()",
		"group=other; group=silver group=gold": "paid:1(group=silver)",
		"group=gold group=staff":               "exempt",
	})
}

func TestWhoIsCounted(t *testing.T) {
	expectPlans(t, `
domain: api
rules:
  - {name: client, match: {a: "*"}, limits: 1/s}
  - {name: tenant, match: {b: "*"}, by: tenant, ipv6_prefix: 48, limits: 1/s}`, map[string]string{
		"a=1 user=alice api_key=k ip=192.0.2.1": "client:1(user=alice)",
		"a=1 api_key=k ip=192.0.2.1":            "client:1(api_key=sha256:8254c329a92850f6d539dd376f4816ee)",
		"a=1 ip=2001:DB8:0:1:a::b":              "client:1(ip=2001:db8:0:1::/64)",
		"a=1 ip=fe80::1%eth0":                   "client:1(ip=fe80::/64)",
		"a=1 ip=::ffff:192.0.2.1":               "client:1(ip=192.0.2.1)",
		"a=1 ip=192.0.2.1:5555":                 "client:1(ip=192.0.2.1)",
		"a=1":                                   "client:1()",
		"b=1 tenant=a,b=c":                      `tenant:1(tenant=a\,b\=c)`,
		"b=1 ip=2001:db8:0:1::1":                "tenant:1(ip=2001:db8::/48)",
	})
}

func TestCountersAreDistinctExactlyWhenClientsAre(t *testing.T) {
	config := mustParse(t, `
domain: api
rules:
  - name: export
    match: {path: "/p/{project}/**"}
    by: [user, project]
    tiers: {free: [5/hour, 9/hour], pro: [50/hour]}`)
	groups := [][]string{
		{
			"tier=free user=a path=/p/x:1",
			"tier=pro user=a path=/p/x%3a1/more",
			"tier=free user=a path=/p/%78:1 project=forged",
		},
		{"tier=free user=a path=/p/y"},
		{"tier=free user=a,project=x:1 path=/p/y"},
		{"tier=free user=ip=1 path=/p/y"},
		{"tier=free ip=1 path=/p/y"},
		{"tier=free path=/p/y", "tier=free path=/p/z"},
	}
	owners := map[engine.Key]int{}
	for group, requests := range groups {
		for _, request := range requests {
			checks := planOf(t, config, callOf(request)).Checks
			if owner, seen := owners[checks[0].Key()]; seen && owner != group || !seen && request != requests[0] {
				t.Errorf("%s has the wrong counter", request)
			}
			owners[checks[0].Key()] = group
			if len(checks) == 2 && checks[0].Key() == checks[1].Key() {
				t.Errorf("%s: two limits share a counter", request)
			}
		}
	}
}

// Stored counters are found by these strings. Every later release must make them.
func TestFormat1Names(t *testing.T) {
	for _, c := range []struct{ text, request, subject, name string }{
		{"{domain: api, rules: [{name: 'a,b', limits: 1/s}]}", "user=alice", "user=alice", `api,a\,b`},
		{
			"{domain: api, rules: [{name: r, by: [zone, ip], limits: [1/s, 2/s]}]}",
			"ip=192.0.2.1 zone=eu",
			"ip=192.0.2.1",
			"api,r,2,zone=eu",
		},
		{
			"{domain: api, descriptors: [{key: a, descriptors: [{key: b, rate_limit: {unit: day}}]}]}",
			"a=1 b=x=y",
			`a=1,b=x\=y`,
			"api",
		},
	} {
		checks := planOf(t, mustParse(t, c.text), callOf(c.request)).Checks
		if got := checks[len(checks)-1]; got.Subject != c.subject || got.Name != c.name {
			t.Errorf("%s: subject %q and name %q", c.text, got.Subject, got.Name)
		}
	}
}

func TestReplaces(t *testing.T) {
	expectPlans(t, `
domain: api
rules:
  - {name: plan, limits: 1/s}
  - {name: export, match: {path: /export}, tiers: {pro: 2/s, vip: unlimited}, replaces: plan}
  - {name: trial, match: {path: /trial}, limits: 3/s, shadow: true, replaces: [plan]}`, map[string]string{
		"path=/export tier=pro": "export:2()",
		"path=/export tier=vip": "",
		"path=/export":          "plan:1()", // A rule with no limit for the tier lifts none.
		"path=/trial":           "plan:1() trial:3()",
	})
}

func TestCostsAndMeters(t *testing.T) {
	config := mustParse(t, `
domain: api
rules:
  - {name: plan, limits: 100/s}
  - {name: tokens, match: {llm: "*"}, meter: tokens, limits: 1000/h}
  - {name: heavy, match: {path: /heavy/**}, cost: 5}
  - {name: heavier, match: {path: /heavy/er}, cost: 20}
  - {name: free, match: {path: /free}, cost: 0}
  - {name: trial, match: {path: /trial}, cost: 9, limits: 50/s, shadow: true}`)
	hits := func(descriptor int, n uint64) func(*Call) {
		return func(c *Call) {
			c.Descriptors[descriptor].Hits = n
			c.Descriptors[descriptor].HasHits = true
		}
	}
	for _, c := range []struct {
		request string
		change  func(*Call)
		want    string
	}{
		{"path=/", func(*Call) {}, "plan 1"},
		{"path=/heavy", func(*Call) {}, "plan 5"},
		{"path=/heavy/er", func(*Call) {}, "plan 20"},
		{"path=/free", func(*Call) {}, "plan 0"},
		{"path=/trial", func(*Call) {}, "plan 1, trial 9"},
		{"path=/heavy", func(c *Call) { c.Hits = 3 }, "plan 15"},
		{"a=1; path=/", func(c *Call) { c.Hits = 3; hits(1, 0)(c) }, "plan 0"},
		{"path=/heavy", func(c *Call) { c.Descriptors[0].Refund = true }, "plan -5"},
		{"path=/heavy", hits(0, math.MaxUint64), "plan 9007199254740992"},
		{"llm=1", func(*Call) {}, "plan 1, tokens gate"},
		{"llm=1 meter=tokens", hits(0, 400), "tokens 400 always"},
		{"llm=1 meter=tokens", hits(0, 0), "tokens gate"},
		{"llm=1 meter=bytes", hits(0, 400), ""},
		{"meter=tokens; llm=1", hits(0, 400), "plan 1, tokens gate, tokens 400 always"},
	} {
		call := callOf(c.request)
		c.change(call)
		plan := planOf(t, config, call)
		var got []string
		for i, check := range plan.Checks {
			got = append(got, plan.Matches[i].Rule.Name+" "+map[engine.Charge]string{
				engine.ChargeIfRoom: fmt.Sprint(check.Cost),
				engine.ChargeNever:  "gate",
				engine.ChargeAlways: fmt.Sprint(check.Cost, " always"),
			}[check.Charge])
		}
		if strings.Join(got, ", ") != c.want {
			t.Errorf("%s: got %q, want %q", c.request, got, c.want)
		}
	}
}

func TestAttributes(t *testing.T) {
	for rules, want := range map[string]string{
		"{name: a, by: [], limits: 1/s}":                                  "",
		"{name: a, by: ip, limits: 1/s}":                                  "ip",
		"{name: a, tiers: {pro: 1/s}}":                                    "api_key ip tier user",
		"{name: a, match: {path: '/{id}', zone: x}, by: id, limits: 1/s}": "path zone",
	} {
		if got := mustParse(t, "{domain: api, rules: ["+rules+"]}").Domain("api").Attributes(); strings.Join(got,
			" ") != want {
			t.Errorf("%s reads %q, want %q", rules, got, want)
		}
	}
}

func TestBadCalls(t *testing.T) {
	config := mustParse(t, "{domain: api, rules: []}")
	for want, call := range map[string]*Call{
		"no domain":        {Descriptors: make([]Descriptor, 1)},
		"no descriptors":   {Domain: "api"},
		"1024 descriptors": callOf(strings.Repeat("; ", MaxDescriptors)),
		"64 entries":       callOf(strings.Repeat("a=b ", MaxEntries+1)),
	} {
		if err := config.Plan(call, &Plan{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	long := "path=" + strings.Repeat("x", MaxValueBytes)
	planOf(t, config, callOf(long))
	config = mustParse(t, "{domain: api, rules: [], exempt: [{path: /}]}")
	for _, request := range []string{long + "x", long[:5000] + "/%2e%2e/"} {
		if err := config.Plan(callOf(request), &Plan{}); !errors.Is(err, ErrValueTooLong) {
			t.Errorf("a value of %d bytes gave %v", len(request), err)
		}
	}
}

func TestExplain(t *testing.T) {
	config := mustParse(t, `
domain: api
default_tier: free
exempt: [{path: /health}]
assign: [{tier: pro, match: {api_key: s3cret}}]
rules:
  - {name: plan, tiers: {free: 1/s, pro: unlimited}}
  - {name: export, match: {method: GET, path: /export}, limits: 2/m, replaces: plan, hidden: true}
  - {name: partner, match: {api_key: 0ther}, limits: 2/m}`)
	for request, wants := range map[string][]string{
		"user=a tier=gold method=GET path=/export": {
			`no rule names tier "gold"`, "replaced by export", "hidden [2 per minute (sliding_window)] user=a",
		},
		"api_key=s3cret method=PUT": {"assign entry 1", "[unlimited]", "method is PUT, not GET", "api_key is sha256:"},
		"method=GET": {
			"no user or api_key", "no limit for tier anonymous", "path is absent, not /export",
		},
		"path=/health": {"path is /health", "the request is exempt"},
	} {
		e, err := config.Explain(callOf(request))
		text := fmt.Sprint(e, err)
		for _, want := range wants {
			if !strings.Contains(text, want) || strings.Contains(text, "s3cret") || strings.Contains(text, "0ther") {
				t.Errorf("%s: want %q and no API key in %s", request, want, text)
			}
		}
	}
}

func BenchmarkPlan(b *testing.B) {
	for _, kind := range []struct{ name, list, rule, request string }{
		{
			"paths",
			"rules",
			"{name: r%d, match: {method: GET, path: '/v1/thing%[1]d/{id}'}, limits: 1/s}",
			"user=alice method=GET path=/v1/thing%d/7",
		},
		{"users", "rules", "{name: r%d, match: {path: /v1/**, user: u%[1]d}, limits: 1/s}", "user=u%d path=/v1/things"},
		{
			"descriptors",
			"descriptors",
			"{key: user, value: u%d, rate_limit: {unit: day, requests_per_unit: 1}}",
			"user=u%d",
		},
		{
			"wildcards",
			"descriptors",
			"{key: path, value: /t%05d/*, rate_limit: {unit: day, requests_per_unit: 1}}",
			"path=/t%05d/x",
		},
	} {
		for _, rules := range []int{10, 10_000} {
			b.Run(fmt.Sprint(kind.name, "/", rules), func(b *testing.B) {
				var text strings.Builder
				calls := make([]*Call, 100)
				for i := range rules {
					fmt.Fprintf(&text, "- "+kind.rule+"\n", i)
				}
				for i := range calls {
					calls[i] = callOf(fmt.Sprintf(kind.request, i*97%rules))
				}
				config := mustParse(b, "domain: api\n"+kind.list+":\n"+text.String())
				plan := &Plan{}
				for i := 0; b.Loop(); i++ {
					if err := config.Plan(calls[i%len(calls)], plan); err != nil || len(plan.Checks) != 1 {
						b.Fatal(len(plan.Checks), err)
					}
				}
			})
		}
	}
}
