package descriptors

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

const (
	ruleHead       = "domain: api\nrules:\n- name: a\n  "
	descriptorHead = "domain: api\ndescriptors:\n- key: k\n  "
)

// badFiles have one problem each, which is given less the file's name.
var badFiles = []struct{ text, want string }{
	{"", "1: the file is empty"},
	{"# only a comment\n", "1: the file is empty"},
	{"- a\n", "1: the document is a list; expected a mapping"},
	{"rules: []", "1: the file has no domain"},
	{"domain: api\nrule: []", `2: unknown key "rule" in a policy; did you mean "rules"?`},
	{"domain: api\nrules:", "2: rules is empty; expected a list"},
	{"domain: api\nexempt: []", "1: the policy has no rules"},
	{
		"domain: api\nrules:\n\t- a",
		"3: not valid YAML: found character that cannot start any token; the line is indented with a tab",
	},
	{
		"domain:\u00a0api\nrules: []",
		"2: not valid YAML: mapping values are not allowed in this context; the file has a no-break space",
	},
	{"domain: api\nrules: [*gone]", "2: not valid YAML: unknown anchor"},
	{"domain: api\n# caf\xe9\n", "2: the text is not UTF-8"},
	{"domain: api\nrules: []\n\x00", "3: found the control character U+0000"},

	{"domain: api\nrules: []\ndomain: b", `3: key "domain" is repeated in a policy; it is also on line 1`},
	{"domain: api\nrules: []\nexempt: [{}]", "3: an empty exemption"},
	{"domain: api\nrules: []\nheaders: [itef]", `3: a header style is "itef"; did you mean "ietf"?`},
	{
		"domain: api\nrules: []\non_store_failure: maybe",
		`3: on_store_failure is "maybe"; expected one of local, allow, deny, error`,
	},
	{"domain: api\nrules: []\nassign: [{tier: a}]", "3: the assignment is incomplete"},
	{"domain: api\nrules: []\nipv6_prefix: 129", `3: ipv6_prefix is "129"; expected a whole number from 1 to 128`},
	{"domain: api\nrules: []\nreply: problems", `3: reply is "problems"; expected problem, or a mapping`},
	{"domain: api\nrules: []\nreply: {status: 200}", `3: status is "200"; expected a whole number from 400 to 599`},
	{"domain: api\nrules: []\nreply: {content_type: text/html}", "3: reply has a content_type but no body"},
	{"domain: api\nrules: []\nreply: {content_type: \"a/b\\r\\nX: y\", body: b}", "3: content_type is"},
	{"domain: api\nrules: []\nreply: {body: {error: slow}}", "3: body is a mapping; expected text"},
	{"domain: api\nrules: []\nreply: {body: '${rule'}", "3: body has a ${ with no }"},
	{
		ruleHead + "limits: 1/s\n  reply:\n    body: ${retry_aftr}",
		`6: body has the unknown name "retry_aftr"; did you mean "retry_after"?`,
	},
	{ruleHead + "cost: 1\n  match: {a: {regex: '(b'}}", "5: the regex for a does not compile: missing closing )"},
	{ruleHead + "cost: 1\n  match: {a: {regex: '(?!b)'}}", "5: the regex for a does not compile: invalid or"},
	{ruleHead + "cost: 1\n  match: {a: {regex: '(abc){900}'}}", "5: the regex for a is too large"},
	{ruleHead + "cost: 1\n  match: {tier: {regex: b}}", "5: the regex for tier cannot be on tier"},
	{ruleHead + "cost: 1\n  match: {query: {format: csv}}", "5: a match cannot have a mapping under query; write"},
	{ruleHead + "cost: 1\n  match: {not: {user: a}}", "5: a match cannot have a mapping under not; put not"},
	{ruleHead + "cost: 1\n  match: {except: {user: a}}", "5: a match cannot have a mapping under except"},
	{ruleHead + "limits: 1/s\n  count: {status: 400-499}", "5: status is the range 400-499; expected a class"},
	{
		ruleHead + "limits:\n  - {quota: 1/day, report: true}\n  - {quota: 2/day, report: true}",
		"6: two quotas by the day have report",
	},
	{ruleHead + "limits: {rate: 1/s, report: true}", "4: report does not go with rate"},
	{ruleHead + "cost: 1\n  match: {a: {regexp: b}}", `5: unknown key "regexp" in the match on a; did you mean`},
	{ruleHead + "cost: 1\n  match: {ip: {not: here}}", `5: ip is "here"; expected an address`},
	{ruleHead + "cost: 1\n  except: [{}]", "5: an empty exception would skip every request"},
	{ruleHead + "cost: 1\n- {name: b, id: a, cost: 1}", `5: the rule on line 3 already counts under "a"`},
	{ruleHead + "cost: 1\n  match: {path: /a;b}\nignore_path_parameters: true", `5: path is "/a;b"`},
	{ruleHead + "limits: 1/s\n  count: {status: [401, 40]}", `5: status is "40"; expected a number from 100 to 599`},
	{ruleHead + "limits: 1/s\n  count: {status: 401}\n  meter: m", "5: count does not go with meter"},
	{ruleHead + "cost: 1\n  count: {status: 401}", "5: count is for a rule's own limits"},
	{ruleHead + "limits: 1/s\n  by: []\n  ban: {for: 1h}", "6: the rule's counter is shared"},
	{ruleHead + "limits: 1/s\n  by: [tier, path]\n  ban: {for: 1h}", "6: the rule's counter is shared"},
	{ruleHead + "limits: 1/s\n  ban: {after: 0/m, for: 1h}", `5: after is "0/m"; expected from 1 to 10,000 denials`},
	{ruleHead + "limits: 1/s\n  ban: {after: 3/m}", "5: the ban does not say how long"},
	{ruleHead + "limits: 1/s\n  ban: {for: ever}", `5: for is "ever"`},
	{ruleHead + "limits: {concurrent: 2, rate: 1/s}", "4: concurrent does not go with rate"},
	{"domain: api\nrules: [{limits: 1/s}]", "2: the rule has no name"},
	{"domain: api\nrules: [{name: \"a\\nb\", cost: 1}]", "2: name is"},
	{"domain: a\nrules: []\n---\ndomain: a\nrules: []", `4: domain "a" is already defined at f.yaml:1`},

	{ruleHead + "cost: 1\n by: ip\n- name: b\n", "5: not valid YAML"},
	{ruleHead + "limits: [1/s\n  by: ip\n", "4: not valid YAML"},
	{ruleHead + "cost: 1\n- name: b\n  match: {path: /a/{b}}\n  cost: 1\n", "6: not valid YAML"},
	{ruleHead + "limts: [1/s]", `4: unknown key "limts" in a rule; did you mean "limits"?`},
	{ruleHead + "by: ip", "3: the rule does nothing"},
	{ruleHead + "limits: []", "4: limits is an empty list"},
	{ruleHead + "limits: [10]", `4: rate is "10"; expected COUNT/PERIOD`},
	{ruleHead + "limits: [10/fortnight]", `4: rate is "10/fortnight"; expected a period`},
	{ruleHead + "limits: [9007199254740993/s]", "4: rate is"},
	{ruleHead + "limits: [{burst: 5}]", "4: the limit has no rate"},
	{ruleHead + "limits: [{rate: 1/s, burst: 0}]", `4: burst is "0"`},
	{
		ruleHead + "limits: [{rate: 1/s, algorithm: token-bucket}]",
		`4: algorithm is "token-bucket"; did you mean "token_bucket"?`,
	},
	{ruleHead + "limits: [{rate: 11k/s, algorithm: sliding_log}]", "4: count 11000 is above sliding_log's maximum"},
	{ruleHead + "limits: [{rate: 1/s, burst: 2, max_delay: 1s}]", "4: a maximum delay needs leaky_bucket"},
	{ruleHead + "limits: [{rate: 1/s, timezone: UTC}]", "4: timezone does not go with rate"},
	{ruleHead + "limits: [{quota: 1/minute}]", "4: quota is \"1/minute\"; expected a count per hour"},
	{
		ruleHead + "limits: [{quota: 1/day, timezone: Mars/Olympus}]",
		`4: timezone is "Mars/Olympus"; expected an IANA name`,
	},
	{ruleHead + "cost: 1\n  shadow: maybe", `5: shadow is "maybe"; expected true or false`},
	{ruleHead + "cost: 1\n- {name: a, cost: 1}", `5: rule name "a" is already used on line 3`},
	{ruleHead + "limits: 1/s\n  replaces: [nobody]", `5: replaces names "nobody", which is not a rule`},
	{ruleHead + "limits: 1/s\n  replaces: [a]", "5: replacing \"a\" makes rule \"a\" replace itself"},
	{
		ruleHead + "tiers: {free: 1/s}\ndefault_tier: fre",
		`5: default_tier "fre" is not a tier of any rule; did you mean "free"?`,
	},
	{ruleHead + "cost: 1\n  match: {path: login}", `5: path is "login"; expected a path that starts with /`},
	{ruleHead + "cost: 1\n  match: {path: /**/a}", "5: path is \"/**/a\"; expected ** only"},
	{ruleHead + "cost: 1\n  match: {path: '/a?b'}", "5: path is \"/a?b\"; expected a path with no query"},
	{ruleHead + "cost: 1\n  match: {path: '/a{b}'}", "5: path is \"/a{b}\"; expected {name} only"},
	{ruleHead + "cost: 1\n  match: {ip: 10.0.0.0/33}", `5: ip is "10.0.0.0/33"; expected an address`},
	{ruleHead + "cost: 1\n  match: {method: 'GET, POST'}", "5: method is"},
	{ruleHead + "cost: 1\n  match: {user: []}", "5: user is an empty list"},

	{descriptorHead + "rate_limits: {}", `4: unknown key "rate_limits" in a descriptor; did you mean "rate_limit"?`},
	{descriptorHead + "rate_limit: {requests_per_unit: 1}", "4: rate_limit has no unit"},
	{
		descriptorHead + "rate_limit: {unit: minutes, requests_per_unit: 1}",
		`4: unit is "minutes"; did you mean "minute"?`,
	},
	{descriptorHead + "rate_limit: {unit: day, unlimited: true}", "4: unit is \"day\", but the limit is unlimited"},
	{descriptorHead + "rate_limit: {unit: day, requests_per_unit: 4294967296}", "4: requests_per_unit is"},
	{descriptorHead + "rate_limit: {unlimited: true, name: a, replaces: [{name: a}]}", `4: replaces names "a"`},
	{descriptorHead + "share_threshold: true", "4: share_threshold is set"},
	{descriptorHead + "value: ''\n- key: k", `5: descriptor "k" is already defined at f.yaml:3`},
	{
		"apiVersion: v1\nkind: ConfigMap\ndata:\n  a.yaml: |\n    domain: a\n    descriptor: []\n",
		`6: unknown key "descriptor"`,
	},
}

func TestBadFiles(t *testing.T) {
	for _, c := range badFiles {
		_, err := parse(c.text)
		var problems Problems
		if !errors.As(err, &problems) || len(problems) != 1 || !strings.HasPrefix(err.Error(), "f.yaml:"+c.want) {
			t.Errorf("%s\n got %v\nwant f.yaml:%s", c.text, err, c.want)
		}
	}
}

func TestEveryProblemIsReportedAtOnce(t *testing.T) {
	_, err := Parse([]File{
		{"b.yaml", []byte("domain: b\ndescriptors: [{}]")},
		{"a.yaml", []byte(ruleHead + "limits: [x]\n  shadow: 2\n  replaces: z\nheader: []")},
	}, Options{})
	var problems Problems
	var places []string
	errors.As(err, &problems)
	for _, p := range problems {
		places = append(places, fmt.Sprint(p.File, ":", p.Line))
	}
	if got := strings.Join(places, " "); got != "a.yaml:4 a.yaml:5 a.yaml:6 a.yaml:7 b.yaml:2" {
		t.Errorf("got %v", err)
	}
}

func TestWarnings(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{testenv.ReadFile(t, testenv.Root("examples", "policy.yaml")), ""},

		{
			ruleHead + "limits: 1/s\n  match: {methd: GET}",
			`5: "methd" is taken as an attribute of your own, which the gateway must send; did you mean "method"?`,
		},
		{ruleHead + "limits: 1/s\n  reply: {body: '{\"a\":${rule}}'}", "5: body is not valid JSON"},
		{ruleHead + "limits: 1/s\nexempt: [{user: {not: a}}]", `5: a client can meet this exemption by leaving out`},
		{ruleHead + "limits: 1/s\n  except: {agent: {not: {regex: bot}}}", "5: a client can meet this exception"},
		{ruleHead + "limits: 1/s\nexempt: [{ip: {not: 10.0.0.0/8}, user: {regex: ., not: a}}]", ""},
		{ruleHead + "limits: 1/s\n  match: {path: /a}\n  except: {path: /**}", `3: rule "a" can never match`},
		{ruleHead + "limits: 1/s\n  match: {path: {regex: b}}\nexempt: [{path: /a}]", ""},
		{ruleHead + "limits: 1/s\n- {name: b, limits: 2/s, replaces: a, except: {user: u}}", ""},
		{ruleHead + "tiers: {pro: 1/s}\n  match: {tier: {not: anonymous}}", ""},
		{ruleHead + `cost: 1` + "\n  " + `match: {a: {regex: "\bbot"}}`, "5: the regex for a has a backspace"},
		{ruleHead + "cost: 1\n  match: {path: {regex: ^api/}}", "5: the regex for path can never match"},
		{ruleHead + "cost: 1\n  match: {path: {regex: '^api|^/b'}, query: {regex: a}}", ""},
		{ruleHead + "cost: 1\n  match: {path: {regex: /^a/i}}", "5: the regex for path has its slashes"},
		{ruleHead + "cost: 1\n  match: {host: {regex: '^a.com:8080$'}}", "5: the regex for host sees no port"},
		{ruleHead + "cost: 1\n  match: {status: 401}", "5: status is taken as an attribute of the request"},
		{ruleHead + "cost: 1\n  match: {query.: csv}", "5: query. names no parameter"},
		{ruleHead + "limits: 1/s\nexempt: [{query.debug: 1}]", "5: any client can meet this exemption by adding"},
		{ruleHead + "limits: 1/s\nexempt: [{path: {regex: health}}]",
			"5: any client can meet this exemption by having"},
		{ruleHead + "limits: 1/s\nexempt: [{path: {regex: ^/health}}, {path: /a, query.b: c}]", ""},
		{ruleHead + "cost: 1\n  match: {a: {regex: /bot/i}}", "5: the regex for a has its slashes"},
		{ruleHead + "cost: 1\n  match: {path: {regex: 'a\\?b'}}", "5: the regex for path sees no query"},
		{ruleHead + "tiers: {pro: 1/s}", `3: rule "a" leaves tier anonymous with no limit`},
		{ruleHead + "tiers: {pro: 1/s}\n  match: {tier: pro}", ""},
		{
			ruleHead + "limits: 1/s\n  match: {path: /a/b*, method: GET}\nexempt: [{path: /a/**}]",
			`3: rule "a" can never match`,
		},
		{ruleHead + "limits: 1/s\n  match: {path: /a/**}\nexempt: [{path: /a/*}]", ""},
		{
			ruleHead + "limits: 1/s\n  match: {ip: 10.1.0.0/16}\nexempt: [{ip: 10.0.0.0/8}]",
			`3: rule "a" can never match`,
		},
		{ruleHead + "limits: 1/s\n  match: {ip: 10.0.0.0/8}\nexempt: [{ip: 10.0.0.0/16}]", ""},
		{ruleHead + "limits: 1/s\n- {name: b, limits: 2/s, replaces: a}", `3: rule "a" can never match by itself`},
		{ruleHead + "limits: 5/s\n- {name: b, cost: 6}", `5: rule "b" costs 6, which never fits`},
		{ruleHead + "limits: 1/s\nassign: [{tier: vip, match: {user: u}}]", `5: tier "vip" is not a tier of any rule`},
		{descriptorHead + "rate_limit: {unit: day}", "4: rate_limit has no requests_per_unit"},
		{
			descriptorHead + "rate_limit: {unit: day, requests_per_unit: 1, shadow_mode: true}",
			"4: shadow_mode has no effect in rate_limit",
		},
		{descriptorHead + "rate_limit: {unit: DAY, requests_per_unit: 0x10, name: '', replaces: }", ""},
		{"domain: api", "1: the file has no rules or descriptors"},
	} {
		got := Problems(mustParse(t, c.text).Warnings).Error()
		if c.want == "" && got != "" || c.want != "" && !strings.HasPrefix(got, "f.yaml:"+c.want) {
			t.Errorf("%s\n got %s\nwant %s", c.text, got, c.want)
		}
	}
}

func TestEverySpellingGivesTheSameRules(t *testing.T) {
	const clean = `domain: "api"
rules:
  - name: "404"
    match: {user: ["007", "true", "zoë"]}
    shadow: true
    tiers:
      "1": [{rate: "10000/minute", burst: 1000}, {quota: "1000000/day"}]
      "2": [{rate: "10000/minute", burst: 2000}, "1000/hour"]
`
	encode := func(e encoding.Encoding) string {
		text, err := e.NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
		testenv.Must(t, err)
		return text
	}
	want := mustParse(t, clean).Domain("api").Rules
	for name, text := range map[string]string{
		"BOM":             "\uFEFF" + clean,
		"CRLF":            encode(unicode.UTF8),
		"CR":              strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16":          encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":        encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16 unmarked": encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-32":          encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"unquoted":        strings.ReplaceAll(clean, `"`, ""),
		"thousands": strings.NewReplacer(`"10000/minute"`, "10,000/minute", `"1000000/day"`, "1,000,000/day",
			`"1000/hour"`, "1,000/hour", "2000", "2,000").Replace(clean),
		"documents": "---\n" + clean + "---\n",
		"ConfigMap": "apiVersion: v1\nkind: Service\n---\n" +
			"apiVersion: v1\nkind: ConfigMap\ndata:\n  notes: hello\n  p.yaml: " +
			fmt.Sprintf("%q", clean),
		"anchors": `x-base: &base {rate: 10k/min, burst: 1000}
x-users: &users [007, true, zoë]
domain: api
rules: [{name: 404, match: {user: *users}, shadow: yes,
  tiers: {1: [*base, {quota: 1m/d}], 2: [{burst: 2000, <<: *base}, 1k/h]}}]`,
	} {
		config := mustParse(t, text)
		got := config.Domain("api").Rules
		rules.DetailsOf(got[0]).Place = rules.DetailsOf(want[0]).Place
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, want %+v", name, got[0], want[0])
		}
		for _, user := range []string{"007", "true", "zoë"} {
			if !planOf(t, config, callOf("tier=1 user="+user)).Matched {
				t.Errorf("%s: user %s does not match", name, user)
			}
		}
	}
}

func TestBounds(t *testing.T) {
	bomb := "x-0: &a0 [" + strings.Repeat("x,", 9) + "]\n"
	for i := 1; i < 12; i++ {
		bomb += fmt.Sprintf("x-%d: &a%d [%s]\n", i, i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	tooDeep := strings.Repeat("[{key: k, descriptors: ", 100) + "[]" + strings.Repeat("}]", 100)
	for want, text := range map[string]string{
		"aliases expanded":  bomb,
		"nested deeper":     "domain: api\ndescriptors: " + tooDeep,
		"maximum of 144":    "domain: api\ndescriptors: &loop [{key: k, descriptors: *loop}]",
		"maximum of 16 MiB": strings.Repeat("#", MaxConfigBytes+1),
	} {
		if _, err := parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestMergedDomains(t *testing.T) {
	files := []File{
		{"a", []byte(descriptorHead + "rate_limit: {unlimited: true}")},
		{"b", []byte("{domain: api, descriptors: [{key: j, rate_limit: {unlimited: true}}]}")},
	}
	if _, err := Parse(files, Options{}); err == nil || !strings.Contains(err.Error(), "--merge-domains") {
		t.Errorf("unmerged: %v", err)
	}
	config, err := Parse(files, Options{MergeDomains: true})
	testenv.Must(t, err)
	testenv.Equal(t, "descriptors of both files", len(planOf(t, config, callOf("k=1; j=1")).Unlimited), 2)
	if _, err := Parse(append(files, files[0]), Options{MergeDomains: true}); err == nil {
		t.Error("a repeated descriptor was merged")
	}
}

func TestReadDirectory(t *testing.T) {
	dir := t.TempDir()
	if _, err := Load(dir, Options{}); err == nil {
		t.Error("an empty directory loaded")
	}
	testenv.WriteFile(t, dir, "..2026_01_01/policy.yaml", "{domain: policy, rules: []}")
	testenv.WriteFile(t, dir, "team/descriptors.YML", "{domain: nested, descriptors: []}")
	testenv.WriteFile(t, dir, "bare", "{domain: bare, descriptors: []}")
	testenv.WriteFile(t, dir, ".policy.yaml.swp", "\x00")
	for link, target := range map[string]string{
		"..data":      "..2026_01_01",
		"policy.yaml": "..data/policy.yaml",
		"team/loop":   "..",
	} {
		testenv.Must(t, os.Symlink(target, filepath.Join(dir, link)))
	}
	for everyFile, want := range map[bool]string{false: "nested policy", true: "bare nested policy"} {
		config, err := Load(dir, Options{EveryFile: everyFile})
		testenv.Must(t, err)
		var names []string
		for _, d := range config.Domains() {
			names = append(names, d.Name)
		}
		if strings.Join(names, " ") != want {
			t.Errorf("EveryFile=%v: got %q, want %q", everyFile, names, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range badFiles {
		f.Add(c.text)
	}
	f.Add(nested)
	f.Add(testenv.ReadFile(f, testenv.Root("examples", "policy.yaml")))
	f.Fuzz(func(t *testing.T, text string) {
		config, err := parse(text)
		if err != nil {
			if problems := (Problems{}); !errors.As(err, &problems) || len(problems) == 0 {
				t.Fatalf("error %v lists no problem", err)
			}
			return
		}
		for _, domain := range config.Domains() {
			for _, request := range []string{"k=v", "user=u tier=pro method=GET path=/projects/1/export ip=::1"} {
				call := callOf(request)
				call.Domain = domain.Name
				testenv.Must(t, engine.Validate(planOf(t, config, call).Checks))
				_, err := config.Explain(call)
				testenv.Must(t, err)
			}
		}
	})
}
