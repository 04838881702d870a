package tree

import (
	"fmt"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/rules"
)

// Explain implements rules.Format.
func (t *Tree) Explain(call *rules.Call, b rules.Builder) (rules.Explanation, error) {
	if err := t.Plan(call, b); err != nil {
		return rules.Explanation{}, err
	}
	var e rules.Explanation
	if b.Exempt {
		e.Exempt = "by an override"
	}
	leaves := t.appendLeaves(nil, call, rules.OverriddenOf(b.Plan))
	for i, d := range call.Descriptors {
		e.Rules = append(e.Rules, t.explainWalk(b.Plan, leaves, i, d.Entries))
	}
	return e, nil
}

func (t *Tree) explainWalk(plan *rules.Plan, leaves []leaf, index int, entries []rules.Entry) rules.RuleExplanation {
	e := rules.RuleExplanation{Name: "(top level)"}
	reached := t.walk(nil, entries)
	if len(reached) > 0 {
		e.Name = reached[len(reached)-1].path
	}
	switch r := leaves[index].rule; {
	case r == nil && len(reached) < len(entries):
		stop := entries[len(reached)]
		e.Reason = fmt.Sprintf("the walk stopped at entry %d: nothing under it matches %s=%s",
			len(reached)+1, display.Clip(stop.Key), rules.Show(stop.Key, stop.Value))
	case r == nil:
		e.Reason = "the walk ended on a descriptor with no rate_limit"
	case leaves[index].unlimited:
		e.Applies = true
		e.Limits = []string{"unlimited"}
	case isReplaced(r, leaves):
		e.Reason = "replaced by another descriptor's limit"
	default:
		return rules.ExplainChecks(plan, &r.Rule, func(m rules.Match) bool { return m.Descriptor == index })
	}
	return e
}
