package policy

import (
	"maps"
	"slices"
	"sync"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/denial"
	"github.com/weir-limiter/weir/internal/config/limits"
	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

// Keys are those of a policy's top level.
var Keys = []string{
	"domain", "default_tier", "on_store_failure", "headers", "reply", "ipv6_prefix", "exempt", "assign", "rules",
}

var assignKeys = []string{"tier", "match"}

const defaultIPv6Prefix = 64

// A loader builds one policy.
type loader struct {
	yamlfile.Source
	*Policy
	domain     *rules.Domain
	fallback   engine.Fallback
	ipv6Prefix int
	byName     map[string]*rule
	// tierNames and ruleNames are sorted. They are for use once the rules are loaded.
	tierNames, ruleNames func() []string
}

// Load fills in a new domain from a policy.
func Load(s yamlfile.Source, root *yaml.Node, domain *rules.Domain) {
	mark := s.Mark()
	top := s.Mapping(root, "a policy", Keys...)
	if top.Get("rules") == nil && mark.Clean() {
		s.Errorf(root, `the policy has no rules; expected a list under "rules"`)
	}
	l := &loader{
		Source:   s,
		Policy:   &Policy{tiers: map[string]string{}, attributes: map[string]bool{}, meters: map[string]bool{}},
		domain:   domain,
		fallback: limits.Fallback(s, top, engine.FallbackLocal),
		byName:   map[string]*rule{},
	}
	l.mentions = newMentions()
	l.ipv6Prefix = l.prefixLength(top, defaultIPv6Prefix)
	l.tierNames = sync.OnceValue(func() []string { return slices.Sorted(maps.Keys(l.tiers)) })
	l.ruleNames = sync.OnceValue(func() []string { return slices.Sorted(maps.Keys(l.byName)) })
	domain.Headers = limits.Headers(s, top, rules.HeadersRateLimit)
	rules.SetDenialOf(domain, denial.Load(s, top.Get("reply"), denial.Usual))
	rules.SetFormat(domain, l.Policy)

	l.loadRules(s.List(top.Get("rules"), "rules"))
	l.loadExempt(s.List(top.Get("exempt"), "exempt"))
	l.loadAssign(s.List(top.Get("assign"), "assign"))
	l.loadDefaultTier(top.Get("default_tier"))
	if len(l.tiers) > 0 {
		l.reads(rules.AttrTier)
	}
	l.needs = match.Needs{Host: l.attributes[rules.AttrHost], Path: l.attributes[rules.AttrPath]}
	if mark.Clean() {
		l.lint()
	}
}

func (l *loader) prefixLength(f yamlfile.Fields, otherwise int) int {
	if n := f.Get("ipv6_prefix"); n != nil {
		return int(l.Number(n, "ipv6_prefix", 1, 128))
	}
	return otherwise
}

// reads notes that the policy reads an attribute.
func (l *loader) reads(attribute string) {
	if attribute == rules.AttrClient {
		l.attributes[rules.AttrUser] = true
		l.attributes[rules.AttrAPIKey] = true
	} else {
		l.attributes[attribute] = true
	}
}

// loadMatcher also notes what the matcher reads.
func (l *loader) loadMatcher(n *yaml.Node, what string) match.Matcher {
	m := match.Load(l.Source, n, what)
	l.matchers = append(l.matchers, m)
	for _, c := range m {
		l.attributes[c.Attribute] = true
		if c.Attribute != rules.AttrTier { // A tier need not come from the gateway.
			l.mentions.attributes.note(c.Attribute, l.PlaceOf(n))
		}
	}
	return m
}

// nameTiers is for a matcher that sees the request's final tier. The gateway may
// give any tier that it lists.
func (l *loader) nameTiers(m match.Matcher, n *yaml.Node) {
	if c := m.On(rules.AttrTier); c != nil {
		tiers, _ := c.Values()
		for _, tier := range tiers {
			l.nameTier(tier, n)
		}
	}
}

func (l *loader) nameTier(tier string, n *yaml.Node) {
	l.tiers[tier] = tier
	l.mentions.tiers.note(tier, l.PlaceOf(n))
}

func (l *loader) isTier(name string) bool { return l.tiers[name] != "" || name == anonymousTier }

func (l *loader) loadDefaultTier(n *yaml.Node) {
	if n == nil {
		return
	}
	l.reads(rules.AttrClient)
	l.mentions.defaultTier = new(l.PlaceOf(n))
	l.defaultTier = l.Name(n, "default_tier")
	if l.defaultTier != "" && !l.isTier(l.defaultTier) {
		l.Errorf(n, "default_tier %s is not a tier of any rule; %s",
			secret.Quote(l.defaultTier), yamlfile.ExpectedOneOf(l.defaultTier, l.tierNames()))
	}
}

func (l *loader) loadExempt(entries []*yaml.Node) {
	var matchers []match.Matcher
	for n := range l.Each(entries) {
		if n.Kind == yaml.MappingNode && len(n.Content) == 0 {
			l.Errorf(n, "an empty exemption would exempt every request; expected attributes such as {path: /health}")
		}
		m := l.loadMatcher(n, "an exemption")
		l.nameTiers(m, n)
		matchers = append(matchers, m)
	}
	l.exempt = match.NewIndex(matchers)
}

func (l *loader) loadAssign(entries []*yaml.Node) {
	var matchers []match.Matcher
	for n := range l.Each(entries) {
		mark := l.Mark()
		f := l.Mapping(n, "an assignment", assignKeys...)
		if f.Get("tier") == nil || f.Get("match") == nil {
			if mark.Clean() {
				l.Errorf(n, "the assignment is incomplete; expected {tier: NAME, match: {...}}")
			}
			continue
		}
		tier := l.Name(f.Get("tier"), "tier")
		if !l.isTier(tier) && l.WantsWarnings() {
			l.Warnf(f.Get("tier"), "tier %s is not a tier of any rule; %s",
				secret.Quote(tier), yamlfile.ExpectedOneOf(tier, l.tierNames()))
		}
		m := l.loadMatcher(f.Get("match"), "match")
		if m.On(rules.AttrTier) != nil { // Here it is the gateway's.
			l.mentions.attributes.note(rules.AttrTier, l.PlaceOf(n))
		}
		matchers = append(matchers, m)
		l.assigned = append(l.assigned, tier)
	}
	l.assign = match.NewIndex(matchers)
}
