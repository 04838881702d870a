package policy

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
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

var ruleKeys = []string{
	"name", "id", "match", "except", "by", "limits", "tiers", "replaces", "count", "ban",
	"shadow", "hidden", "cost", "meter", "on_store_failure", "lease", "ipv4_prefix", "ipv6_prefix", "reply",
}

func (l *loader) loadRules(parts []part) {
	var matchers []match.Matcher
	links := replacements{written: map[*rule]Document{}, state: map[*rule]linkState{}}
	for n := range l.each(parts, "rules") {
		mark := l.Mark()
		f := l.Mapping(n, "a rule", ruleKeys...)
		switch {
		case !mark.Clean(): // A misspelt key explains a missing one.
		case f.Get("name") == nil:
			l.Errorf(n, `the rule has no name; expected a line such as "name: login"`)
		case f.Get("limits") == nil && f.Get("tiers") == nil && f.Get("cost") == nil:
			l.Errorf(n, "the rule does nothing; expected limits, tiers or cost")
		}
		r := l.loadRule(n, f)
		l.rules = append(l.rules, r)
		l.domain.Rules = append(l.domain.Rules, &r.Rule)
		matchers = append(matchers, r.match)
		links.written[r] = Document{l.Source, f.Get("replaces")}
	}
	for _, r := range l.rules {
		l.loadReplaces(r, links)
	}
	l.ruleIndex = match.NewIndex(matchers)
}

func (l *loader) loadRule(n *yaml.Node, f yamlfile.Fields) *rule {
	name := l.Name(f.Get("name"), "name")
	r := &rule{
		Rule: rules.Rule{
			Name:      name,
			LimitName: name,
			Limits:    map[string][]engine.Limit{},
			Meter:     l.Name(f.Get("meter"), "meter"),
			Shadow:    l.Boolean(f.Get("shadow"), "shadow"),
			Hidden:    l.Boolean(f.Get("hidden"), "hidden"),
		},
		place:    l.PlaceOf(n),
		id:       cmp.Or(l.Name(f.Get("id"), "id"), name),
		prefixes: l.loadPrefixes(f, l.prefixes),
		limits:   map[string][]limit{},
	}
	details := rules.DetailsOf(&r.Rule)
	details.ID = r.id
	details.Place = r.place
	details.Denial = denial.Load(l.Source, f.Get("reply"), rules.DenialOf(l.domain))
	l.register(r, f)
	if r.Meter != "" {
		l.meters[r.Meter] = true
		l.mentions.meters.note(r.Meter, l.PlaceOf(f.Get("meter")))
	}
	if written := f.Get("match"); written != nil {
		r.match = l.loadMatcher(written, "match")
		l.nameTiers(r.match, written)
	}
	if written := f.Get("except"); written != nil {
		for item := range l.Each(yamlfile.Items(written)) {
			r.except = append(r.except, l.loadWayOut(item, "exception", "skip"))
		}
	}
	if cost := f.Get("cost"); cost != nil {
		r.Cost = l.Number(cost, "cost", 0, engine.MaxCount)
		r.HasCost = true
	}
	fallback := limits.Fallback(l.Source, f, l.fallback)
	r.lease = l.loadLease(r, f)
	l.loadTiers(r, f, fallback)
	if r.lease > 0 && details.Lease == 0 && f.Get("lease") != nil {
		l.Warnf(f.Get("lease"), limits.IdleLease)
	}
	l.loadBy(r, f.Get("by"))
	details.Count = l.loadCounted(r, f.Get("count"))
	if details.Ban = l.loadBan(r, f.Get("ban")); details.Ban != nil {
		r.ban = new(asGate(limit{Check: engine.Check{Limit: details.Ban.Limit()}, isBan: true}))
		l.adopt(r, r.ban, fallback)
		r.ban.Name += ",ban"
		if r.Shadow {
			r.ban.Name += ",shadow" // A rehearsal's bans must not come true when it ends.
		}
	}
	if details.HasSlots {
		l.reads(rules.AttrRequestID)
	}
	return r
}

// loadLease returns zero for a rule that must be exact. With a meter or a count, a request
// passes on what other processes were told. With a ban, a denial for units that another
// process holds would outlast them.
func (l *loader) loadLease(r *rule, f yamlfile.Fields) time.Duration {
	lease := limits.Lease(l.Source, f, l.lease)
	if r.Meter == "" && f.Get("count") == nil && f.Get("ban") == nil {
		return lease
	}
	if lease > 0 && f.Get("lease") != nil {
		l.Warnf(f.Get("lease"), "lease does nothing here; a rule with meter, count or ban is exact")
	}
	return 0
}

// register refuses a name or an id that another rule has.
func (l *loader) register(r *rule, f yamlfile.Fields) {
	where := func(other *rule) string {
		if other.place.File == r.place.File {
			return fmt.Sprint("on line ", other.place.Line)
		}
		return fmt.Sprint("at ", other.place)
	}
	switch {
	case r.Name == "":
	case l.byName[r.Name] != nil:
		l.Errorf(f.Get("name"), "rule name %q is already used %s; expected a name of its own",
			r.Name, where(l.byName[r.Name]))
	case l.byID[r.id] != nil:
		l.Errorf(cmp.Or(f.Get("id"), f.Get("name")), "the rule %s already counts under %q; expected an id of its own",
			where(l.byID[r.id]), r.id)
	default:
		l.byName[r.Name] = r
		l.byID[r.id] = r
	}
}

func (l *loader) loadBy(r *rule, n *yaml.Node) {
	if n == nil {
		l.addByPart(r, byPart{name: rules.AttrClient}, false)
		return
	}
	for item := range l.Each(yamlfile.Items(n)) {
		name := item.Value
		some, all := r.match.Captures(name)
		if !all {
			name = match.LoadAttribute(l.Source, item, "an attribute in by")
		}
		if advice := byAdvice(name); advice != "" && !some {
			l.Warnf(item, "by %s %s", secret.Quote(name), advice)
		}
		if some && (name == rules.AttrClient || rules.IsIdentity(name)) {
			l.Warnf(item, "by %s means the path's segment {%[1]s}, which callers choose; "+
				"rename the segment, and list that name to count by it or %[1]s to count by the caller", name)
		}
		l.addByPart(r, byPart{name: name, mayCapture: some}, all)
	}
}

var (
	prefixLength  = regexp.MustCompile(`^(ip|remote_address)\s*/\s*\d+$`)
	attributeList = regexp.MustCompile(`[,+|&\s]`)
)

// byAdvice says what to write for a name that has another tool's syntax, or returns "".
func byAdvice(name string) string {
	switch {
	case prefixLength.MatchString(name):
		return "is taken as an attribute of your own; write by: ip, with ipv4_prefix or ipv6_prefix"
	case strings.HasPrefix(name, "{"):
		return "is taken as an attribute of your own; name a path's segment without its braces"
	case attributeList.MatchString(name):
		return "is taken as one attribute; for several, write a list such as [user, ip]"
	case strings.ContainsAny(name, ":$"):
		return "is taken as an attribute of your own; " +
			"have the gateway send the value under a plain name, and write that"
	}
	switch strings.ToLower(name) {
	case "global", "all", "everyone", "none", "*":
		return "is taken as an attribute of your own; for one counter for all, write by: []"
	}
	return ""
}

func (l *loader) addByPart(r *rule, part byPart, alwaysCaptured bool) {
	r.by = append(r.by, part)
	if len(r.limits) == 0 || alwaysCaptured {
		return
	}
	l.reads(part.name)
	l.reads(rules.AttrIP) // It may stand in for any other.
	l.mentions.counted[part.name] = true
	if part.name != rules.AttrClient && part.name != rules.AttrTier {
		l.mentions.attributes.note(part.name, r.place)
	}
}

// replacements are the rules' "replaces" on their way to being loaded.
type replacements struct {
	written map[*rule]Document
	state   map[*rule]linkState
}

type linkState uint8

const (
	unlinked linkState = iota
	linking
	linked
)

// loadReplaces goes depth first, so a rule that is still linking closes a circle.
func (l *loader) loadReplaces(r *rule, links replacements) {
	written := links.written[r]
	if written.Root == nil || links.state[r] != unlinked {
		return
	}
	links.state[r] = linking
	for item := range written.Each(yamlfile.Items(written.Root)) {
		name := written.Text(item, "replaces")
		switch other := l.byName[name]; {
		case name == "":
		case other == nil:
			written.Errorf(item, "replaces names %s, which is not a rule; %s", secret.Quote(name),
				yamlfile.ExpectedOneOf(name, l.ruleNames()))
		case links.state[other] == linking:
			written.Errorf(item, "replacing %q makes rule %q replace itself, which would leave no limit", name, r.Name)
		default:
			r.replaces = append(r.replaces, other)
			l.loadReplaces(other, links)
		}
	}
	links.state[r] = linked
}
