package ctl

import (
	"regexp"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// envoyFor runs weirctl envoy on a policy in the domain api, whose text starts on line 2.
func envoyFor(t *testing.T, policy, flags string) string {
	t.Chdir(t.TempDir())
	testenv.WriteFile(t, ".", "p.yaml", "domain: api\n"+policy)
	return weirctl("", strings.Fields("envoy --config p.yaml "+flags)...)
}

const perClient = "rules: [{name: a, limits: 1/s}]"

func TestEnvoySendsExactlyWhatIsRead(t *testing.T) {
	sent := regexp.MustCompile(`descriptor_key: (\w+)|- (remote_address)|descriptor_value: (any)`)
	for _, c := range []struct{ policy, flags, want string }{
		{perClient, "", "remote_address"},
		{perClient, "--attribute api_key=header:k --attribute other=header:o", "api_key remote_address"},
		{"rules: [{name: a, by: [], limits: 1/s}]", "", "any"},
		{"rules: [{name: a, by: [], match: {host: h}, limits: 1/s}]", "", "host"},
		{"rules: [{name: a, by: [], match: {plan: p}, limits: 1/s}]", "--attribute plan=metadata:n:k", "plan any"},
		{`rules: [{name: a, by: id, match: {path: "/{id}"}, limits: 1/s}]`, "", "path"},
		{"rules: [{name: a, by: [], match: {query.a: b}, limits: 1/s}]", "", "path"},
		{"rules: [{name: a, by: tenant, limits: 1/s}]", "--attribute tenant=none", "remote_address"},
		{
			"assign: [{tier: staff, match: {ip: 10.0.0.0/8}}]\nrules: [{name: a, limits: 1/s, tiers: {staff: 9/s}}]",
			"", "remote_address",
		},
	} {
		var got []string
		for _, match := range sent.FindAllStringSubmatch(envoyFor(t, c.policy, c.flags), -1) {
			got = append(got, strings.Join(match[1:], ""))
		}
		testenv.Equal(t, c.policy+" "+c.flags, strings.Join(got, " "), c.want)
	}
}

func TestEnvoyTakesTheFilesStatus(t *testing.T) {
	const perRule = "rules: [{name: a, limits: 1/s, reply: {status: 403}}]"
	testenv.Omits(t, envoyFor(t, perClient, ""), "rate_limited_status")
	testenv.Contains(t, envoyFor(t, "reply: {status: 503}\n"+perRule, ""),
		"rate_limited_status: {code: 503}", "so rule a gives 503 and not 403")
	testenv.Contains(t, envoyFor(t, "reply: {status: 599}\n"+perClient, ""), "Envoy does not know the status 599")
	testenv.Contains(t, envoyFor(t, "reply: {status: 503}\n"+perClient, "--format contour"),
		"Contour answers every denial with 429")
}

func TestContourIsToldOfRulesThatNeedReports(t *testing.T) {
	testenv.Contains(t, envoyFor(t, "rules:\n- {name: a, limits: {concurrent: 1}}", "--format contour"),
		"note: p.yaml:3: Contour cannot report the end of a response")
}

func TestEnvoyFlags(t *testing.T) {
	const eg = "--format envoy-gateway --gateway eg "
	for flags, want := range map[string]string{
		"":                                          "note: clients are told apart by address alone",
		"--attribute user=header:X-User":            "note: a client can choose its own user",
		"--attribute usr=header:u":                  "the policy does not read it; did you mean user?",
		"--listen [::]:80":                          `{address: "::", port_value: 80}`,
		"--cors-origin https://a.example":           "allow_credentials: true",
		"--attribute user=jwt:a.b --jwks k":         "path: [{key: claims}, {key: a}, {key: b}]",
		"--attribute user=jwt:urn:a.b --jwks k":     `path: [{key: claims}, {key: "urn:a.b"}]`,
		"--format istio --gateway g":                "gateway.networking.k8s.io/gateway-name: g",
		"--format istio --selector app=true":        `app: "true"`,
		"--format contour --weir rl.edge:9":         "extensionService: edge/weir",
		eg + "--namespace n --listener https":       "name: n/eg/https",
		eg + "--listener tcp-443":                   "not limited until you add --listener udp-443",
		eg + "--listener udp-443":                   "name: udp-443",
		eg + "--listener https":                     "not limited until you add --listener default/eg/https-quic",
		"--jwt-issuer i":                            "nothing verifies one",
		"--attribute user=jwt:sub --jwks id.test/k": "is taken as a file, which is not here",
		"--attribute user=metadata:n:k":             "absent until you add a filter",
		"--attribute ip=none":                       "all share one counter",
	} {
		testenv.Contains(t, envoyFor(t, perClient, flags), want)
	}
	testenv.Contains(t,
		envoyFor(t, perClient, eg+"--listener a --attribute user=jwt:sub --jwt-provider p --jwt-provider q"),
		"[{key: p}, {key: sub}]", "[{key: q}, {key: sub}]")
}

func TestEnvoyRefusesWhatWouldLimitNothing(t *testing.T) {
	const meter = "rules:\n- name: a\n  meter: tokens\n  limits: 1/s"
	const eg = "--format envoy-gateway --gateway eg --listener a "
	for _, c := range []struct{ policy, flags, want string }{
		{"rules:\n- name: a\n  match: {plan: p}\n  limits: 1/s", "", "p.yaml:4: the policy reads plan"},
		{"rules:\n- {name: a, by: user, limits: 1/s}", "", "p.yaml:3: the policy reads user"},
		{"rules:\n- name: a\n  limits: 1/s\n  tiers: {pro: 2/s}", "", "p.yaml:5: the policy reads tier"},
		{"exempt: [{api_key: k}]\n" + perClient, "", "p.yaml:2: the policy reads api_key"},
		{"default_tier: a\nrules: [{name: a, limits: 1/s, tiers: {a: 2/s}}]", "", "p.yaml:2: default_tier is for"},
		{meter, "", "p.yaml:4: nothing says where the amounts of meter tokens"},
		{meter, "--meter tokens=jwt:x", "expected NAME=header:RESPONSE_HEADER"},
		{meter, "--meter tokens=header:a%b", "expected NAME=header:RESPONSE_HEADER"},
		{meter, "--format contour --meter tokens=header:x", "p.yaml:4: Contour cannot report amounts"},
		{"rules: [{name: a, limits: {concurrent: 1}}]", "--attribute request_id=header:x", "free its own slots"},
		{"upstream_headers: true\n" + perClient, "--format contour", "Contour cannot remove"},
		{"descriptors: []", "", "is a descriptor file"},
		{perClient, "--attribute user=x-user", "expected NAME=header:HEADER"},
		{perClient, "--attribute user=jwt:", "expected NAME=header:HEADER"},
		{perClient, "--attribute user=header:a --attribute user=header:b", "names user twice"},
		{perClient, "--attribute user=jwt:sub", "add --jwks"},
		{perClient, "--attribute user=jwt:sub --jwks p.yaml", "expected a JSON Web Key Set"},
		{perClient, "--attribute user=jwt:sub,tier=jwt:plan", "one to a flag"},
		{perClient, "--attribute user=jwt:scope --format istio", "into a list"},
		{perClient, "--upstream a:1 --upstream b:2", "takes one value"},
		{perClient, "--attribute user=jwt:sub --jwks ftp://keys", "expected an http or https URL"},
		{perClient, "--attribute user=jwt:sub --format contour", "Contour can send only headers"},
		{perClient, eg + "--attribute user=jwt:sub", "add --jwt-provider"},
		{perClient, eg + "--listener a", "count each request twice"},
		{perClient, "--format envoy-gateway", "name the Gateway"},
		{perClient, "--format nginx", "expected envoy, istio"},
		{perClient, "--format istio --upstream a:1", "--upstream is for --format envoy"},
		{perClient, "--format istio --namespace A", "not a Kubernetes name"},
		{perClient, "--format contour --weir 10.0.0.1:8081", "expected SERVICE.NAMESPACE:PORT"},
		{perClient, "--upstream http://app", "expected HOST:PORT"},
		{perClient, "--listen localhost:80", "expected IP:PORT"},
		{perClient, "--cors-origin https://a.example/", "--cors-origin is"},
	} {
		got := envoyFor(t, c.policy, c.flags)
		testenv.Contains(t, got, "failed: ", c.want)
		testenv.Omits(t, got, "Written by")
	}
}
