package limiter_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/url"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/proptest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

var (
	tiers    = []string{"free", "pro", "anonymous"}
	segments = []string{"a", "b", "x:go", "@me", "é", "1 0"}
	patterns = []string{
		"/**",
		"/a/**",
		"/a",
		"/*/b",
		"/{project}/**",
		"/a/{client}",
		"/{client}/**",
		"/{user}/{project}",
		"/*:go",
		"/@me/**",
		"/é/*0",
	}
	values = map[string][]string{
		"user":    {"alice", "bob"},
		"api_key": {"k1", "k2"},
		"ip":      {"10.0.0.1", "10.0.0.2", "192.0.2.1", "2001:db8::1", "2001:db8::2"},
		"tier":    {"free", "pro", "gold"},
		"method":  {"GET", "POST"},
		"tenant":  {"acme", "globex"},
		"region":  {"eu", "us"},
	}
	attributes = slices.Sorted(maps.Keys(values))
	byNames    = append([]string{"client", "project", "path"}, attributes...)
)

// sometimes is true about once in n.
func sometimes(t *rapid.T, label string, n int) bool { return rapid.IntRange(1, n).Draw(t, label) == n }

func someOf(t *rapid.T, label string, from []string, least, most int) []string {
	return rapid.SliceOfNDistinct(rapid.SampledFrom(from), least, min(most, len(from)), rapid.ID).Draw(t, label)
}

func drawMatch(t *rapid.T) match {
	m := match{}
	for _, name := range someOf(t, "attributes", []string{"path", "user", "ip", "tier", "method", "region"}, 1, 2) {
		choices := append([]string{"*"}, values[name]...)
		switch name {
		case "path":
			choices = append([]string{"~^/a(/|$)", "~é|:go$"}, patterns...)
		case "ip":
			choices = []string{"10.0.0.0/8", "2001:db8::/32", "*"}
		case "user", "region":
			choices = append(choices, "~(?i)^A|U$")
		}
		drawn := someOf(t, name, choices, 1, 2)
		if sometimes(t, "negated", 5) {
			name = negation + name
		}
		m[name] = drawn
	}
	return m
}

func drawLimits(t *rapid.T) (drawn limits) {
	for _, kind := range someOf(t, "limits", []string{"rate", "quota"}, 0, 2) {
		l := limit{count: proptest.Pick[int64](t, "count", 4, 2, 9, 30, 1, 0), quota: kind == "quota"}
		l.overage = l.quota && sometimes(t, "overage", 4)
		drawn = append(drawn, l)
	}
	return drawn
}

func drawRule(t *rapid.T, earlier []string) *rule {
	r := &rule{Name: fmt.Sprint("r", len(earlier)), Shadow: sometimes(t, "shadow", 6), Tiers: map[string]limits{}}
	if sometimes(t, "has a match", 2) {
		r.Match = drawMatch(t)
	}
	if sometimes(t, "has a path", 3) {
		r.Match = match{"path": someOf(t, "path", patterns, 1, 2)}
	}
	if sometimes(t, "has an exception", 5) {
		r.Except = []match{drawMatch(t)}
	}
	if sometimes(t, "has by", 2) {
		r.By = new(append([]string{}, someOf(t, "by", byNames, 0, 3)...))
	}
	for _, tier := range someOf(t, "tiers", tiers, 0, 2) {
		r.Tiers[tier] = drawLimits(t)
	}
	if sometimes(t, "has a cost", 3) {
		r.Cost = new(proptest.Pick[int64](t, "cost", 0, 2, 3))
	}
	if !sometimes(t, "has no limits", 4) || r.Cost == nil && len(r.Tiers) == 0 {
		r.Limits = new(drawLimits(t))
	}
	if len(earlier) > 0 && sometimes(t, "replaces", 2) {
		r.Replaces = someOf(t, "replaced", earlier, 1, 2)
	}
	return r
}

func drawPolicy(t *rapid.T) policy {
	p := policy{Domain: "api"}
	var names []string
	for range rapid.IntRange(2, 6).Draw(t, "rules") {
		r := drawRule(t, names)
		p.Rules = append(p.Rules, r)
		names = append(names, r.Name)
		if _, named := r.Tiers["free"]; named && sometimes(t, "default tier", 2) {
			p.DefaultTier = "free"
		}
	}
	p.Rules = rapid.Permutation(p.Rules).Draw(t, "order")
	if sometimes(t, "exempt", 3) {
		p.Exempt = []match{drawMatch(t)}
	}
	for _, tier := range someOf(t, "assigned", tiers, 0, 2) {
		p.Assign = append(p.Assign, assignment{Tier: tier, Match: drawMatch(t)})
	}
	return p
}

func drawRequest(t *rapid.T) request {
	r := request{}
	for _, name := range attributes {
		if !sometimes(t, "lacks "+name, 3) {
			r[name] = proptest.Pick(t, name, values[name]...)
		}
	}
	r["path"] = "/" + strings.Join(rapid.SliceOfN(rapid.SampledFrom(segments), 1, 3).Draw(t, "path"), "/")
	return r
}

// drawSpelling returns a target that net/http decodes to a path, but for empty
// and "." segments.
func drawSpelling(t *rapid.T, plain string) string {
	var target strings.Builder
	for _, c := range []byte(plain) {
		if c == '/' {
			target.WriteString(proptest.Pick(t, "slash", "/", "/", "//", "/./", "/%2e/"))
		} else if format := proptest.Pick(t, "escape", "", "%%%02X", "%%%02x"); format != "" {
			fmt.Fprintf(&target, format, c)
		} else {
			target.WriteByte(c)
		}
	}
	target.WriteString(proptest.Pick(t, "ending", "", "/", "?q=/../%2F"))
	if parsed, err := url.ParseRequestURI(target.String()); err != nil || path.Clean(parsed.Path) != path.Clean(plain) {
		t.Fatalf("net/http does not take %q for %q: %v", target.String(), plain, err)
	}
	return target.String()
}

// callFor gives each attribute a descriptor of its own, as Envoy is told to.
func callFor(r request, target string) *descriptors.Call {
	call := &descriptors.Call{Domain: "api"}
	for _, name := range slices.Sorted(maps.Keys(r)) {
		entry := descriptors.Entry{Key: name, Value: r[name]}
		if name == "path" {
			entry.Value = target
		}
		call.Descriptors = append(call.Descriptors, descriptors.Descriptor{Entries: []descriptors.Entry{entry}})
	}
	return call
}

func rigFor(t *testing.T, p policy) (rig *limitertest.Rig, text []byte) {
	text, err := json.Marshal(p)
	testenv.Must(t, err)
	return limitertest.New(t, string(text)), text
}

// observe decides a call, and holds its explanation to the decision.
func observe(t *rapid.T, rig *limitertest.Rig, call *descriptors.Call) outcome {
	a := rig.Decide(t.Context(), call)
	o := outcome{Allowed: a.Allowed, Exempt: a.Exempt, Tier: a.Tier}
	for _, each := range a.Outcomes {
		o.Used = append(o.Used, each.Result.Used)
	}
	for v := range a.Verdicts() {
		if v.Denied {
			o.Denying = append(o.Denying, v.Rule.Name)
		}
	}

	e, err := rig.Config.Explain(call)
	if err != nil || e.Tier != a.Tier || (e.Exempt != "") != a.Exempt {
		t.Fatalf("explained as %+v, %v; decided as %+v", e, err, o)
	}
	for _, rule := range e.Rules {
		explained := slices.DeleteFunc(rule.Limits, func(l string) bool { return l == "unlimited" })
		if decided := limitsOf(a, rule.Name); !slices.Equal(explained, decided) || !rule.Applies && decided != nil {
			t.Fatalf("explained as %+v; decided by %q", rule, decided)
		}
		if rule.Applies {
			o.InForce = append(o.InForce, rule.Name)
		}
	}
	return o
}

func limitsOf(a *limiter.Answer, rule string) (limits []string) {
	for _, o := range a.Outcomes {
		if o.Rule.Name == rule {
			limits = append(limits, o.Check.Limit.String())
		}
	}
	return limits
}

func TestAnswersAgreeWithTheManual(t *testing.T) {
	proptest.Seed(t)
	var passed, denied int
	rapid.Check(t, func(rt *rapid.T) {
		for range 3 {
			m := model{policy: drawPolicy(rt), used: map[string]int64{}}
			rig, text := rigFor(t, m.policy)
			r := drawRequest(rt)
			for range 25 {
				// Each request is much like the last, so that they share counters.
				changed := proptest.Pick(rt, "changed", append([]string{"path"}, attributes...)...)
				r[changed] = drawRequest(rt)[changed]
				target := drawSpelling(rt, r["path"])
				got := observe(rt, rig, callFor(r, target))
				want := m.decide(maps.Clone(r))
				if !reflect.DeepEqual(got, want) {
					rt.Fatalf("%s\n%v as %s\n got %+v\nwant %+v", text, r, target, got, want)
				}
				if got.Allowed {
					passed++
				} else {
					denied++
				}
			}
		}
	})
	if min(passed, denied) < (passed+denied)/10 {
		t.Errorf("%d passed and %d were denied, which tests too little", passed, denied)
	}
}

// Upstreams disagree on these spellings, so each must be limited as both paths are.
func TestAmbiguousPathGainsNothing(t *testing.T) {
	proptest.Seed(t)
	rapid.Check(t, func(rt *rapid.T) {
		p := drawPolicy(rt)
		fresh := func(r request, target string) outcome {
			rig, _ := rigFor(t, p)
			return observe(rt, rig, callFor(r, target))
		}
		r := drawRequest(rt)
		decoy := drawRequest(rt)["path"]
		climb := strings.Repeat("/..", strings.Count(decoy, "/"))
		want := fresh(r, r["path"])
		for _, target := range []string{
			decoy + climb + r["path"],
			decoy + strings.ReplaceAll(climb+r["path"], "/", "%2F"),
			decoy + "/" + climb + "/.." + r["path"],
			"/" + strings.Replace(r["path"][1:], "/", "//../", 1),
			decoy + "#" + climb + r["path"],
			"/" + strings.ReplaceAll(r["path"][1:], "/", "%2f"),
		} {
			got := fresh(r, target)
			lifted := slices.ContainsFunc(want.InForce, func(name string) bool {
				return !slices.Contains(got.InForce, name)
			})
			if lifted || got.Exempt && !want.Exempt || got.Allowed && !want.Allowed {
				rt.Fatalf("%s: %+v\n%s: %+v", target, got, r["path"], want)
			}
		}
	})
}
