package descriptors

import (
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

var schemaPath = testenv.Root("schema", "policy.schema.json")

func TestSchemaAgreesWithTheLoader(t *testing.T) {
	schema, err := jsonschema.NewCompiler().Compile(schemaPath)
	testenv.Must(t, err)
	texts := []string{
		testenv.ReadFile(t, testenv.Root("examples", "policy.yaml")),
		testenv.ReadFile(t, testenv.Root("examples", "tokens", "policy.yaml")),
		"rules: []", "domain: api\nexempt: []", "domain: 7\nrules: []\nx-a: 1",
	}
	for _, line := range strings.Split(`headers: []|headers: ietf|headers: [ratelimit, `+
		`x-ratelimit]|headers: [other]|header: []|ipv6_prefix: 56|ipv6_prefix: 0|`+
		`on_store_failure: local|on_store_failure: allow|on_store_failure: deny|on_store_failure: `+
		`error|on_store_failure: open|exempt: [{}]|exempt: {path: /}|`+
		`exempt: [{zone: [1, true]}]|exempt: [{zone: []}]|exempt: [{path: a}]|exempt: [{path: '/a?b'}]|assign: `+
		`[{tier: a}]|assign: [{tier: a, match: {}}]|headers: kong|reply: problem|reply: html|reply: {status: 503}|`+
		`reply: {status: 302}|reply: {body: b, content_type: text/plain}|reply: {body: [b]}|reply: {code: 503}`,
		"|") {
		texts = append(texts, "domain: api\nrules: []\n"+line)
	}
	for _, line := range strings.Split(`by: ip|cost: 0|cost: -1|cost: 1k|cost: 1.5|limits: unlimited|limits: `+
		`[unlimited]|limits: []|limits: 5|limits: {rate: 1/s}|`+
		`tiers: {a: 1/s, b: unlimited}|tiers: [a]|limits: [{burst: 1}]|limits: [{rate: 1/s, `+
		`burst: 0}]|limits: [{rate: 1/s, quota: 1/d}]|limits: [{rate: 1/s, overage: allow}]|`+
		`limits: [{quota: 1/d, overage: allow, timezone: Asia/Tokyo}]|limits: [{quota: 1/d, `+
		`overage: bill}]|limits: [{rate: 1/s, max_delay: 2s}]|limits: [{rate: 1/s, algorithm: gcra}]`,
		"|") {
		texts = append(texts, ruleHead+line)
	}
	for _, line := range []string{
		"match: {a: {regex: b}}", "match: {a: {regex: [b, c], not: d}}", "match: {a: [b, {regex: c}]}",
		"match: {a: {}}", "match: {a: {like: b}}",
		"match: {a: {not: {regex: b}}}", "match: {a: {not: {not: b}}}", "match: {a: [{not: b}]}",
		"match: {path: {not: [/a, {regex: b}]}}", "match: {path: {not: a}}", "match: {a: {not: []}}",
		"except: {a: b}", "except: [{a: b}]", "except: {}", "except: a", "id: a", "ipv4_prefix: 24", "ipv4_prefix: 33",
		"tiers: {a: {rate: 1/s, algorithm: in_flight}}", "tiers: {a: {concurrent: 2, timeout: 5m}}",
		"tiers: {a: {concurrent: 2, burst: 1}}", "tiers: {a: {concurrent: 10001}}", "tiers: {a: {timeout: 1m}}",
		"count: {status: 401}", "count: {status: [4XX, 500]}", "count: {status: {not: 5xx}}", "count: {status: 600}",
		"count: {status: []}", "count: {}", "count: 401", "ban: {for: 1h}", "ban: {after: 3/10m, for: 1h}",
		"ban: {after: 3, for: 1h}", "ban: {after: 3/m}", "ban: 1h",
		"lease: 1s", "lease: 0", "lease: '0'", "lease: 0s", "lease: 1.5s", "lease: 1", "lease: true", "lease: [1s]",
		"lease: -1s", "lease:",
	} {
		texts = append(texts, ruleHead+"limits: 1/s\n  "+line)
	}
	for _, rate := range algorithm.Rates[engine.Algorithm]() {
		texts = append(texts, ruleHead+"limits: [{rate: 1/s, algorithm: "+rate.String()+"}]")
	}
	for rate, meaning := range rates {
		if meaning != "" {
			texts = append(texts, ruleHead+"limits: ['"+strings.ReplaceAll(rate, "\u00a0", " ")+"']")
		}
	}

	for _, text := range texts {
		var document any
		testenv.Must(t, yaml.Unmarshal([]byte(text), &document))
		_, loaderErr := parse(text)
		if schemaErr := schema.Validate(document); (schemaErr == nil) != (loaderErr == nil) {
			t.Errorf("%s\nloader: %v\nschema: %v", text, loaderErr, schemaErr)
		}
	}
}
