// Package tree is envoyproxy/ratelimit's file format: a tree of descriptors,
// down which each descriptor of a call walks by itself.
package tree

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A Tree is the descriptor files of one domain. It implements rules.Format.
type Tree struct {
	root                   node
	quotaMode, spareDenied bool
	// override answers for descriptors that bring their own limit.
	override rule
	// valueInStat holds the rules whose statistics are named after a request's values.
	valueInStat map[*rules.Rule]*rule
}

// A rule is a descriptor's rate_limit.
type rule struct {
	rules.Rule
	// check is complete but for its subject and cost.
	check     engine.Check
	unlimited bool
	replaces  []string
	// detailedMetric puts every value of the request in the rule's statistics.
	detailedMetric bool
}

func (r *rule) role() rules.Role {
	switch {
	case r.Shadow:
		return rules.Shadow
	case r.QuotaMode:
		return rules.Alternative
	}
	return rules.Enforced
}

// A leaf is where one descriptor of a call ended.
type leaf struct {
	rule    *rule // nil if it has no limit
	subject string
	scope   engine.Scope
}

// IsPolicy implements rules.Format.
func (*Tree) IsPolicy() bool { return false }

// Attributes implements rules.Format. The gateway's own configuration decides them.
func (*Tree) Attributes() []string { return nil }

// walk follows a descriptor down the tree, one entry a level, with no
// backtracking. It returns the nodes that it reached.
func (t *Tree) walk(reached []*node, entries []rules.Entry) []*node {
	n := &t.root
	for _, e := range entries {
		n = n.child(e)
		if n == nil {
			break
		}
		reached = append(reached, n)
	}
	return reached
}

func (t *Tree) leafOf(d *rules.Descriptor) leaf {
	subject := make([]byte, 0, 128)
	if d.Override != nil {
		scope := engine.ScopeGroup
		for _, e := range d.Entries {
			subject = rules.AppendPart(subject, e.Key, e.Value)
			scope = min(scope, rules.ScopeOf(e.Key))
		}
		return leaf{rule: &t.override, subject: string(subject), scope: scope}
	}
	reached := t.walk(make([]*node, 0, 8), d.Entries)
	if len(reached) == 0 || len(reached) < len(d.Entries) || reached[len(reached)-1].rule == nil {
		return leaf{}
	}
	scope := engine.ScopeEveryone
	for i, n := range reached {
		e := d.Entries[i]
		if n.shareThreshold {
			e.Value = cmp.Or(n.value, "*")
		} else if n.value == "" || n.isWildcard() || rules.IsIdentity(e.Key) {
			scope = min(scope, rules.ScopeOf(e.Key))
		}
		subject = rules.AppendPart(subject, e.Key, e.Value)
	}
	return leaf{rule: reached[len(reached)-1].rule, subject: string(subject), scope: scope}
}

func (t *Tree) appendLeaves(leaves []leaf, call *rules.Call) []leaf {
	for i := range call.Descriptors {
		leaves = append(leaves, t.leafOf(&call.Descriptors[i]))
	}
	return leaves
}

// Plan implements rules.Format.
func (t *Tree) Plan(call *rules.Call, b rules.Builder) error {
	leaves := t.appendLeaves(make([]leaf, 0, 8), call)
	for i, l := range leaves {
		b.Matched = b.Matched || l.rule != nil
		switch {
		case l.rule != nil && l.rule.unlimited:
			b.Unlimited = append(b.Unlimited, i)
			continue
		case l.rule == nil || isReplaced(l.rule, leaves):
			if t.quotaMode {
				b.CountAlternative()
			}
			continue
		case l.rule.QuotaMode:
			b.CountAlternative()
		}
		check, ok := l.checkFor(call, &call.Descriptors[i])
		if !ok {
			return fmt.Errorf("descriptor %d overrides its limit with no valid unit", i+1)
		}
		origin := rules.Match{Rule: &l.rule.Rule, Descriptor: i, Shared: l.scope == engine.ScopeEveryone}
		b.Add(check, l.rule.role(), origin)
	}
	if t.spareDenied && len(b.Checks) == 1 && b.Checks[0].Limit.Algorithm == usualAlgorithm {
		b.Checks[0].Charge = engine.ChargeAlways // There is no other limit to spare.
	}
	return nil
}

// checkFor reports false for an override that is not valid.
func (l *leaf) checkFor(call *rules.Call, d *rules.Descriptor) (check engine.Check, ok bool) {
	check = l.rule.check
	check.Subject = l.subject
	check.Scope = l.scope
	check.Cost = rules.CostOf(d, max(call.Hits, 1))
	if d.HasHits {
		check.Charge = engine.ChargeAlways // It may be an amount that is spent already.
	}
	if d.Override == nil {
		return check, true
	}
	check.Limit.Count = int64(d.Override.Count)
	check.Limit.Window = d.Override.Window
	if most := algorithm.Of(check.Limit.Algorithm).MaxCount; most > 0 && check.Limit.Count > most {
		check.Limit.Algorithm = engine.SlidingWindow
	}
	return check, check.Limit.Validate() == nil
}

func isReplaced(r *rule, leaves []leaf) bool {
	return r.LimitName != "" && slices.ContainsFunc(leaves, func(l leaf) bool {
		return l.rule != nil && slices.Contains(l.rule.replaces, r.LimitName)
	})
}

// StatName implements rules.Format.
func (t *Tree) StatName(call *rules.Call, m rules.Match) string {
	r := t.valueInStat[m.Rule]
	if r == nil {
		return m.Rule.Name
	}
	d := &call.Descriptors[m.Descriptor]
	reached := t.walk(nil, d.Entries)
	parts := make([]string, len(d.Entries))
	for i, e := range d.Entries {
		if d.Override == nil && (reached[i].shareThreshold || !r.detailedMetric && !reached[i].valueToMetric) {
			e.Value = reached[i].value
		}
		parts[i] = pathPart(e)
	}
	return strings.Join(parts, ".")
}

func pathPart(e rules.Entry) string {
	if e.Value == "" {
		return e.Key
	}
	return e.Key + "_" + secret.Conceal(e.Key, e.Value)
}
