package limiter_test

// This file is docs/policy.md as a program: slow, plain, and sharing no code
// with the loader or the planner. Its clock stands still, so a counter is a number.

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strings"
)

// The types marshal to a policy file, since JSON is YAML.
type (
	policy struct {
		Domain      string       `json:"domain"`
		DefaultTier string       `json:"default_tier,omitempty"`
		Exempt      []match      `json:"exempt,omitempty"`
		Assign      []assignment `json:"assign,omitempty"`
		Rules       []*rule      `json:"rules"`
	}
	match      map[string][]string
	assignment struct {
		Tier  string `json:"tier"`
		Match match  `json:"match"`
	}
	rule struct {
		Name     string            `json:"name"`
		Match    match             `json:"match,omitempty"`
		Except   []match           `json:"except,omitempty"`
		By       *[]string         `json:"by,omitempty"`
		Limits   *limits           `json:"limits,omitempty"`
		Tiers    map[string]limits `json:"tiers,omitempty"`
		Replaces []string          `json:"replaces,omitempty"`
		Shadow   bool              `json:"shadow,omitempty"`
		Cost     *int64            `json:"cost,omitempty"`
	}
	// limits has at most one of each kind, and none if it is unlimited.
	limits []limit
	limit  struct {
		count          int64
		quota, overage bool
	}
)

func (ls limits) MarshalJSON() ([]byte, error) {
	if len(ls) == 0 {
		return json.Marshal("unlimited")
	}
	var written []map[string]string
	for _, l := range ls {
		switch {
		case l.overage:
			written = append(written, map[string]string{"quota": fmt.Sprint(l.count, "/day"), "overage": "allow"})
		case l.quota:
			written = append(written, map[string]string{"quota": fmt.Sprint(l.count, "/day")})
		default:
			written = append(written, map[string]string{"rate": fmt.Sprint(l.count, "/hour")})
		}
	}
	return json.Marshal(written)
}

// In a match, a name that starts with negation is that attribute's "not", and a value
// that starts with tilde is a regex.
const negation, tilde = "not ", "~"

func (m match) MarshalJSON() ([]byte, error) {
	written := map[string]any{}
	for name, values := range m {
		var alternatives []any
		for _, value := range values {
			if source, isRegex := strings.CutPrefix(value, tilde); isRegex {
				alternatives = append(alternatives, map[string]string{"regex": source})
			} else {
				alternatives = append(alternatives, value)
			}
		}
		if attribute, isNegated := strings.CutPrefix(name, negation); isNegated {
			written[attribute] = map[string]any{"not": alternatives}
		} else {
			written[name] = alternatives
		}
	}
	return json.Marshal(written)
}

// A request has no entry for an absent attribute. Its path is decoded and tidy.
type request map[string]string

// An outcome is what the model and the limiter must agree on.
type outcome struct {
	Allowed, Exempt bool
	Tier            string
	// InForce lists the rules that have an effect, and Denying those that deny.
	InForce, Denying []string
	// Used is what each limit has counted, after the request.
	Used []int64
}

type model struct {
	policy
	used map[string]int64
}

// A charge is one limit's part in a request.
type charge struct {
	limit
	rule    *rule
	counter string
	cost    int64
}

func (m *model) decide(r request) outcome {
	r["tier"] = m.tierOf(r)
	o := outcome{Allowed: true, Tier: r["tier"]}
	o.Exempt = slices.ContainsFunc(m.Exempt, r.meets)
	if o.Exempt {
		return o
	}
	var rules []*rule
	for _, rule := range m.Rules {
		if _, hasLimits := rule.limitsFor(r); (hasLimits || rule.Cost != nil) && m.applies(rule, r) {
			rules = append(rules, rule)
			o.InForce = append(o.InForce, rule.Name)
		}
	}
	charges := chargesOf(rules, r)
	fits := func(c charge) bool { return c.overage || c.count > 0 && m.used[c.counter]+c.cost <= c.count }
	for _, c := range charges {
		if !fits(c) && !c.rule.Shadow {
			o.Allowed = false
			o.Denying = slices.Compact(append(o.Denying, c.rule.Name))
		}
	}
	for _, c := range charges {
		if o.Allowed && fits(c) {
			m.used[c.counter] += c.cost
		}
		o.Used = append(o.Used, m.used[c.counter])
	}
	return o
}

func (m *model) tierOf(r request) string {
	for _, a := range m.Assign {
		if r.meets(a.Match) {
			return a.Tier
		}
	}
	namesTier := func(m match) bool { return slices.Contains(slices.Concat(m["tier"], m["not tier"]), r["tier"]) }
	for _, rule := range m.Rules {
		_, named := rule.Tiers[r["tier"]]
		if named || namesTier(rule.Match) || slices.ContainsFunc(rule.Except, namesTier) {
			return r["tier"]
		}
	}
	switch {
	case slices.ContainsFunc(m.Exempt, namesTier):
		return r["tier"]
	case m.DefaultTier != "" && r["user"]+r["api_key"] != "":
		return m.DefaultTier
	}
	return "anonymous"
}

func (m *model) applies(target *rule, r request) bool {
	isMet := r.meets(target.Match) && !slices.ContainsFunc(target.Except, r.meets)
	return isMet && !slices.ContainsFunc(m.Rules, func(other *rule) bool {
		_, hasLimits := other.limitsFor(r)
		return slices.Contains(other.Replaces, target.Name) && hasLimits && !other.Shadow && m.applies(other, r)
	})
}

func (rule *rule) limitsFor(r request) (own limits, hasLimits bool) {
	if own, named := rule.Tiers[r["tier"]]; named || rule.Limits == nil {
		return own, named
	}
	return *rule.Limits, true
}

func chargesOf(rules []*rule, r request) (charges []charge) {
	for _, rule := range rules {
		var costs []int64
		for _, other := range rules {
			if other.Cost != nil && (!other.Shadow || other == rule) {
				costs = append(costs, *other.Cost)
			}
		}
		if costs == nil {
			costs = []int64{1}
		}
		own, _ := rule.limitsFor(r)
		for _, l := range own {
			counter := fmt.Sprintf("%s %t %q", rule.Name, l.quota, rule.whoIs(r))
			charges = append(charges, charge{limit: l, rule: rule, counter: counter, cost: slices.Max(costs)})
		}
	}
	return charges
}

// whoIs returns the attributes that tell the request's counter from others.
func (rule *rule) whoIs(r request) (parts []string) {
	by := []string{"client"}
	captures := map[string]string{}
	if rule.By != nil {
		by = *rule.By
		captures, _ = r.capture(rule.Match["path"])
	}
	address := r["ip"]
	if addr, err := netip.ParseAddr(address); err == nil && addr.Is6() {
		address = netip.PrefixFrom(addr, 64).Masked().String()
	}

	var callers, own []string // their values, or "" for those that are absent
	hasAddress := false
	for _, name := range by {
		value, captured := captures[name]
		if !captured {
			if name == "client" {
				name = cmp.Or(r.ifPresent("user"), r.ifPresent("api_key"), "ip")
			}
			value = r[name]
			if name == "ip" {
				value = address
				hasAddress = address != ""
			}
		}
		switch name {
		case "user", "api_key", "ip":
			callers = append(callers, value)
		case "path", "method", "tier":
		default:
			own = append(own, value)
		}
		if value != "" {
			parts = append(parts, name+"="+value)
		} else {
			parts = append(parts, "")
		}
	}
	knowsCaller := strings.Join(callers, "") != ""
	if callers == nil && own != nil {
		knowsCaller = own[0] != ""
	}
	if !slices.Contains(parts, "") || knowsCaller && !hasAddress {
		return slices.DeleteFunc(parts, func(part string) bool { return part == "" })
	}
	if address == "" {
		return nil
	}
	for i := range parts {
		parts[i] = cmp.Or(parts[i], "ip="+address)
	}
	return parts
}

func (r request) ifPresent(name string) string {
	if r[name] == "" {
		return ""
	}
	return name
}

func (r request) meets(m match) bool {
	for name, values := range m {
		name, isNegated := strings.CutPrefix(name, negation)
		accepts := func(value string) bool { return r[name] != "" && r.has(name, value) }
		if slices.ContainsFunc(values, accepts) == isNegated {
			return false
		}
	}
	return true
}

func (r request) has(name, value string) bool {
	if source, isRegex := strings.CutPrefix(value, tilde); isRegex {
		return regexp.MustCompile(source).MatchString(r[name])
	}
	if network, err := netip.ParsePrefix(value); err == nil {
		addr, _ := netip.ParseAddr(r[name])
		return network.Contains(addr)
	}
	if name == "path" {
		_, matched := r.capture([]string{value})
		return matched
	}
	return value == "*" || value == r[name]
}

// capture returns the named segments of the first pattern that the path meets.
func (r request) capture(patterns []string) (captures map[string]string, matched bool) {
	for _, pattern := range patterns {
		captures = map[string]string{}
		if matchSegments(strings.Split(pattern, "/"), strings.Split(r["path"], "/"), captures) {
			return captures, true
		}
	}
	return nil, false
}

func matchSegments(patterns, segments []string, captures map[string]string) bool {
	switch {
	case len(patterns) == 1 && patterns[0] == "**":
		return true
	case len(patterns) == 0 || len(segments) == 0:
		return len(patterns) == len(segments)
	}
	if name, isCapture := strings.CutPrefix(patterns[0], "{"); isCapture {
		captures[strings.TrimSuffix(name, "}")] = segments[0]
	} else if matched, _ := path.Match(patterns[0], segments[0]); !matched {
		return false
	}
	return matchSegments(patterns[1:], segments[1:], captures)
}
