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

	attributes, meters map[string]bool
	usesHost, usesPath bool
}

type policyRule struct {
	Rule
	line       int
	place      Problem // its file and line
	match      matcher
	by         []byPart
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
	// reading is the path under which it was met.
	reading string
	counter counter

	// replacer is the rule that takes its place, if any, once settled is true.
	replacer *policyRule
	settled  bool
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
	plan.Exempt = p.planReading(plan, false)
	plan.Tier = r.tier
	if readings := otherReadings(r.target); len(readings) > 0 {
		p.planOtherReadings(plan, readings)
	}
	for i := range plan.Checks {
		// A limit of zero denies even what is free.
		if c := &plan.Checks[i]; c.Cost == 0 && c.Limit.Count == 0 && c.Charge == engine.ChargeIfRoom {
			*c = asGate(*c)
		}
	}
}

// planReading adds the rules and checks for the request's path as it is now read.
// With keepCounters, a rule that an earlier reading met counts what it did then.
func (p *policy) planReading(plan *Plan, keepCounters bool) (exempt bool) {
	r := &plan.request
	r.tier = r.givenTier
	r.tier, _ = p.tierOf(r)
	if _, exempt := p.exempt.first(r); exempt {
		plan.Matched = true
		return true
	}

	first := len(plan.rules)
	plan.rules = p.appendMatching(plan.rules, r)
	earlier, met := plan.rules[:first], plan.rules[first:]
	for i := range met {
		settleReplacer(met, i)
		plan.Matched = plan.Matched || met[i].applies
	}
	cost, costGiven := costOf(met)
	for i := range met {
		m := &met[i]
		if !m.limits() {
			continue
		}
		m.counter = m.counterFor(r)
		if keepCounters {
			m.keepCounter(earlier)
		}
		switch {
		case m.Meter != "":
			m.addMeterChecks(plan)
		case m.Shadow && m.HasCost && (!costGiven || m.Cost > cost):
			m.addChecks(plan, m.Cost)
		default:
			m.addChecks(plan, cost)
		}
	}
	return false
}

func (p *policy) appendMatching(met []matchedRule, r *request) []matchedRule {
	for _, number := range p.ruleIndex.candidates(r) {
		rule := p.rules[number]
		failed, path := rule.match.match(r)
		if failed != nil {
			continue
		}
		checks, applies := rule.checks[r.tier]
		if !applies {
			checks, applies = rule.checks[""]
		}
		met = append(met, matchedRule{policyRule: rule, path: path, applies: applies, tierChecks: checks, reading: r.path})
	}
	return met
}

// settleReplacer finds the rule that takes the place of met[i]. One that would
// not limit this request in its stead, or is itself replaced, takes nobody's place.
func settleReplacer(met []matchedRule, i int) *policyRule {
	m := &met[i]
	for j := 0; j < len(met) && !m.settled; j++ {
		other := &met[j]
		if other.applies && !other.Shadow && slices.Contains(other.replaces, m.policyRule) && settleReplacer(met, j) == nil {
			m.replacer = other.policyRule
			break
		}
	}
	m.settled = true
	return m.replacer
}

// costOf returns the largest cost that the rules in force give, or else one.
func costOf(met []matchedRule) (cost int64, given bool) {
	cost = 1
	for i := range met {
		if m := &met[i]; m.HasCost && !m.Shadow && m.replacer == nil && (!given || m.Cost > cost) {
			cost, given = m.Cost, true
		}
	}
	return cost, given
}

// limits reports whether the rule has a limit to put on the request.
func (m *matchedRule) limits() bool { return len(m.tierChecks) > 0 && m.replacer == nil }

func (m *matchedRule) keepCounter(earlier []matchedRule) {
	at := slices.IndexFunc(earlier, func(e matchedRule) bool { return e.policyRule == m.policyRule && e.limits() })
	if at >= 0 {
		m.counter = earlier[at].counter
	}
}

func (m *matchedRule) add(plan *Plan, check engine.Check) {
	check.Subject = m.counter.subject
	check.Name += m.counter.qualifier
	check.Scope = m.counter.scope
	plan.add(check, Match{Rule: &m.Rule, Shared: check.Scope >= engine.ScopeGroup})
}

func (m *matchedRule) addChecks(plan *Plan, cost int64) {
	if r := &plan.request; r.counted {
		for _, check := range m.tierChecks {
			check.Cost = multiply(r.cost, cost)
			m.add(plan, check)
		}
	}
}

func (m *matchedRule) addMeterChecks(plan *Plan) {
	r := &plan.request
	amount, reported := r.metered(m.Meter)
	for _, check := range m.tierChecks {
		if r.counted && r.cost >= 0 || reported && amount == 0 {
			m.add(plan, asGate(check))
		}
		if amount != 0 {
			// The amount is spent already, so it can only be recorded.
			check.Cost = amount
			check.Charge = engine.ChargeAlways
			check.Shadow = true
			check.OnFailure = engine.FallbackLocal
			m.add(plan, check)
		}
	}
}

// asGate returns a check that charges nothing, and passes if anything is left.
func asGate(check engine.Check) engine.Check {
	if check.Charge == engine.ChargeIfAllowed {
		return check // Overage always passes, so it only reads.
	}
	check.Cost = 1
	check.Charge = engine.ChargeNever
	return check
}

func multiply(cost, weight int64) int64 {
	if weight > 1 && max(cost, -cost) > engine.MaxCount/weight {
		return int64(cmp.Compare(cost, 0)) * engine.MaxCount
	}
	return cost * weight
}

func clampCost(cost int64) int64 { return min(max(cost, -engine.MaxCount), engine.MaxCount) }
