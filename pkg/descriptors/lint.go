package descriptors

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/pkg/engine"
)

// A linter warns of what is valid in a policy but unlikely to be meant. It does
// a bounded amount of work for each rule, however many rules and tiers there are.
type linter struct {
	policyLoader
	allTiers []string // sorted
	// everywhere holds the limits that every request meets, the smallest first.
	everywhere []ruleLimit
}

// A ruleLimit is a limit that can deny, and the largest cost that fits it.
type ruleLimit struct {
	rule    *policyRule
	limit   engine.Limit
	maxCost int64
}

// maxNamed bounds the tiers or limits that the warnings for one rule name.
const maxNamed = 5

func (l policyLoader) lint() {
	tiers := slices.Concat(slices.Collect(maps.Keys(l.tiers)), l.assigned, []string{anonymousTier})
	slices.Sort(tiers)
	linter := linter{policyLoader: l, allTiers: slices.Compact(tiers)}
	for _, rule := range l.rules {
		if len(rule.match) == 0 {
			linter.everywhere = append(linter.everywhere, rule.costLimits()...)
		}
	}
	slices.SortStableFunc(linter.everywhere, func(a, b ruleLimit) int { return cmp.Compare(a.maxCost, b.maxCost) })
	for _, rule := range l.rules {
		linter.lintRule(rule)
	}
}

func (l linter) lintRule(rule *policyRule) {
	if l.isAlwaysExempt(rule) {
		l.warnAt(rule.line, "rule %q can never match: every request that it describes is exempt", rule.Name)
	}
	missing := l.tiersWithNoLimit(rule)
	if len(rule.checks) > 0 && len(missing) > 0 {
		l.warnAt(rule.line, "rule %q leaves tier %s with no limit; add limits for the other tiers, or write unlimited",
			rule.Name, strings.Join(missing, ", "))
	}
	if rule.tiersShareACounter() {
		l.warnAt(rule.line, "the tiers of rule %q share one counter, so each uses up the others' limits; "+
			"add tier to by, to give each its own", rule.Name)
	}
	for _, other := range rule.replaces {
		switch {
		case len(rule.checks) == 0:
			l.warnAt(rule.line, "rule %q has no limits, so it does not replace %q; write limits: unlimited to lift that rule",
				rule.Name, other.Name)
		case !rule.Shadow && len(missing) == 0 && rule.match.covers(other.match):
			l.warnAt(other.line, "rule %q can never match by itself: rule %q always replaces it", other.Name, rule.Name)
		}
	}
	if rule.HasCost && !rule.Shadow {
		l.lintCost(rule)
	}
}

// isAlwaysExempt tries only the exemptions that one of the rule's requests meets.
func (l linter) isAlwaysExempt(rule *policyRule) bool {
	return slices.ContainsFunc(l.exempt.candidates(rule.match.example()), func(number int) bool {
		return l.exempt.matchers[number].covers(rule.match)
	})
}

// example returns a request that m meets, as far as an index can tell.
func (m matcher) example() *request {
	call := &Call{Descriptors: make([]Descriptor, 1)}
	r := &request{call: call}
	for _, c := range m {
		for prefix := range c.networks.byPrefix {
			r.addr = prefix.Addr()
		}
		if len(c.paths) > 0 {
			r.segments = c.paths[0].example()
		}
		for value := range c.values {
			if field := r.field(c.attribute); field != nil {
				*field = value
			}
			call.Descriptors[0].Entries = append(call.Descriptors[0].Entries, Entry{c.attribute, value})
			break
		}
	}
	return r
}

// tiersWithNoLimit returns the first few, and then an ellipsis.
func (l linter) tiersWithNoLimit(rule *policyRule) (missing []string) {
	if rule.checks[""] != nil {
		return nil
	}
	tiers := l.allTiers
	if only := rule.match.condition(AttrTier); only != nil && !only.anyValue {
		tiers = slices.Sorted(maps.Keys(only.values))
	}
	for _, tier := range tiers {
		switch {
		case rule.checks[tier] != nil:
		case len(missing) == maxNamed:
			return append(missing, "…")
		default:
			missing = append(missing, tier)
		}
	}
	return missing
}

// tiersShareACounter reports whether callers of different tiers draw on one
// counter, each by its own limit.
func (r *policyRule) tiersShareACounter() bool {
	for _, part := range r.by {
		if part.mayCapture || !slices.Contains([]string{AttrPath, AttrMethod, AttrHost}, part.name) {
			return false
		}
	}
	seen := map[engine.Key]bool{}
	for _, checks := range r.checks {
		for _, c := range checks {
			if seen[c.Key()] {
				return true
			}
			seen[c.Key()] = true
		}
	}
	return false
}

// costLimits returns the rule's limits that a cost is charged to, the smallest first.
func (r *policyRule) costLimits() (limits []ruleLimit) {
	for _, checks := range r.checks {
		for _, c := range checks {
			if r.Meter == "" && !c.Shadow && c.Limit.Count > 0 {
				limits = append(limits, ruleLimit{rule: r, limit: c.Limit, maxCost: cmp.Or(c.Limit.Burst, c.Limit.Count)})
			}
		}
	}
	slices.SortFunc(limits, func(a, b ruleLimit) int { return cmp.Compare(a.maxCost, b.maxCost) })
	return limits
}

func (l linter) lintCost(costly *policyRule) {
	for _, limits := range [][]ruleLimit{costly.costLimits(), l.everywhere} {
		named := 0
		for _, met := range limits {
			if met.maxCost >= costly.Cost || named == maxNamed {
				break
			}
			if !slices.Contains(costly.replaces, met.rule) {
				named++
				l.warnAt(costly.line, "rule %q costs %d, which never fits the limit of %v in rule %q",
					costly.Name, costly.Cost, met.limit, met.rule.Name)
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
	return (p.anyRest || !other.anyRest) && p.matches(other.example())
}

// example returns segments that p matches. In place of each wildcard they have
// text that only another wildcard matches.
func (p *pathPattern) example() []string {
	segments := make([]string, len(p.segments))
	for i, segment := range p.segments {
		segments[i] = strings.Join(segment, "\x00*")
	}
	return segments
}
