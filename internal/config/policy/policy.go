// Package policy is Weir's own file format: it loads a policy, warns of what is
// unlikely to be meant, and plans the checks that a request needs.
package policy

import (
	"maps"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A Policy is a loaded policy file. It implements rules.Format.
type Policy struct {
	defaultTier string
	tiers       map[string]string // those that rules name, each to itself
	exempt      *match.Index
	// exemptEndpoints are those of exempt that hold even for a client with an override.
	exemptEndpoints *match.Index
	assign          *match.Index
	assigned        []string // the tier of each matcher in assign
	rules           []*rule
	ruleIndex       *match.Index
	matchers        []match.Matcher // all of them

	attributes   map[string]bool
	meters       map[string]bool
	denialStatus int
	needs        match.Needs
	parameters   []match.Parameter
	mentions     mentions
}

type rule struct {
	rules.Rule
	// id stands for the rule in its counters' names.
	id       string
	lease    time.Duration
	place    yamlfile.Place
	match    match.Matcher
	except   []match.Matcher
	by       []byPart
	prefixes match.Prefixes
	// limits are by tier, as in Limits.
	limits map[string][]limit
	// blank is what each of them takes from the rule.
	blank limit
	// ban is nil if the rule has none.
	ban      *limit
	replaces []*rule
}

// exceptionFor returns the first of the rule's exceptions that a request meets, or nil.
func (r *rule) exceptionFor(request *match.Request) match.Matcher {
	for _, exception := range r.except {
		if failed, _ := exception.Match(request); failed == nil {
			return exception
		}
	}
	return nil
}

// A limit is the check that a rule makes, but for its subject and cost.
type limit struct {
	engine.Check
	role      rules.Role
	isBan     bool
	reporting reporting
}

func (l *limit) hasSlots() bool { return algorithm.Of(l.Limit.Algorithm).HasSlots }

const (
	anonymousTier = rules.AnonymousTier
	// otherTiers is the key of the limits for tiers that a rule does not name.
	otherTiers = ""
)

// IsPolicy implements rules.Format.
func (*Policy) IsPolicy() bool { return true }

// Attributes implements rules.Format.
func (p *Policy) Attributes() []string { return slices.Sorted(maps.Keys(p.attributes)) }

// Tiers implements rules.Format.
func (p *Policy) Tiers() []string {
	tiers := slices.Concat(slices.Collect(maps.Keys(p.tiers)), p.assigned, []string{anonymousTier})
	slices.Sort(tiers)
	return slices.Compact(tiers)
}

// isTier reports whether a rule names the tier, or need not.
func (p *Policy) isTier(name string) bool { return p.tiers[name] != "" || name == anonymousTier }

// StatNames implements rules.Format.
func (*Policy) StatNames(_ *rules.Call, m rules.Match, _ bool) (detailed, own string) {
	return m.Rule.Name, m.Rule.Name
}

// A tierSource is why a request has its tier.
type tierSource uint8

const (
	tierAssigned tierSource = iota
	tierFromGateway
	tierByDefault
	tierAnonymous
)

// tierOf returns a string of the policy's own, so it is safe as a metric label.
func (p *Policy) tierOf(r *match.Request) (string, tierSource) {
	if number, found := p.assign.First(r); found {
		return p.assigned[number], tierAssigned
	}
	if tier, named := p.tiers[r.Tier]; named {
		return tier, tierFromGateway
	}
	if p.defaultTier != "" && (r.User != "" || r.APIKey != "") {
		return p.defaultTier, tierByDefault
	}
	return anonymousTier, tierAnonymous
}
