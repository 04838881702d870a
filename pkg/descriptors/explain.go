package descriptors

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/base/display"
)

// An Explanation tells people how a call is matched. Its wording may change.
type Explanation struct {
	Domain string `json:"domain"`
	// Tier and TierReason are set for a policy.
	Tier       string `json:"tier,omitempty"`
	TierReason string `json:"tier_reason,omitempty"`
	// Exempt is the exemption that the request met, if any.
	Exempt string `json:"exempt,omitempty"`
	// Rules has every rule of a policy, or one entry for each descriptor.
	Rules []RuleExplanation `json:"rules"`
}

// A RuleExplanation says why one rule does or does not apply.
type RuleExplanation struct {
	Name    string   `json:"name"`
	Applies bool     `json:"applies"`
	Reason  string   `json:"reason,omitempty"`
	Limits  []string `json:"limits,omitempty"`
	// Client is whom the limits count.
	Client string `json:"client,omitempty"`
}

// Explain plans a call, and says why the plan is what it is.
func (c *Config) Explain(call *Call) (Explanation, error) {
	var plan Plan
	if err := c.Plan(call, &plan); err != nil {
		return Explanation{}, err
	}
	if plan.Domain == nil {
		return Explanation{}, fmt.Errorf("unknown domain %q; %s", display.Clip(call.Domain), expectedOneOf(call.Domain, slices.Sorted(maps.Keys(c.domains))))
	}
	e := Explanation{Domain: plan.Domain.Name, Tier: plan.Tier, Rules: []RuleExplanation{}}
	if plan.Domain.tree != nil {
		for i := range call.Descriptors {
			e.Rules = append(e.Rules, plan.Domain.tree.explain(&plan, i, call.Descriptors[i].Entries))
		}
		return e, nil
	}
	p := plan.Domain.policy
	e.TierReason = p.explainTier(call)
	if number, _ := p.exempt.first(&plan.request); plan.Exempt {
		e.Exempt = p.exempt.matchers[number].String()
	}
	for _, rule := range p.rules {
		e.Rules = append(e.Rules, rule.explain(&plan))
	}
	return e, nil
}

func (p *policy) explainTier(call *Call) string {
	var r request
	r.read(call, p)
	ignored := ""
	if r.tier != "" {
		ignored = fmt.Sprintf("no rule names tier %q, and ", display.Clip(r.tier))
	}
	switch _, source := p.tierOf(&r); {
	case source == tierAssigned:
		number, _ := p.assign.first(&r)
		return fmt.Sprintf("assign entry %d matches: %v", number+1, p.assign.matchers[number])
	case source == tierFromGateway:
		return "the request's tier attribute"
	case source == tierByDefault:
		return ignored + "a caller with a user or api_key gets default_tier"
	case r.user != "" || r.apiKey != "":
		return ignored + "the policy has no default_tier"
	}
	return ignored + "the request has no user or api_key"
}

func (r *policyRule) explain(plan *Plan) RuleExplanation {
	e := RuleExplanation{Name: r.Name}
	failed, _ := r.match.match(&plan.request)
	switch m := r.asMet(plan); {
	case m == nil && failed != nil:
		got := shown(failed.attribute, plan.request.get(failed.attribute))
		e.Reason = fmt.Sprintf("%s is %s, not %s", failed.attribute, got, failed.alternatives())
	case m == nil:
		e.Reason = "the request is exempt"
	case m.replacer != nil:
		e.Reason = "replaced by " + m.replacer.Name
	case !m.hasEffect():
		e.Reason = "no limit for tier " + plan.Tier
	default:
		e.describe(plan, &r.Rule, func(m Match) bool { return m.Rule == &r.Rule })
		if m.applies && len(e.Limits) == 0 && len(m.tierChecks) == 0 {
			e.Limits = []string{"unlimited"}
		}
		if m.reading != plan.request.path {
			e.Reason = strings.TrimPrefix(e.Reason+", if the path is read as "+display.Clip(m.reading), ", ")
		}
	}
	return e
}

// asMet returns the rule under the first reading in which it has an effect, else
// under the first that meets it, else nil.
func (r *policyRule) asMet(plan *Plan) (first *matchedRule) {
	for i := range plan.rules {
		switch m := &plan.rules[i]; {
		case m.policyRule != r:
		case m.hasEffect():
			return m
		case first == nil:
			first = m
		}
	}
	return first
}

func (m *matchedRule) hasEffect() bool { return m.replacer == nil && (m.applies || m.HasCost) }

// describe fills in a rule that applies, from its checks.
func (e *RuleExplanation) describe(plan *Plan, rule *Rule, own func(Match) bool) {
	e.Applies = true
	for i, m := range plan.Matches {
		if own(m) {
			e.Limits, e.Client = append(e.Limits, plan.Checks[i].Limit.String()), display.Client(plan.Checks[i].Subject)
		}
	}
	var notes []string
	for note, holds := range map[string]bool{
		"shadow": rule.Shadow, "hidden": rule.Hidden, "quota mode": rule.QuotaMode,
		"counts " + rule.Meter: rule.Meter != "", fmt.Sprint("costs ", rule.Cost): rule.HasCost,
	} {
		if holds {
			notes = append(notes, note)
		}
	}
	slices.Sort(notes)
	e.Reason = strings.Join(notes, ", ")
}

func (t *tree) explain(plan *Plan, descriptor int, entries []Entry) RuleExplanation {
	e := RuleExplanation{Name: "(top level)"}
	reached := t.walk(nil, entries)
	if len(reached) > 0 {
		e.Name = reached[len(reached)-1].path
	}
	switch rule := plan.leaves[descriptor].rule; {
	case rule == nil && len(reached) < len(entries):
		stop := entries[len(reached)]
		e.Reason = fmt.Sprintf("the walk stopped at entry %d: nothing under it matches %s=%s", len(reached)+1, display.Clip(stop.Key), shown(stop.Key, stop.Value))
	case rule == nil:
		e.Reason = "the walk ended on a descriptor with no rate_limit"
	case rule.unlimited:
		e.Applies, e.Limits = true, []string{"unlimited"}
	case plan.isReplaced(rule):
		e.Reason = "replaced by another descriptor's limit"
	default:
		e.Name = rule.Name
		e.describe(plan, &rule.Rule, func(m Match) bool { return m.Descriptor == descriptor })
	}
	return e
}

func shown(attribute, value string) string {
	if value == "" {
		return "absent"
	}
	return display.Clip(conceal(attribute, value))
}

func (c *condition) alternatives() string {
	const maxShown = 5
	var texts []string
	for _, text := range c.written[:min(len(c.written), maxShown)] {
		if text != "*" {
			text = shown(c.attribute, text)
		}
		texts = append(texts, text)
	}
	if more := len(c.written) - maxShown; more > 0 {
		texts = append(texts, fmt.Sprintf("%d more", more))
	}
	return strings.Join(texts, " or ")
}

func (m matcher) String() string {
	texts := make([]string, len(m))
	for i, c := range m {
		texts[i] = c.attribute + " is " + c.alternatives()
	}
	return strings.Join(texts, ", and ")
}
