package policy

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A quotaRule is a policy's rule that has quotas, as far as finding their counters goes.
type quotaRule struct {
	*rule
	domain  string
	periods []engine.Period
}

type ruleID struct{ domain, name string }

func quotaRulesOf(domains []*rules.Domain) (found []quotaRule, byID map[ruleID]quotaRule) {
	byID = map[ruleID]quotaRule{}
	for _, domain := range domains {
		p, isPolicy := rules.FormatOf(domain).(*Policy)
		if !isPolicy {
			continue
		}
		for _, r := range p.rules {
			if periods := r.quotaPeriods(); len(periods) > 0 {
				q := quotaRule{rule: r, domain: domain.Name, periods: periods}
				found = append(found, q)
				byID[q.id()] = q
			}
		}
	}
	return found, byID
}

func (q quotaRule) id() ruleID { return ruleID{q.domain, q.Name} }

func (r *rule) quotaPeriods() []engine.Period {
	periods := map[engine.Period]bool{}
	for _, limits := range r.Limits {
		for _, limit := range limits {
			periods[limit.Period] = true
		}
	}
	delete(periods, engine.NoPeriod)
	return slices.Sorted(maps.Keys(periods))
}

// WarnOfRestarts warns of each quota that gives its clients a fresh allowance
// because of a change since the previous configuration.
func WarnOfRestarts(reader *yamlfile.Reader, previous, next []*rules.Domain) {
	before, beforeByID := quotaRulesOf(previous)
	after, afterByID := quotaRulesOf(next)
	gone := slices.DeleteFunc(before, func(q quotaRule) bool { return afterByID[q.id()].rule != nil })
	for _, q := range after {
		var reason string
		if old, existed := beforeByID[q.id()]; existed {
			reason = q.changeFrom(old)
		} else if at := q.formerSelf(gone); at >= 0 {
			reason = fmt.Sprintf("it seems to have been rule %q of domain %q", gone[at].Name, gone[at].domain)
			gone = slices.Delete(gone, at, at+1)
		}
		if reason != "" {
			reader.WarnAt(q.place, "the quota of rule %q starts afresh: %s; change it back to carry on", q.Name, reason)
		}
	}
}

// formerSelf returns the index of the rule that q was most likely renamed from, or -1.
func (q quotaRule) formerSelf(gone []quotaRule) int {
	if at := slices.IndexFunc(gone, func(old quotaRule) bool { return old.Name == q.Name }); at >= 0 {
		return at
	}
	return slices.IndexFunc(gone, func(old quotaRule) bool {
		return slices.ContainsFunc(q.periods, func(p engine.Period) bool { return slices.Contains(old.periods, p) })
	})
}

// changeFrom says what keeps q from finding its old counters, or returns "".
func (q quotaRule) changeFrom(old quotaRule) string {
	lacks := func(periods []engine.Period) func(engine.Period) bool {
		return func(p engine.Period) bool { return !slices.Contains(periods, p) }
	}
	switch {
	case !slices.Equal(q.countedBy(), old.countedBy()):
		return fmt.Sprintf("its by was [%s]", strings.Join(namesOf(old.by), ", "))
	case slices.ContainsFunc(old.periods, lacks(q.periods)) && slices.ContainsFunc(q.periods, lacks(old.periods)):
		return fmt.Sprintf("its periods were %v", old.periods)
	case q.ipv6Prefix != old.ipv6Prefix && len(q.by) > 0:
		return fmt.Sprintf("for IPv6 clients, as its ipv6_prefix was %d", old.ipv6Prefix)
	}
	return ""
}

// countedBy lists the parts of "by" in the order that shapes a key. A lone
// caller is the subject wherever it stands.
func (r *rule) countedBy() []string {
	var callers, others, all []string
	for _, part := range r.by {
		name := part.name
		isCaller := rules.IsIdentity(name) || name == rules.AttrClient
		if part.mayCapture && isCaller {
			name = "{" + name + "}"
		}
		all = append(all, name)
		if isCaller {
			callers = append(callers, name)
		} else {
			others = append(others, name)
		}
	}
	if len(callers) == 1 {
		return append(callers, others...)
	}
	return all
}

func namesOf(parts []byPart) []string {
	names := make([]string, len(parts))
	for i, part := range parts {
		names[i] = part.name
	}
	return names
}
