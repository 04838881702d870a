package policy

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/rules"
)

// A Fact is one thing that a policy says besides its limits, for comparing versions.
type Fact struct {
	Key string
	// Shown may be cut short, and hides credentials. Exact does neither.
	Shown, Exact string
}

type facts []Fact

func (f *facts) add(key, text string) {
	if text != "" {
		*f = append(*f, Fact{key, text, text})
	}
}

func (f *facts) addMatch(key, prefix string, m match.Matcher) {
	if len(m) > 0 {
		*f = append(*f, Fact{key, prefix + m.String(), prefix + m.Exact()})
	}
}

// Facts returns what the policy says of all its rules.
func (p *Policy) Facts() []Fact {
	var f facts
	f.add("default_tier", p.defaultTier)
	f.add("ignore_path_case", fmt.Sprint(p.needs.IgnoreCase))
	f.add("ignore_path_parameters", fmt.Sprint(p.needs.IgnoreParameters))
	for _, m := range p.exempt.Matchers() {
		f.addMatch("exempt", "", m)
	}
	for i, m := range p.assign.Matchers() {
		f.addMatch("assign", p.assigned[i]+" if ", m)
	}
	return f
}

// A RuleFacts is what a policy says of one rule.
type RuleFacts struct {
	*rules.Rule
	// ID finds its counters.
	ID    string
	Facts []Fact

	counting counting
}

// RuleFacts returns them in the file's order.
func (p *Policy) RuleFacts() (all []RuleFacts) {
	for _, r := range p.rules {
		var f facts
		f.add("name", r.Name)
		f.addMatch("match", "", r.match)
		for _, m := range r.except {
			f.addMatch("except", "", m)
		}
		f.add("by", cmp.Or(strings.Join(namesOf(r.by), ", "), "[]"))
		if len(r.by) > 0 && len(r.limits) > 0 {
			f.add("prefixes", fmt.Sprintf("IPv4 /%d, IPv6 /%d", r.prefixes.IPv4, r.prefixes.IPv6))
		}
		for _, other := range r.replaces {
			f.add("replaces", other.Name)
		}
		for _, note := range rules.NotesOn(&r.Rule) {
			f.add("settings", note)
		}
		all = append(all, RuleFacts{Rule: &r.Rule, ID: r.id, Facts: f, counting: p.countingOf(r)})
	}
	return all
}

// Restart says what keeps the rule from finding the counters that it had as old, or returns "".
func (r RuleFacts) Restart(old RuleFacts) string { return r.counting.changeFrom(old.counting) }
