package descriptors

import (
	"maps"
	"slices"
	"strings"
)

// lint warns of what is valid in a policy but unlikely to be meant.
func (l policyLoader) lint() {
	tiers := slices.Concat(slices.Collect(maps.Keys(l.tiers)), l.assigned, []string{anonymousTier})
	slices.Sort(tiers)
	tiers = slices.Compact(tiers)
	var everywhere []*policyRule
	for _, rule := range l.rules {
		if len(rule.match) == 0 {
			everywhere = append(everywhere, rule)
		}
	}
	for _, rule := range l.rules {
		if slices.ContainsFunc(l.exempt.matchers, func(m matcher) bool { return m.covers(rule.match) }) {
			l.warnAt(rule.line, "rule %q can never match: every request that it describes is exempt", rule.Name)
		}
		if missing := rule.tiersWithNoLimit(tiers); len(rule.checks) > 0 && len(missing) > 0 {
			l.warnAt(rule.line, "rule %q leaves tier %s with no limit; add limits for the other tiers, or write unlimited", rule.Name, strings.Join(missing, ", "))
		}
		l.lintReplaces(rule, tiers)
		if rule.HasCost && !rule.Shadow {
			l.lintCost(rule, append([]*policyRule{rule}, everywhere...))
		}
	}
}

func (r *policyRule) tiersWithNoLimit(tiers []string) (missing []string) {
	only := r.match.condition(AttrTier)
	for _, tier := range tiers {
		if r.checks[""] == nil && r.checks[tier] == nil && (only == nil || only.accepts(tier)) {
			missing = append(missing, tier)
		}
	}
	return missing
}

func (l policyLoader) lintReplaces(rule *policyRule, tiers []string) {
	for _, other := range rule.replaces {
		switch {
		case len(rule.checks) == 0:
			l.warnAt(rule.line, "rule %q has no limits, so it does not replace %q; write limits: unlimited to lift that rule", rule.Name, other.Name)
		case !rule.Shadow && len(rule.tiersWithNoLimit(tiers)) == 0 && rule.match.covers(other.match):
			l.warnAt(other.line, "rule %q can never match by itself: rule %q always replaces it", other.Name, rule.Name)
		}
	}
}

func (l policyLoader) lintCost(costly *policyRule, met []*policyRule) {
	for _, rule := range met {
		if rule.Meter != "" || slices.Contains(costly.replaces, rule) {
			continue
		}
		for _, checks := range rule.checks {
			for _, c := range checks {
				// A leaky bucket admits any cost in its turn.
				if capacity := c.Limit.Capacity(); capacity > 1 && capacity < costly.Cost && !c.Shadow {
					l.warnAt(costly.line, "rule %q costs %d, which never fits the limit of %v in rule %q", costly.Name, costly.Cost, c.Limit, rule.Name)
				}
			}
		}
	}
}

// covers reports whether m meets every request that other does. It may miss
// some such cases, but never claims one wrongly.
func (m matcher) covers(other matcher) bool {
	return !slices.ContainsFunc(m, func(c *condition) bool { return !c.covers(other.condition(c.attribute)) })
}

func (c *condition) covers(other *condition) bool {
	if other == nil || c.anyValue {
		return other != nil
	}
	for value := range other.values {
		if !c.accepts(value) {
			return false
		}
	}
	for _, inner := range other.paths {
		if !slices.ContainsFunc(c.paths, func(outer *pathPattern) bool { return outer.covers(inner) }) {
			return false
		}
	}
	for inner := range other.networks.byPrefix {
		if !slices.ContainsFunc(c.networks.lengths, func(bits int) bool {
			outer, _ := inner.Addr().Prefix(bits)
			return bits <= inner.Bits() && c.networks.byPrefix[outer] != nil
		}) {
			return false
		}
	}
	return !other.anyValue && len(other.globs) == 0
}

func (p *pathPattern) covers(other *pathPattern) bool {
	segments := make([]string, len(other.segments))
	for i, segment := range other.segments {
		segments[i] = strings.Join(segment, "*") // Only a star matches a star.
	}
	return (p.anyRest || !other.anyRest) && p.matches(segments)
}
