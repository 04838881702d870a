package rules

import (
	"fmt"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/pkg/engine"
)

// BlockName stands where a rule's name would, for a request that an override denies.
const BlockName = "(blocked)"

// SetOverrides has a call planned under overrides, which may be nil.
func SetOverrides(c *Call, overrides *override.Set) { c.overrides = overrides }

// OverridesOf returns what SetOverrides was given.
func OverridesOf(c *Call) *override.Set { return c.overrides }

// Overridden is what a plan has to do with overrides.
type Overridden struct {
	// Met are those of the request's attributes, and Applied those of them that shaped the plan.
	Met, Applied override.Found
	// Block, if set, denies the request. The plan still has the checks that it would otherwise need.
	Block *override.Override
}

// OverriddenOf returns what only the plan's format may change.
func OverriddenOf(p *Plan) *Overridden { return &p.overridden }

// Apply notes that o shapes the plan, and reports whether it is not nil.
func (v *Overridden) Apply(o *override.Override) bool {
	if o != nil && !slices.Contains(v.Applied, o) {
		v.Applied = append(v.Applied, o)
	}
	return o != nil
}

// ApplyBlock is for a call that is a request.
func (v *Overridden) ApplyBlock() {
	v.Block = v.Met.Block()
	v.Apply(v.Block)
}

// Rescale returns the rate with an override's count and window, and the model's
// way of counting. A burst grows or shrinks with the rate.
func Rescale(model, rate engine.Limit) engine.Limit {
	scaled := model
	scaled.Count = rate.Count
	if model.Length() != rate.Window {
		scaled.Window = rate.Window
		scaled.Period = engine.NoPeriod
	}
	if model.Burst > 0 && rate.Count > 0 {
		growth := float64(rate.Count) / float64(model.Count) * model.Length().Seconds() / rate.Window.Seconds()
		scaled.Burst = int64(min(max(1, float64(model.Burst)*growth+0.5), engine.MaxCount))
	} else {
		scaled.Burst = 0
	}
	if scaled.Validate() != nil {
		return rate // It is beyond the model's algorithm, as over 10,000 is beyond a log.
	}
	return scaled
}

// RuleByID returns nil if the domain has no such rule.
func RuleByID(d *Domain, id string) *Rule {
	if at := slices.IndexFunc(d.Rules, func(r *Rule) bool { return r.details.ID == id }); at >= 0 {
		return d.Rules[at]
	}
	return nil
}

// NameRule returns an effect for people to read, with its rule's name in place of the id.
func NameRule(d *Domain, e *override.Effect) *override.Effect {
	named := *e
	if rule := RuleByID(d, e.Rule); rule != nil {
		named.Rule = rule.Name
	}
	return &named
}

// Lacks says why a domain gives no effect to the overrides with a need, or returns "".
func Lacks(d *Domain, need override.Need) string {
	switch rule := RuleByID(d, need.Rule); {
	case d.format == nil:
		return fmt.Sprintf("there is no domain %q here", display.Clip(d.Name))
	case need.Tier != "" && !slices.Contains(d.format.Tiers(), need.Tier):
		return fmt.Sprintf("there is no tier %q", display.Clip(need.Tier))
	case need.Rule == "":
	case need.IsQuota && !d.IsPolicy():
		return "a descriptor file has no quotas"
	case rule == nil:
		return fmt.Sprintf("there is no rule %q", display.Clip(need.Rule))
	case len(rule.Limits) == 0:
		return fmt.Sprintf("rule %q has no limits", rule.Name)
	}
	return ""
}

// An OverrideExplanation names an override that a request meets.
type OverrideExplanation struct {
	Client  string    `json:"client"`
	Effect  string    `json:"effect"`
	Reason  string    `json:"reason,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
	// Problem is why it has no effect.
	Problem string `json:"problem,omitempty"`
}

// ExplainOverrides lists the overrides that shaped a plan, and those that its domain has orphaned.
func ExplainOverrides(p *Plan) (explained []OverrideExplanation) {
	for _, o := range p.overridden.Met {
		problem := Lacks(p.Domain, o.Need())
		if problem == "" && !slices.Contains(p.overridden.Applied, o) {
			continue
		}
		explained = append(explained, OverrideExplanation{
			Client:  o.Client.String(),
			Effect:  NameRule(p.Domain, o.Effect).String(),
			Reason:  o.Reason,
			Expires: o.Expires,
			Problem: problem,
		})
	}
	return explained
}
