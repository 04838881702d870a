// Package diff says what changes from one configuration to another, and which
// counters would start afresh.
package diff

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/policy"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A Report lists the differences.
type Report struct {
	Changes  []Change  `json:"changes"`
	Restarts []Restart `json:"restarts"`
}

// A Change is one difference. Before or After is empty if the thing is added or removed.
type Change struct {
	Domain string `json:"domain"`
	// Rule is empty for a setting of the whole domain.
	Rule string `json:"rule,omitempty"`
	// Key is "limits" or a setting. Tier is for limits, and empty for the tiers that are not named.
	Key    string `json:"key"`
	Tier   string `json:"tier,omitempty"`
	Before string `json:"before,omitempty"`
	After  string `json:"after,omitempty"`
}

// A Restart is counters that forget what was used.
type Restart struct {
	Domain string `json:"domain"`
	Rule   string `json:"rule"`
	Reason string `json:"reason"`
	Quota  bool   `json:"quota"`
}

// RestartsQuota reports whether any client would get a fresh quota.
func (r Report) RestartsQuota() bool {
	return slices.ContainsFunc(r.Restarts, func(restart Restart) bool { return restart.Quota })
}

// A rule is one of either format.
type rule struct {
	policy.RuleFacts
	domain string
}

func rulesOf(config *descriptors.Config) (all []rule) {
	for _, domain := range config.Domains() {
		if p, isPolicy := rules.FormatOf(domain).(*policy.Policy); isPolicy {
			for _, facts := range p.RuleFacts() {
				all = append(all, rule{facts, domain.Name})
			}
			continue
		}
		for _, r := range domain.Rules {
			facts := policy.RuleFacts{Rule: r, ID: r.Name}
			for _, note := range rules.NotesOn(r) {
				facts.Facts = append(facts.Facts, policy.Fact{Key: "settings", Shown: note, Exact: note})
			}
			all = append(all, rule{facts, domain.Name})
		}
	}
	return all
}

// Compare returns what putting next in force would change.
func Compare(previous, next *descriptors.Config) Report {
	r := &Report{Changes: []Change{}, Restarts: []Restart{}}
	for _, domain := range next.Domains() {
		if old := previous.Domain(domain.Name); old != nil {
			r.compareFacts(Change{Domain: domain.Name}, factsOf(old), factsOf(domain))
		}
	}
	type key struct{ domain, id string }
	gone := rulesOf(previous)
	before := map[key]rule{}
	for _, old := range gone {
		before[key{old.domain, old.ID}] = old
	}
	var added []rule
	for _, now := range rulesOf(next) {
		if old, existed := before[key{now.domain, now.ID}]; existed {
			r.compareRules(old, now)
			delete(before, key{now.domain, now.ID})
		} else {
			added = append(added, now)
		}
	}
	gone = slices.DeleteFunc(gone, func(old rule) bool { return before[key{old.domain, old.ID}].Rule == nil })
	r.compareRest(gone, added)
	return *r
}

func factsOf(domain *descriptors.Domain) []policy.Fact {
	reply := rules.DenialOf(domain)
	fact := func(key, text string) policy.Fact { return policy.Fact{Key: key, Shown: text, Exact: text} }
	facts := []policy.Fact{
		fact("headers", fmt.Sprint(domain.Headers)),
		fact("reply", fmt.Sprint(reply.Status, " ", reply.ContentType)),
		fact("upstream_headers", fmt.Sprint(rules.TellsUpstream(domain))),
	}
	if p, isPolicy := rules.FormatOf(domain).(*policy.Policy); isPolicy {
		facts = append(facts, p.Facts()...)
	}
	return facts
}

// compareFacts pairs what is gone with what is new under the same key.
func (r *Report) compareFacts(where Change, before, after []policy.Fact) {
	gone, added := without(before, after), without(after, before)
	for _, old := range gone {
		change := where
		change.Key, change.Before = old.Key, old.Shown
		if at := slices.IndexFunc(added, func(f policy.Fact) bool { return f.Key == old.Key }); at >= 0 {
			change.After = added[at].Shown
			added = slices.Delete(added, at, at+1)
		}
		r.Changes = append(r.Changes, change)
	}
	for _, fact := range added {
		where.Key, where.After = fact.Key, fact.Shown
		r.Changes = append(r.Changes, where)
	}
}

func without[T comparable](list, others []T) []T {
	isOther := map[T]bool{}
	for _, other := range others {
		isOther[other] = true
	}
	return slices.DeleteFunc(slices.Clone(list), func(item T) bool { return isOther[item] })
}

func (r *Report) compareRules(old, now rule) {
	r.compareFacts(Change{Domain: now.domain, Rule: now.Name}, old.Facts, now.Facts)
	r.compareLimits(old, now)
	restart := func(reason string, isQuota bool) {
		r.Restarts = append(r.Restarts, Restart{now.domain, now.Name, reason, isQuota})
	}
	if reason := now.Restart(old.RuleFacts); reason != "" && len(old.Limits) > 0 && len(now.Limits) > 0 {
		restart(reason, hasQuota(old) && hasQuota(now))
		return
	}
	for _, tier := range tiersOf(old, now) {
		before, after := shapesOf(limitsOf(old, tier)), shapesOf(limitsOf(now, tier))
		if lost := without(before, after); len(lost) > 0 && len(without(after, before)) > 0 {
			isQuota := slices.ContainsFunc(lost, func(l engine.Limit) bool { return l.Period != engine.NoPeriod })
			restart(strings.TrimPrefix(tier+": a limit's period or algorithm changes", ": "), isQuota)
		}
	}
	was, is := rules.DetailsOf(old.Rule).Ban, rules.DetailsOf(now.Rule).Ban
	switch {
	case was == nil || is == nil:
	case old.Shadow != now.Shadow:
		restart("bans under way are lifted, since those in shadow are kept apart", false)
	case was.For != is.For:
		restart("bans under way are lifted, since their length changes", false)
	case was.Within != is.Within && was.After > 1:
		restart("denials towards a ban are forgotten, since their period changes", false)
	}
}

func (r *Report) compareLimits(old, now rule) {
	named := cmp.Or(now.Rule, old.Rule)
	for _, tier := range tiersOf(old, now) {
		if before, after := describe(old, tier), describe(now, tier); before != after {
			r.Changes = append(r.Changes, Change{
				Domain: cmp.Or(now.domain, old.domain), Rule: named.Name, Key: "limits", Tier: tier,
				Before: before, After: after,
			})
		}
	}
}

// compareRest takes a rule that is gone and one like it that is new for a renaming.
func (r *Report) compareRest(gone, added []rule) {
	for _, old := range gone {
		r.compareLimits(old, rule{})
	}
	for _, now := range added {
		r.compareLimits(rule{}, now)
		at := slices.IndexFunc(gone, func(old rule) bool { return old.ID == now.ID })
		if at < 0 {
			at = slices.IndexFunc(gone, func(old rule) bool { return mayHaveBecome(old, now) })
		}
		if at < 0 {
			continue
		}
		old := gone[at]
		gone = slices.Delete(gone, at, at+1)
		reason := fmt.Sprintf("it was in the domain %q", old.domain)
		if old.ID != now.ID && old.Name == now.Name {
			reason = fmt.Sprintf("its id was %q; keep that to carry on", old.ID)
		} else if old.ID != now.ID {
			reason = fmt.Sprintf("it seems to have been rule %q; in a policy, add id: %s to carry on", old.Name, old.ID)
		}
		r.Restarts = append(r.Restarts, Restart{now.domain, now.Name, reason, hasQuota(old) && hasQuota(now)})
	}
}

// mayHaveBecome errs towards yes for a quota, which is the costly thing to lose.
func mayHaveBecome(old, now rule) bool {
	isSame := func(tier string) bool { return describe(old, tier) == describe(now, tier) }
	differs := slices.ContainsFunc(tiersOf(old, now), func(tier string) bool { return !isSame(tier) })
	return hasQuota(old) && hasQuota(now) || len(old.Limits) > 0 && !differs
}

func hasQuota(r rule) bool {
	for _, limits := range r.Limits {
		if slices.ContainsFunc(limits, func(l engine.Limit) bool { return l.Period != engine.NoPeriod }) {
			return true
		}
	}
	return false
}

func tiersOf(both ...rule) (tiers []string) {
	for _, r := range both {
		if r.Rule != nil {
			tiers = slices.AppendSeq(tiers, maps.Keys(r.Limits))
		}
	}
	slices.Sort(tiers)
	return slices.Compact(tiers)
}

// limitsOf returns nil if the rule says nothing of a tier.
func limitsOf(r rule, tier string) []engine.Limit {
	if r.Rule == nil {
		return nil
	}
	if limits, isNamed := r.Limits[tier]; isNamed {
		return append([]engine.Limit{}, limits...)
	}
	return r.Limits[""]
}

// shapesOf keeps of each limit what its counter is found by.
func shapesOf(limits []engine.Limit) (shapes []engine.Limit) {
	for _, l := range limits {
		shapes = append(shapes, engine.Limit{Algorithm: l.Algorithm, Period: l.Period, Window: l.Length()})
	}
	return shapes
}

func describe(r rule, tier string) string {
	limits := limitsOf(r, tier)
	if limits == nil {
		return ""
	}
	var texts []string
	for _, limit := range limits {
		texts = append(texts, limit.String())
	}
	slices.Sort(texts)
	return cmp.Or(strings.Join(texts, "; "), "unlimited")
}
