package policy

import (
	"cmp"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A linter warns of what is valid in a policy but unlikely to be meant. It does
// a bounded amount of work for each rule, however many rules and tiers there are.
type linter struct {
	*loader
	allTiers []string // sorted
	// everywhere holds the limits that every request meets, the smallest first.
	everywhere []ruleLimit
}

// A ruleLimit is a limit that can deny, and the largest cost that fits it.
type ruleLimit struct {
	rule    *rule
	limit   engine.Limit
	maxCost int64
}

func smallestFirst(a, b ruleLimit) int { return cmp.Compare(a.maxCost, b.maxCost) }

// maxNamed bounds the tiers or limits that the warnings for one rule name.
const maxNamed = 5

func (l *loader) lint() {
	linter := linter{loader: l, allTiers: l.Tiers()}
	for _, r := range l.rules {
		if len(r.match)+len(r.except) == 0 {
			linter.everywhere = append(linter.everywhere, r.costLimits()...)
		}
	}
	slices.SortStableFunc(linter.everywhere, smallestFirst)
	for _, r := range l.rules {
		linter.lintRule(r)
	}
}

func (l linter) lintRule(r *rule) {
	if l.exempt.Covers(r.match) {
		l.WarnAt(r.place, "rule %q can never match: every request that it describes is exempt", r.Name)
	}
	if slices.ContainsFunc(r.except, func(m match.Matcher) bool { return m.Covers(r.match) }) {
		l.WarnAt(r.place, "rule %q can never match: its except covers every request that it describes", r.Name)
	}
	missing := l.tiersWithNoLimit(r)
	if len(r.limits) > 0 && len(missing) > 0 {
		l.WarnAt(r.place, "rule %q leaves tier %s with no limit; add limits for the other tiers, or write unlimited",
			r.Name, strings.Join(missing, ", "))
	}
	if r.tiersShareACounter() {
		l.WarnAt(r.place, "the tiers of rule %q share one counter, so each uses up the others' limits; "+
			"add tier to by, to give each its own", r.Name)
	}
	for _, other := range r.replaces {
		switch {
		case len(r.limits) == 0:
			l.WarnAt(r.place,
				"rule %q has no limits, so it does not replace %q; write limits: unlimited to lift that rule",
				r.Name, other.Name)
		case !r.Shadow && len(missing)+len(r.except) == 0 && r.match.Covers(other.match):
			l.WarnAt(other.place, "rule %q can never match by itself: rule %q always replaces it", other.Name, r.Name)
		}
	}
	if r.HasCost && !r.Shadow {
		l.lintCost(r)
	}
}

// tiersWithNoLimit returns the first few, and then an ellipsis.
func (l linter) tiersWithNoLimit(r *rule) (missing []string) {
	if r.limits[otherTiers] != nil {
		return nil
	}
	tiers := l.allTiers
	if c := r.match.On(rules.AttrTier); c != nil {
		if listed, anyTier := c.Values(); !anyTier {
			tiers = listed
		}
	}
	for _, tier := range tiers {
		switch {
		case r.limits[tier] != nil, r.leavesOut(tier):
		case len(missing) == maxNamed:
			return append(missing, "…")
		default:
			missing = append(missing, tier)
		}
	}
	return missing
}

// leavesOut reports whether the rule says that it is not for a tier.
func (r *rule) leavesOut(tier string) bool {
	lists := func(c *match.Condition) bool {
		tiers, _ := c.Values()
		return c.Attribute == rules.AttrTier && slices.Contains(tiers, tier)
	}
	isForTier := func(m match.Matcher) bool { return len(m) == 1 && !m[0].IsNegated() && lists(m[0]) }
	return slices.ContainsFunc(r.match, func(c *match.Condition) bool { return c.IsNegated() && lists(c) }) ||
		slices.ContainsFunc(r.except, isForTier)
}

// tiersShareACounter reports whether callers of different tiers draw on one
// counter, each by its own limit.
func (r *rule) tiersShareACounter() bool {
	for _, part := range r.by {
		if part.mayCapture || !slices.Contains([]string{rules.AttrPath, rules.AttrMethod, rules.AttrHost}, part.name) {
			return false
		}
	}
	seen := map[engine.Key]bool{}
	for _, tierLimits := range r.limits {
		for _, c := range tierLimits {
			if seen[c.Key()] {
				return true
			}
			seen[c.Key()] = true
		}
	}
	return false
}

// costLimits returns the rule's limits that a cost is charged to, the smallest first.
func (r *rule) costLimits() (found []ruleLimit) {
	isChargedAtOnce := r.Meter == "" && rules.DetailsOf(&r.Rule).Count == nil
	for _, tierLimits := range r.limits {
		for _, c := range tierLimits {
			if isChargedAtOnce && !c.hasSlots() && c.role.CanDeny() && c.Limit.Count > 0 {
				maxCost := cmp.Or(c.Limit.Burst, c.Limit.Count)
				found = append(found, ruleLimit{rule: r, limit: c.Limit, maxCost: maxCost})
			}
		}
	}
	slices.SortFunc(found, smallestFirst)
	return found
}

func (l linter) lintCost(costly *rule) {
	for _, limits := range [][]ruleLimit{costly.costLimits(), l.everywhere} {
		named := 0
		for _, met := range limits {
			if met.maxCost >= costly.Cost || named == maxNamed {
				break
			}
			if !slices.Contains(costly.replaces, met.rule) {
				named++
				l.WarnAt(costly.place, "rule %q costs %d, which never fits the limit of %v in rule %q",
					costly.Name, costly.Cost, met.limit, met.rule.Name)
			}
		}
	}
}
