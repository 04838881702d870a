// Package tree is envoyproxy/ratelimit's file format: a tree of descriptors,
// down which each descriptor of a call walks by itself.
package tree

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A Tree is the descriptor files of one domain. It implements rules.Format.
type Tree struct {
	root                                   node
	quotaMode, spareDenied, calendarMonths bool
	// override answers for descriptors that bring their own limit.
	override rule
	// valueInStat holds the rules whose statistics are named after a request's values.
	valueInStat map[*rules.Rule]*rule
	// flatNames holds the rules that have a dot in a key or value, by their names without.
	flatNames map[*rules.Rule]string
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
	// unlimited is the rule's, and rate is nil, unless a client's override says otherwise.
	unlimited bool
	rate      *engine.Limit
}

// IsPolicy implements rules.Format.
func (*Tree) IsPolicy() bool { return false }

// Attributes implements rules.Format. The gateway's own configuration decides them.
func (*Tree) Attributes() []string { return nil }

// Tiers implements rules.Format.
func (*Tree) Tiers() []string { return nil }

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

func (t *Tree) appendLeaves(leaves []leaf, call *rules.Call, overridden *rules.Overridden) []leaf {
	for i := range call.Descriptors {
		l := t.leafOf(&call.Descriptors[i])
		if l.rule != nil {
			l.unlimited = l.rule.unlimited
			l.applyOverrides(overridden)
		}
		leaves = append(leaves, l)
	}
	return leaves
}

func (l *leaf) applyOverrides(overridden *rules.Overridden) {
	met := overridden.Met
	o := cmp.Or(met.Exemption(), met.ForRule(l.rule.Name, override.Exempt), met.ForRule(l.rule.Name, override.Rate))
	if !overridden.Apply(o) {
		return
	}
	if l.unlimited = len(o.Limits) == 0; !l.unlimited {
		l.rate = &o.Limits[0]
	}
}

// Plan implements rules.Format.
func (t *Tree) Plan(call *rules.Call, b rules.Builder) error {
	overridden := match.MeetOverrides(call, b.Plan, match.EveryValue)
	overridden.ApplyBlock()
	b.Exempt = overridden.Apply(overridden.Met.Exemption())
	leaves := t.appendLeaves(make([]leaf, 0, 8), call, overridden)
	var models alternatives
	for i, l := range leaves {
		d := &call.Descriptors[i]
		b.Matched = b.Matched || l.rule != nil
		origin := rules.Match{Descriptor: i, Shared: l.scope == engine.ScopeEveryone}
		switch {
		case l.unlimited:
			b.Unlimited = append(b.Unlimited, i)
			continue
		case l.rule == nil || isReplaced(l.rule, leaves):
			if t.quotaMode {
				models.numberOf(d, b)
			}
			continue
		case l.rule.QuotaMode:
			rules.SetAlternative(&origin, models.numberOf(d, b))
		}
		check, ok := t.checkFor(&l, call, d)
		if !ok {
			return fmt.Errorf("descriptor %d overrides its limit with no valid unit, or for over two years", i+1)
		}
		if d.HasHits {
			// It may be an amount that is spent already. One of 1 is likelier a request.
			if check.Charge == engine.ChargeIfRoom && (t.spareDenied && check.Cost > 0 || check.Cost == 1) {
				rules.SetMayBeSpared(&origin, true)
			}
			check.Charge = engine.ChargeAlways
		}
		origin.Rule = &l.rule.Rule
		b.Add(check, l.rule.role(), origin)
	}
	if len(b.Checks) == 1 { // There is no other limit to spare.
		rules.SetMayBeSpared(&b.Matches[0], false)
		if t.spareDenied && b.Checks[0].Limit.Algorithm == usualAlgorithm {
			b.Checks[0].Charge = engine.ChargeAlways
		}
	}
	return nil
}

// alternatives holds the number that each model of a call was given.
type alternatives map[rules.Model]int

// numberOf returns the alternative that a descriptor in quota mode belongs to.
func (a *alternatives) numberOf(d *rules.Descriptor, b rules.Builder) int {
	model, named := rules.ModelOf(d)
	if !named {
		return b.NewAlternative()
	}
	if *a == nil {
		*a = alternatives{}
	}
	if _, seen := (*a)[model]; !seen {
		(*a)[model] = b.NewAlternative()
	}
	return (*a)[model]
}

// checkFor reports false for an override that is not valid.
func (t *Tree) checkFor(l *leaf, call *rules.Call, d *rules.Descriptor) (check engine.Check, ok bool) {
	check = l.rule.check
	check.Subject = l.subject
	check.Scope = l.scope
	check.Cost = rules.CostOf(d, max(call.Hits, 1))
	if l.rate != nil {
		check.Limit = rules.Rescale(check.Limit, *l.rate)
	}
	if d.Override == nil {
		return check, true
	}
	check.Limit.Count = int64(d.Override.Count)
	check.Limit.Window = d.Override.Window
	if most := algorithm.Of(check.Limit.Algorithm).MaxCount; most > 0 && check.Limit.Count > most {
		check.Limit.Algorithm = engine.SlidingWindow
	}
	check.Limit = t.onCalendar(check.Limit)
	return check, check.Limit.Validate() == nil
}

// onCalendar makes a fixed window of a month follow the calendar, if that was asked for.
func (t *Tree) onCalendar(limit engine.Limit) engine.Limit {
	month := engine.Limit{Algorithm: usualAlgorithm, Count: limit.Count, Period: engine.Month, Location: time.UTC}
	if t.calendarMonths && limit.Algorithm == usualAlgorithm && limit.Window == month.Length() {
		return month
	}
	return limit
}

func isReplaced(r *rule, leaves []leaf) bool {
	return r.LimitName != "" && slices.ContainsFunc(leaves, func(l leaf) bool {
		return l.rule != nil && slices.Contains(l.rule.replaces, r.LimitName)
	})
}
