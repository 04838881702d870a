package descriptors

import (
	"cmp"
	"slices"

	"github.com/weir-limiter/weir/pkg/engine"
)

// A policy is a loaded policy file.
type policy struct {
	defaultTier string
	tiers       map[string]string // those that rules name, each to itself
	exempt      *index
	assign      *index
	assigned    []string // the tier of each matcher in assign
	rules       []*policyRule
	ruleIndex   *index

	attributes         map[string]bool
	usesHost, usesPath bool
}

type policyRule struct {
	Rule
	line       int
	match      matcher
	by         []string
	ipv6Prefix int
	// checks holds, by tier as in Limits, each limit's check but for its
	// subject and cost.
	checks   map[string][]engine.Check
	replaces []*policyRule
}

// A matchedRule is a rule that a request met.
type matchedRule struct {
	*policyRule
	path *pathPattern
	// applies is false if the rule says nothing of the request's tier.
	applies    bool
	tierChecks []engine.Check
}

// A tierSource is why a request has its tier.
type tierSource uint8

const (
	tierAssigned tierSource = iota
	tierFromGateway
	tierByDefault
	tierAnonymous
)

// tierOf returns a string of the policy's own, so it is safe as a metric label.
func (p *policy) tierOf(r *request) (string, tierSource) {
	if number, found := p.assign.first(r); found {
		return p.assigned[number], tierAssigned
	}
	if tier, named := p.tiers[r.tier]; named {
		return tier, tierFromGateway
	}
	if p.defaultTier != "" && (r.user != "" || r.apiKey != "") {
		return p.defaultTier, tierByDefault
	}
	return anonymousTier, tierAnonymous
}

func (p *policy) plan(call *Call, plan *Plan) {
	r := &plan.request
	r.read(call, p)
	r.tier, _ = p.tierOf(r)
	plan.Tier = r.tier
	if _, plan.Exempt = p.exempt.first(r); plan.Exempt {
		plan.Matched = true
		return
	}

	weight, weighed := int64(1), false
	for _, number := range p.ruleIndex.candidates(r) {
		m := matchedRule{policyRule: p.rules[number]}
		var failed *condition
		if failed, m.path = m.match.match(r); failed != nil {
			continue
		}
		if m.tierChecks, m.applies = m.checks[r.tier]; !m.applies {
			m.tierChecks, m.applies = m.checks[""]
		}
		if m.HasCost && !m.Shadow && (!weighed || m.Cost > weight) {
			weight, weighed = m.Cost, true
		}
		plan.rules, plan.Matched = append(plan.rules, m), plan.Matched || m.applies
	}
	for i := range plan.rules {
		if m := &plan.rules[i]; len(m.tierChecks) > 0 && plan.replacerOf(m.policyRule) == nil {
			m.addChecks(plan, weight)
		}
	}
}

// replacerOf returns the matched rule that takes rule's place, if any. One
// that would not limit this request in its stead takes nobody's place.
func (p *Plan) replacerOf(rule *policyRule) *policyRule {
	for i := range p.rules {
		if m := &p.rules[i]; m.applies && !m.Shadow && slices.Contains(m.replaces, rule) {
			return m.policyRule
		}
	}
	return nil
}

func (m *matchedRule) addChecks(plan *Plan, weight int64) {
	r := &plan.request
	subject, qualifier, shared := m.counter(r)
	match := Match{Rule: &m.Rule, Shared: shared}
	if m.Shadow && m.HasCost {
		weight = max(weight, m.Cost)
	}
	for _, check := range m.tierChecks {
		check.Subject, check.Name = subject, check.Name+qualifier
		if m.Meter == "" {
			if check.Cost = multiply(r.cost, weight); r.counted {
				plan.add(check, match)
			}
			continue
		}
		amount, reported := r.metered(m.Meter)
		if r.counted && r.cost >= 0 || reported && amount == 0 {
			gate := check
			gate.Cost, gate.Charge = 1, engine.ChargeNever
			plan.add(gate, match)
		}
		if amount != 0 {
			// The amount is spent already, so it can only be recorded.
			check.Cost, check.Charge, check.Shadow, check.OnFailure = amount, engine.ChargeAlways, true, engine.FallbackLocal
			plan.add(check, match)
		}
	}
}

// counter returns whose counter the request meets. The client's identity alone
// is the subject, which keeps that client's limits on one shard; the other
// attributes of "by" qualify the counter's name.
func (m *matchedRule) counter(r *request) (subject, qualifier string, shared bool) {
	var buffer [128]byte
	others := buffer[:0]
	for _, name := range m.by {
		key, value := m.part(r, name)
		switch {
		case value == "":
			return "", "", true
		case subject != "" || !isIdentity(key):
			others = appendPart(others, key, value)
		case name == attrClient && key != AttrIP:
			if r.client == "" {
				r.client = subjectOf(key, value)
			}
			subject = r.client
		default:
			subject = subjectOf(key, value)
		}
	}
	switch {
	case subject == "":
		return string(others), "", true
	case len(others) > 0:
		qualifier = "," + string(others)
	}
	return subject, qualifier, false
}

func subjectOf(key, value string) string {
	return string(appendPart(make([]byte, 0, 128), key, value))
}

// part returns the attribute that stands for one name in "by".
func (m *matchedRule) part(r *request, name string) (key, value string) {
	if value, ok := m.path.capture(name, r.segments); ok {
		return name, value
	}
	switch name {
	case attrClient:
		if key, value = AttrUser, r.user; value == "" {
			key, value = AttrAPIKey, r.apiKey
		}
	case AttrPath:
		key, value = name, unescape(r.path)
	case AttrIP:
	default:
		key, value = name, r.get(name)
	}
	if value == "" {
		return AttrIP, r.countedIP(m.ipv6Prefix)
	}
	return key, value
}

func multiply(cost, weight int64) int64 {
	if weight > 1 && max(cost, -cost) > engine.MaxCount/weight {
		return int64(cmp.Compare(cost, 0)) * engine.MaxCount
	}
	return cost * weight
}

func clampCost(cost int64) int64 { return min(max(cost, -engine.MaxCount), engine.MaxCount) }
