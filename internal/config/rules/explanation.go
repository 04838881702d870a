package rules

import (
	"fmt"
	"strings"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/secret"
)

// An Explanation tells people how a call is matched. Its wording may change.
type Explanation struct {
	Domain string `json:"domain"`
	// Tier and TierReason are set for a policy.
	Tier       string `json:"tier,omitempty"`
	TierReason string `json:"tier_reason,omitempty"`
	// Exempt is the exemption that the request met, if any.
	Exempt string `json:"exempt,omitempty"`
	// Overrides are those that apply, and those that would if the configuration still fitted them.
	Overrides []OverrideExplanation `json:"overrides,omitempty"`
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

// ExplainChecks describes a rule that applies, from those checks of a plan that are its own.
func ExplainChecks(plan *Plan, rule *Rule, own func(Match) bool) RuleExplanation {
	e := RuleExplanation{Name: rule.Name, Applies: true, Reason: strings.Join(NotesOn(rule), ", ")}
	for i, m := range plan.Matches {
		if own(m) && !m.isBan {
			e.Limits = append(e.Limits, plan.Checks[i].Limit.String())
			e.Client = display.Client(plan.Checks[i].Subject)
		}
	}
	return e
}

// NotesOn says what a rule does besides its limits.
func NotesOn(rule *Rule) (notes []string) {
	if rule.HasCost {
		notes = append(notes, fmt.Sprint("costs ", rule.Cost))
	}
	if rule.Meter != "" {
		notes = append(notes, "counts "+rule.Meter)
	}
	if counted := rule.details.Count; counted != nil {
		notes = append(notes, fmt.Sprint("counts ", counted))
	}
	if ban := rule.details.Ban; ban != nil {
		notes = append(notes, ban.String())
	}
	if len(rule.details.Reported) > 0 {
		notes = append(notes, "keeps usage reports")
	}
	if lease := rule.details.Lease; lease > 0 {
		notes = append(notes, "lease of "+display.Length(lease))
	}
	if rule.Hidden {
		notes = append(notes, "hidden")
	}
	if rule.QuotaMode {
		notes = append(notes, "quota mode")
	}
	if rule.Shadow {
		notes = append(notes, "shadow")
	}
	return notes
}

// Show returns an attribute's value as an explanation may give it.
func Show(attribute, value string) string {
	if value == "" {
		return "absent"
	}
	return display.Clip(secret.Conceal(attribute, value))
}
