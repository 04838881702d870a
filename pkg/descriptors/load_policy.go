package descriptors

import (
	"fmt"
	"maps"
	"slices"
	"sync"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/pkg/engine"
)

var (
	policyKeys = []string{"domain", "default_tier", "on_store_failure", "headers", "ipv6_prefix", "exempt", "assign", "rules"}
	assignKeys = []string{"tier", "match"}
	ruleKeys   = []string{"name", "match", "by", "limits", "tiers", "replaces", "shadow", "hidden", "cost", "meter", "on_store_failure", "ipv6_prefix"}
)

const defaultIPv6Prefix = 64

// A policyLoader builds one policy.
type policyLoader struct {
	source
	*policy
	domain     *Domain
	fallback   engine.Fallback
	ipv6Prefix int
	byName     map[string]*policyRule
	// tierNames and ruleNames are sorted. They are for use once the rules are loaded.
	tierNames, ruleNames func() []string
}

func (s source) loadPolicy(root *yaml.Node) {
	errorsBefore := len(s.errors)
	top := s.mapping(withoutAnchorKeys(root), "a policy", policyKeys...)
	if top.get("rules") == nil && len(s.errors) == errorsBefore {
		s.errorf(root, "the policy has no rules; expected a list under \"rules\"")
	}
	l := policyLoader{
		source:     s,
		policy:     &policy{tiers: map[string]string{}, attributes: map[string]bool{}, meters: map[string]bool{}},
		domain:     s.addDomain(root, top.get("domain"), false),
		fallback:   s.fallback(top, engine.FallbackLocal),
		ipv6Prefix: s.prefixLength(top, defaultIPv6Prefix),
		byName:     map[string]*policyRule{},
	}
	l.tierNames = sync.OnceValue(func() []string { return slices.Sorted(maps.Keys(l.tiers)) })
	l.ruleNames = sync.OnceValue(func() []string { return slices.Sorted(maps.Keys(l.byName)) })
	l.domain.policy, l.domain.Headers = l.policy, s.headers(top.get("headers"), HeadersRateLimit)
	l.loadRules(s.list(top.get("rules"), "rules"))
	l.loadExempt(s.list(top.get("exempt"), "exempt"))
	l.loadAssign(s.list(top.get("assign"), "assign"))
	if n := top.get("default_tier"); n != nil {
		if l.defaultTier = s.name(n, "default_tier"); l.defaultTier != "" && !l.isTier(l.defaultTier) {
			s.errorf(n, "default_tier %s is not a tier of any rule; %s", quote(l.defaultTier), l.expectedTier(l.defaultTier))
		}
		l.use(attrClient)
	}
	if len(l.tiers) > 0 {
		l.use(AttrTier)
	}
	l.usesHost, l.usesPath = l.attributes[AttrHost], l.attributes[AttrPath]
	if len(s.errors) == errorsBefore {
		l.lint()
	}
}

func (s source) prefixLength(f fields, otherwise int) int {
	if n := f.get("ipv6_prefix"); n != nil {
		return int(s.number(n, "ipv6_prefix", 1, 128))
	}
	return otherwise
}

func (l policyLoader) isTier(name string) bool { return l.tiers[name] != "" || name == anonymousTier }

func (l policyLoader) expectedTier(name string) string {
	return expectedOneOf(name, l.tierNames())
}

// use notes that the policy reads an attribute.
func (l policyLoader) use(attribute string) {
	if attribute == attrClient {
		l.attributes[AttrUser], l.attributes[AttrAPIKey] = true, true
	} else {
		l.attributes[attribute] = true
	}
}

// loadMatcher also notes what the matcher reads. If it sees the request's
// final tier, the tiers that it lists count as named.
func (l policyLoader) loadMatcher(n *yaml.Node, what string, namesTiers bool) matcher {
	m := l.matcher(n, what)
	for _, c := range m {
		l.attributes[c.attribute] = true
		if c.attribute == AttrTier && namesTiers {
			for tier := range c.values {
				l.tiers[tier] = tier
			}
		}
	}
	return m
}

func (l policyLoader) loadExempt(entries []*yaml.Node) {
	var matchers []matcher
	for n := range l.each(entries) {
		if n.Kind == yaml.MappingNode && len(n.Content) == 0 {
			l.errorf(n, "an empty exemption would exempt every request; expected attributes such as {path: /health}")
		}
		matchers = append(matchers, l.loadMatcher(n, "an exemption", true))
	}
	l.exempt = newIndex(matchers)
}

func (l policyLoader) loadAssign(entries []*yaml.Node) {
	var matchers []matcher
	for n := range l.each(entries) {
		errorsBefore := len(l.errors)
		f := l.mapping(n, "an assignment", assignKeys...)
		if f.get("tier") == nil || f.get("match") == nil {
			if len(l.errors) == errorsBefore {
				l.errorf(n, "the assignment is incomplete; expected {tier: NAME, match: {...}}")
			}
			continue
		}
		tier := l.name(f.get("tier"), "tier")
		if !l.isTier(tier) && len(l.warnings) < maxProblems {
			l.warnf(f.get("tier"), "tier %q is not a tier of any rule; %s", tier, l.expectedTier(tier))
		}
		matchers, l.assigned = append(matchers, l.loadMatcher(f.get("match"), "match", false)), append(l.assigned, tier)
	}
	l.assign = newIndex(matchers)
}

func (l policyLoader) loadRules(entries []*yaml.Node) {
	var matchers []matcher
	var replaces []*yaml.Node
	for n := range l.each(entries) {
		errorsBefore := len(l.errors)
		f := l.mapping(n, "a rule", ruleKeys...)
		// A misspelt key explains a missing one.
		if len(l.errors) == errorsBefore && f.get("name") == nil {
			l.errorf(n, "the rule has no name; expected a line such as \"name: login\"")
		}
		if len(l.errors) == errorsBefore && f.get("limits") == nil && f.get("tiers") == nil && f.get("cost") == nil {
			l.errorf(n, "the rule does nothing; expected limits, tiers or cost")
		}
		rule := l.loadRule(n, f)
		l.rules, l.domain.Rules = append(l.rules, rule), append(l.domain.Rules, &rule.Rule)
		matchers, replaces = append(matchers, rule.match), append(replaces, f.get("replaces"))
	}
	links := replacements{written: map[*policyRule]*yaml.Node{}, state: map[*policyRule]linkState{}}
	for i, n := range replaces {
		links.written[l.rules[i]] = n
	}
	for _, rule := range l.rules {
		l.loadReplaces(rule, links)
	}
	l.ruleIndex = newIndex(matchers)
}

func (l policyLoader) loadRule(n *yaml.Node, f fields) *policyRule {
	rule := &policyRule{
		Rule: Rule{
			Name: l.name(f.get("name"), "name"), Meter: l.name(f.get("meter"), "meter"),
			Shadow: l.boolean(f.get("shadow"), "shadow"), Hidden: l.boolean(f.get("hidden"), "hidden"),
			Limits: map[string][]engine.Limit{},
		},
		line: n.Line, ipv6Prefix: l.prefixLength(f, l.ipv6Prefix), checks: map[string][]engine.Check{},
	}
	rule.LimitName = rule.Name
	rule.place = Problem{File: l.file, Line: l.line(n.Line)}
	if rule.Meter != "" {
		l.meters[rule.Meter] = true
	}
	if first := l.byName[rule.Name]; first != nil {
		l.errorf(f.get("name"), "rule name %q is already used on line %d; expected a name of its own", rule.Name, l.line(first.line))
	} else if rule.Name != "" {
		l.byName[rule.Name] = rule
	}
	if match := f.get("match"); match != nil {
		rule.match = l.loadMatcher(match, "match", true)
	}
	if cost := f.get("cost"); cost != nil {
		rule.Cost, rule.HasCost = l.number(cost, "cost", 0, engine.MaxCount), true
	}

	fallback := l.source.fallback(f, l.fallback)
	if limits := f.get("limits"); limits != nil {
		l.setLimits(rule, "", l.policyLimits(limits, "limits"), fallback)
	}
	if tiers := f.get("tiers"); tiers != nil {
		for _, entry := range l.mapping(tiers, "tiers") {
			tier := l.name(entry.key, "a tier's name")
			l.tiers[tier] = tier
			l.setLimits(rule, tier, l.policyLimits(entry.value, fmt.Sprintf("tier %q", tier)), fallback)
		}
	}
	l.loadBy(rule, f.get("by"))
	return rule
}

func (l policyLoader) setLimits(rule *policyRule, tier string, checks []engine.Check, fallback engine.Fallback) {
	rule.checks[tier], rule.Limits[tier] = checks, []engine.Limit{}
	seen := map[engine.Key]int{}
	for i := range checks {
		c := &checks[i]
		// The tier is not in the name, so a change of tier keeps what was used.
		c.Name = escape(l.domain.Name) + "," + escape(rule.Name)
		key := c.Key()
		if seen[key]++; seen[key] > 1 {
			c.Name += fmt.Sprintf(",%d", seen[key]) // Otherwise two limits would share a counter.
		}
		if c.OnFailure = fallback; rule.Shadow {
			c.Shadow, c.OnFailure = true, engine.FallbackAllow
		} else if c.Shadow && fallback == engine.FallbackDeny {
			c.OnFailure = engine.FallbackLocal // Overage never denies, so it must not outrank rules that would.
		}
		rule.Limits[tier] = append(rule.Limits[tier], c.Limit)
	}
}

func (l policyLoader) loadBy(rule *policyRule, n *yaml.Node) {
	if n == nil {
		l.addByPart(rule, byPart{name: attrClient}, false)
		return
	}
	for item := range l.each(items(n)) {
		name := item.Value
		some, all := rule.match.captures(name)
		if !all {
			name = l.attribute(item, "an attribute in by")
		}
		if advice := byAdvice(name); advice != "" && !some {
			l.warnf(item, "by %s %s", quote(name), advice)
		}
		if some && (name == attrClient || isIdentity(name)) {
			l.warnf(item, "by %s means the path's segment {%[1]s}, which callers choose; "+
				"rename the segment, and list that name to count by it or %[1]s to count by the caller", name)
		}
		l.addByPart(rule, byPart{name: name, mayCapture: some}, all)
	}
}

func (l policyLoader) addByPart(rule *policyRule, part byPart, alwaysCaptured bool) {
	rule.by = append(rule.by, part)
	if len(rule.checks) > 0 && !alwaysCaptured {
		l.use(part.name)
		l.use(AttrIP) // It may stand in for any other.
	}
}

// replacements are the rules' "replaces" on their way to being loaded.
type replacements struct {
	written map[*policyRule]*yaml.Node
	state   map[*policyRule]linkState
}

type linkState uint8

const (
	unlinked linkState = iota
	linking
	linked
)

// loadReplaces goes depth first, so a rule that is still linking closes a circle.
func (l policyLoader) loadReplaces(rule *policyRule, links replacements) {
	if links.written[rule] == nil || links.state[rule] != unlinked {
		return
	}
	links.state[rule] = linking
	for item := range l.each(items(links.written[rule])) {
		name := l.text(item, "replaces")
		switch other := l.byName[name]; {
		case name == "":
		case other == nil:
			l.errorf(item, "replaces names %s, which is not a rule; %s", quote(name), expectedOneOf(name, l.ruleNames()))
		case links.state[other] == linking:
			l.errorf(item, "replacing %q makes rule %q replace itself, which would leave no limit", name, rule.Name)
		default:
			rule.replaces = append(rule.replaces, other)
			l.loadReplaces(other, links)
		}
	}
	links.state[rule] = linked
}
