package policy

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A quotaRule is a policy's rule that has quotas, as far as finding their counters goes.
type quotaRule struct {
	*rule
	domain   string
	periods  []engine.Period
	counting counting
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
				q := quotaRule{rule: r, domain: domain.Name, periods: periods, counting: p.countingOf(r)}
				found = append(found, q)
				byID[q.key()] = q
			}
		}
	}
	return found, byID
}

func (q quotaRule) key() ruleID { return ruleID{q.domain, q.id} }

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
	gone := slices.DeleteFunc(before, func(q quotaRule) bool { return afterByID[q.key()].rule != nil })
	for _, q := range after {
		var reason string
		if old, existed := beforeByID[q.key()]; existed {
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
	if slices.ContainsFunc(old.periods, lacks(q.periods)) && slices.ContainsFunc(q.periods, lacks(old.periods)) {
		return cmp.Or(q.counting.changeFrom(old.counting), fmt.Sprintf("its periods were %v", old.periods))
	}
	return q.counting.changeFrom(old.counting)
}

// counting is all that a rule's counters are found by, besides its id and its limits.
type counting struct {
	// by is as written, and ordered as it shapes a key.
	by, ordered []string
	prefixes    match.Prefixes
	// foldsPath means that a path, or a part of one, is counted without its case.
	foldsPath bool
}

func (p *Policy) countingOf(r *rule) counting {
	byPath := slices.ContainsFunc(r.by, func(p byPart) bool { return p.mayCapture || p.name == rules.AttrPath })
	return counting{namesOf(r.by), r.countedBy(), r.prefixes, byPath && p.needs.IgnoreCase}
}

func (c counting) changeFrom(old counting) string {
	switch {
	case !slices.Equal(c.ordered, old.ordered):
		return fmt.Sprintf("its by was [%s]", strings.Join(old.by, ", "))
	case len(c.by) == 0:
	case c.prefixes.IPv4 != old.prefixes.IPv4:
		return fmt.Sprintf("for IPv4 clients, as its ipv4_prefix was %d", old.prefixes.IPv4)
	case c.prefixes.IPv6 != old.prefixes.IPv6:
		return fmt.Sprintf("for IPv6 clients, as its ipv6_prefix was %d", old.prefixes.IPv6)
	case c.foldsPath != old.foldsPath:
		return "for paths with capitals, as ignore_path_case changed"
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
