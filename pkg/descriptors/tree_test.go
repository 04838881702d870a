package descriptors

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

const nested = `
domain: api
descriptors:
  - {key: path, value: "/a*", rate_limit: {unit: day, requests_per_unit: 1}}
  - {key: path, value: "/ab*", rate_limit: {unit: day, requests_per_unit: 2}}
  - {key: path, value: /abc, rate_limit: {unit: day, requests_per_unit: 3}}
  - {key: path, value: "*x*x", share_threshold: true, rate_limit: {unit: day, requests_per_unit: 4}}
  - key: path
    rate_limit: {unit: day, requests_per_unit: 5}
    descriptors: [{key: user, detailed_metric: true, rate_limit: {unit: day, requests_per_unit: 6}}]
  - {key: "h-*", value: v, rate_limit: {unit: day, requests_per_unit: 7}}
  - {key: a, value: b_c, rate_limit: {unit: day, requests_per_unit: 8}}
  - {key: a_b, value: c, rate_limit: {unit: day, requests_per_unit: 9}}
  - {key: X-API-Key, value_to_metric: true, descriptors: [{key: verb, rate_limit: {unit: day, requests_per_unit: 10}}]}
`

func TestWalk(t *testing.T) {
	expectPlans(t, nested, map[string]string{
		"path=/abc":         "path_/abc:3(path=/abc)",
		"path=/abd":         "path_/a*:1(path=/abd)", // The first wildcard, not the closest.
		"path=/xx":          "path_*x*x:4(path=*x*x)",
		"path=/x":           "path:5(path=/x)",
		"path=":             "path:5(path=)",
		"path=/z user=u":    "path.user:6(path=/z,user=u)",
		"path=/abc user=u":  "", // No backtracking.
		"path=/z user=u x=": "",
		"h-one=v; h-two=w":  "h-*_v:7(h-one=v)",
		"a=b_c; a_b=c":      "a_b_c:8(a=b_c) a_b_c:9(a_b=c)",
		"a_b=z;":            "",
	})
}

func TestStatNames(t *testing.T) {
	config := mustParse(t, nested)
	for request, want := range map[string]string{
		"path=/abd":            "path_/a*",
		"path=/z user=u":       "path_/z.user_u",
		"X-API-Key=k verb=GET": "X-API-Key_sha256:8254c329a92850f6d539dd376f4816ee.verb",
	} {
		call := callOf(request)
		if plan := planOf(t, config, call); plan.StatName(call, plan.Matches[0]) != want {
			t.Errorf("%s: got %q, want %q", request, plan.StatName(call, plan.Matches[0]), want)
		}
	}
}

func TestOneLineUpgrades(t *testing.T) {
	const always, ifRoom = engine.ChargeAlways, engine.ChargeIfRoom
	for _, c := range []struct {
		file, limit, want string
		charge            engine.Charge
	}{
		{"", "", "5 per minute (fixed_window)", always},
		{"count_denied: false", "", "5 per minute (fixed_window)", ifRoom},
		{"algorithm: sliding_window", "", "5 per minute (sliding_window)", ifRoom},
		{"algorithm: sliding_window\ncount_denied: true", "", "5 per minute (sliding_window)", always},
		{"algorithm: sliding_window", "burst: 9", "5 per minute, burst 9", ifRoom},
		{"burst: 9", "", "5 per minute, burst 9", ifRoom},
		{"burst: 9", "algorithm: fixed_window", "5 per minute (fixed_window)", always},
		{"window: 10s", "", "5 per 10 seconds (fixed_window)", always},
		{"window: 10s", "window: 30s", "5 per 30 seconds (fixed_window)", always},
	} {
		config := mustParse(t,
			fmt.Sprintf("domain: api\n%s\ndescriptors: [{key: k, rate_limit: {unit: MINUTE, "+
				"requests_per_unit: 5, %s}}]", c.file, c.limit))
		call := callOf("k=v")
		if got := planOf(t, config, call).Checks[0]; got.Limit.String() != c.want || got.Charge != c.charge ||
			got.OnFailure != engine.FallbackError {
			t.Errorf("%q and %q: %+v", c.file, c.limit, got)
		}
		call.Descriptors[0].HasHits = true
		if planOf(t, config, call).Checks[0].Charge != always {
			t.Errorf("%q and %q: a descriptor's own cost is not always recorded", c.file, c.limit)
		}
	}
}

func TestOverride(t *testing.T) {
	config := mustParse(t, nested)
	call := callOf("path=/abc")
	plain := planOf(t, config, call).Checks[0]
	call.Descriptors[0].Override = &Override{Count: 77, Window: 24 * time.Hour}
	if got := planOf(t, config, call).Checks[0]; got.Limit.Count != 77 || got.Key() != plain.Key() {
		t.Errorf("an override of the same unit should keep the counter: %+v", got)
	}
	call.Descriptors[0].Override.Window = 0
	if err := config.Plan(call, &Plan{}); err == nil {
		t.Error("an override with no unit was accepted")
	}
}

func TestGlobalQuotaMode(t *testing.T) {
	config, err := Parse([]File{{Text: []byte(nested)}}, Options{QuotaMode: true})
	testenv.Must(t, err)
	for _, c := range []struct {
		request string
		room    []bool
		want    bool
	}{
		{"path=/abc; path=/x", []bool{false, true}, true},
		{"path=/abc; path=/x", []bool{false, false}, false},
		{"path=/abc; unmatched=1", []bool{false}, true},
	} {
		d := engine.Decision{Allowed: true}
		for _, room := range c.room {
			d.Results = append(d.Results, engine.Result{Allowed: room})
		}
		if got := planOf(t, config, callOf(c.request)).Allows(d); got != c.want {
			t.Errorf("%s with room %v: allowed = %v", c.request, c.room, got)
		}
	}
}

func TestExplainWalk(t *testing.T) {
	e, err := mustParse(t, nested).Explain(callOf("path=/abc user=u; X-API-Key=k; path=/x"))
	for _, want := range []string{
		"path_/abc false the walk stopped at entry 2", "X-API-Key false the walk ended", "path true",
	} {
		if text := fmt.Sprint(e, err); !strings.Contains(text, want) {
			t.Errorf("want %q in %s", want, text)
		}
	}
}

func TestSpareDenied(t *testing.T) {
	config, err := Parse([]File{{Text: []byte(nested)}}, Options{SpareDenied: true})
	testenv.Must(t, err)
	testenv.Equal(t, "alone", planOf(t, config, callOf("path=/x")).Checks[0].Charge, engine.ChargeAlways)
	testenv.Equal(t, "with another", planOf(t, config, callOf("path=/x; a=b_c")).Checks[0].Charge, engine.ChargeIfRoom)
}
