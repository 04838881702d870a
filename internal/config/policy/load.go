package policy

import (
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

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
	"domain", "default_tier", "on_store_failure", "headers", "reply", "ipv4_prefix", "ipv6_prefix",
	"ignore_path_case", "ignore_path_parameters", "upstream_headers", "lease", "exempt", "assign", "rules",
}

var assignKeys = []string{"tier", "match"}

var defaultPrefixes = match.Prefixes{IPv4: 32, IPv6: 64}

// A loader builds one policy.
type loader struct {
	// Source is the document being read. fallback, lease and prefixes are its own.
	yamlfile.Source
	fallback engine.Fallback
	lease    time.Duration
	prefixes match.Prefixes
	// usualLease is for a document that gives none.
	usualLease time.Duration

	*Policy
	domain       *rules.Domain
	byName, byID map[string]*rule
	// tierNames and ruleNames are sorted. They are for use once the rules are loaded.
	tierNames, ruleNames func() []string
}

// Load fills in a new domain from the documents of a policy, of which there is one at least.
// Those that give no lease have usualLease.
func Load(documents []Document, domain *rules.Domain, usualLease time.Duration) {
	mark := documents[0].Mark()
	var parts []part
	for _, d := range documents {
		parts = append(parts, part{d.Source, d.Mapping(d.Root, "a policy", Keys...)})
	}
	if mark.Clean() && !slices.ContainsFunc(parts, hasRules) {
		documents[0].Errorf(documents[0].Root, `the policy has no rules; expected a list under "rules"`)
	}
	l := &loader{
		Policy:     &Policy{tiers: map[string]string{}, attributes: map[string]bool{}, meters: map[string]bool{}},
		usualLease: usualLease,
		domain:     domain,
		byName:     map[string]*rule{},
		byID:       map[string]*rule{},
	}
	l.mentions = newMentions()
	l.tierNames = sync.OnceValue(func() []string { return slices.Sorted(maps.Keys(l.tiers)) })
	l.ruleNames = sync.OnceValue(func() []string { return slices.Sorted(maps.Keys(l.byName)) })
	rules.SetFormat(domain, l.Policy)

	l.loadSettings(parts)
	l.loadRules(parts)
	l.loadExempt(parts)
	l.loadAssign(parts)
	l.loadDefaultTier(parts)
	l.settleNeeds()
	if mark.Clean() {
		l.lint()
	}
}

func hasRules(p part) bool { return p.top.Get("rules") != nil }

// loadSettings reads those that hold for the whole domain.
func (l *loader) loadSettings(parts []part) {
	s, headers := setting(parts, "headers")
	l.domain.Headers = limits.HeaderStyles(s, headers, rules.HeadersRateLimit)
	s, reply := setting(parts, "reply")
	rules.SetDenialOf(l.domain, denial.Load(s, reply, denial.Usual))
	l.denialStatus = rules.DenialOf(l.domain).Status
	if s, n := setting(parts, "upstream_headers"); s.Boolean(n, "upstream_headers") {
		rules.SetTellsUpstream(l.domain, s.PlaceOf(n))
	}
	l.needs.IgnoreCase = isSet(parts, "ignore_path_case")
	l.needs.IgnoreParameters = isSet(parts, "ignore_path_parameters")
}

// each yields the items of a list in every part, and makes that part the loader's Source.
func (l *loader) each(parts []part, key string) iter.Seq[*yaml.Node] {
	return func(yield func(*yaml.Node) bool) {
		for _, p := range parts {
			l.Source = p.Source
			l.fallback = limits.Fallback(p.Source, p.top, engine.FallbackLocal)
			l.lease = limits.Lease(p.Source, p.top, l.usualLease)
			l.prefixes = l.loadPrefixes(p.top, defaultPrefixes)
			for n := range l.Each(l.List(p.top.Get(key), key)) {
				if !yield(n) {
					return
				}
			}
		}
	}
}

func (l *loader) loadPrefixes(f yamlfile.Fields, bits match.Prefixes) match.Prefixes {
	if n := f.Get("ipv4_prefix"); n != nil {
		bits.IPv4 = int(l.Number(n, "ipv4_prefix", 1, 32))
	}
	if n := f.Get("ipv6_prefix"); n != nil {
		bits.IPv6 = int(l.Number(n, "ipv6_prefix", 1, 128))
	}
	return bits
}

// settleNeeds works out what must be read of each request.
func (l *loader) settleNeeds() {
	if len(l.tiers) > 0 {
		l.reads(rules.AttrTier)
	}
	for _, name := range l.Attributes() {
		if strings.HasPrefix(name, rules.QueryPrefix) {
			l.parameters = append(l.parameters, match.NewParameter(name, l.matchers, l.mentions.counted[name]))
			l.reads(rules.AttrPath)
			l.mentions.attributes.note(rules.AttrPath, l.mentions.attributes[name])
		}
	}
	l.needs.Host = l.attributes[rules.AttrHost]
	l.needs.Path = l.attributes[rules.AttrPath]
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
	m := match.Load(l.Source, n, what, l.needs.PathStyle)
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
	for _, c := range m {
		if c.Attribute != rules.AttrTier {
			continue
		}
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

func (l *loader) loadDefaultTier(parts []part) {
	var n *yaml.Node
	if l.Source, n = setting(parts, "default_tier"); n == nil {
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

func (l *loader) loadExempt(parts []part) {
	var matchers []match.Matcher
	for n := range l.each(parts, "exempt") {
		m := l.loadWayOut(n, "exemption", "exempt")
		if way := m.MetAtWill(); way != "" {
			l.Warnf(n, "any client can meet this exemption %s", way)
		}
		matchers = append(matchers, m)
	}
	l.exempt = match.NewIndex(matchers)
	l.exemptEndpoints = match.NewIndex(slices.DeleteFunc(slices.Clone(matchers), namesNoEndpoint))
}

// loadWayOut reads a match that lifts limits.
func (l *loader) loadWayOut(n *yaml.Node, noun, verb string) match.Matcher {
	if n.Kind == yaml.MappingNode && len(n.Content) == 0 {
		l.Errorf(n, "an empty %s would %s every request; expected attributes such as {path: /health}", noun, verb)
	}
	m := l.loadMatcher(n, "an "+noun)
	l.nameTiers(m, n)
	if attribute := m.MetByOmitting(); attribute != "" {
		l.Warnf(n, "a client can meet this %s by leaving out its %s; list what is to be let off instead",
			noun, yamlfile.QuoteChoice(attribute, match.WellKnown))
	}
	return m
}

func (l *loader) loadAssign(parts []part) {
	var matchers []match.Matcher
	for n := range l.each(parts, "assign") {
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
		if slices.ContainsFunc(m, isOnTier) { // Here it is the gateway's.
			l.mentions.attributes.note(rules.AttrTier, l.PlaceOf(n))
		}
		matchers = append(matchers, m)
		l.assigned = append(l.assigned, tier)
	}
	l.assign = match.NewIndex(matchers)
}

func isOnTier(c *match.Condition) bool { return c.Attribute == rules.AttrTier }
