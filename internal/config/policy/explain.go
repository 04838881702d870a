package policy

import (
	"fmt"
	"strings"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/rules"
)

// Explain implements rules.Format.
func (p *Policy) Explain(call *rules.Call, b rules.Builder) (rules.Explanation, error) {
	var pl planner
	if err := pl.plan(p, call, b); err != nil {
		return rules.Explanation{}, err
	}
	e := rules.Explanation{Tier: b.Tier, TierReason: pl.explainTier(), Rules: []rules.RuleExplanation{}}
	if o := pl.overridden.Met.Exemption(); o != nil {
		e.Exempt = "by an override"
	} else if b.Exempt {
		number, _ := p.exempt.First(&pl.Request)
		e.Exempt = p.exempt.Matcher(number).String()
	}
	for _, r := range p.rules {
		e.Rules = append(e.Rules, pl.explainRule(r, b.Plan))
	}
	return e, nil
}

func (pl *planner) explainTier() string {
	if pl.overriddenTier != "" {
		return "an override gives it"
	}
	r := pl.Request
	r.Tier = pl.givenTier
	ignored := ""
	if r.Tier != "" {
		ignored = fmt.Sprintf("no rule names tier %q, and ", display.Clip(r.Tier))
	}
	switch _, source := pl.tierOf(&r); {
	case source == tierAssigned:
		number, _ := pl.assign.First(&r)
		return fmt.Sprintf("assign entry %d matches: %v", number+1, pl.assign.Matcher(number))
	case source == tierFromGateway:
		return "the request's tier attribute"
	case source == tierByDefault:
		return ignored + "a caller with a user or api_key gets default_tier"
	case r.User != "" || r.APIKey != "":
		return ignored + "the policy has no default_tier"
	}
	return ignored + "the request has no user or api_key"
}

func (pl *planner) explainRule(r *rule, plan *rules.Plan) rules.RuleExplanation {
	m := pl.asMet(r)
	if m == nil || !m.hasEffect() {
		return rules.RuleExplanation{Name: r.Name, Reason: pl.whyNot(r, m)}
	}
	e := rules.ExplainChecks(plan, &r.Rule, func(origin rules.Match) bool { return origin.Rule == &r.Rule })
	if m.hasTier && len(m.tierLimits) == 0 && len(e.Limits) == 0 {
		e.Limits = []string{"unlimited"}
	}
	if m.reading != pl.Path {
		e.Reason = strings.TrimPrefix(e.Reason+", if the path is read as "+display.Clip(m.reading), ", ")
	}
	return e
}

// whyNot says why a rule has no effect. m is nil if it was not met.
func (pl *planner) whyNot(r *rule, m *metRule) string {
	switch failed, _ := r.match.Match(&pl.Request); {
	case m == nil && failed != nil:
		return failed.Failure(&pl.Request)
	case m == nil && r.exceptionFor(&pl.Request) != nil:
		return fmt.Sprintf("it makes an exception where %v", r.exceptionFor(&pl.Request))
	case m == nil:
		return "the request is exempt"
	case m.replacer != nil:
		return "replaced by " + m.replacer.Name
	}
	return "no limit for tier " + pl.Tier
}

// asMet returns the rule under the first reading in which it has an effect, else
// under the first that meets it, else nil.
func (pl *planner) asMet(r *rule) (first *metRule) {
	for i := range pl.met {
		switch m := &pl.met[i]; {
		case m.rule != r:
		case m.hasEffect():
			return m
		case first == nil:
			first = m
		}
	}
	return first
}

func (m *metRule) hasEffect() bool { return m.replacer == nil && (m.hasTier || m.HasCost) }
