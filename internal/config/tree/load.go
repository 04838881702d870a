package tree

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/limits"
	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

// Keys are those of a descriptor file's top level.
var Keys = append([]string{"domain", "descriptors", "count_denied", "headers", "on_store_failure"}, tuningKeys...)

var (
	tuningKeys     = append([]string{"window", "lease"}, limits.TuningKeys...)
	descriptorKeys = []string{
		"key", "value", "rate_limit", "descriptors", "shadow_mode", "quota_mode",
		"detailed_metric", "value_to_metric", "share_threshold", "metadata",
	}
	plainRateKeys = []string{"unit", "requests_per_unit", "unlimited", "name", "replaces"}
	rateLimitKeys = slices.Concat(plainRateKeys, tuningKeys)
	// envoyproxy/ratelimit accepts any of these at any level.
	toleratedKeys = slices.Concat([]string{"domain"}, descriptorKeys, plainRateKeys)
)

const (
	// usualAlgorithm is envoyproxy/ratelimit's only one.
	usualAlgorithm = engine.FixedWindow
	// overrideName is the Name of the rule for limits that come with the call.
	overrideName = "(override)"
)

// Options are those of descriptors.Options that bear on descriptor files.
type Options struct {
	QuotaMode, SpareDenied, CalendarMonths, LocalFallback bool
	Lease                                                 time.Duration
	// HadRules means that the domain has rules in the configuration being replaced.
	HadRules bool
}

// A loader adds one descriptor file to its domain.
type loader struct {
	yamlfile.Source
	*Tree
	opts   Options
	domain *rules.Domain

	// These are the file's defaults.
	tuning        limits.Tuning
	window, lease time.Duration
	countDenied   *bool
	onFailure     engine.Fallback
}

// Load adds a descriptor file to a domain that is new, or holds other such files.
func Load(s yamlfile.Source, root *yaml.Node, domain *rules.Domain, opts Options) {
	l := &loader{Source: s, opts: opts, domain: domain}
	top := l.fields(root, "a descriptor file", Keys)
	l.loadDefaults(top)
	domain.Headers = limits.HeaderStyles(s, top.Get("headers"), domain.Headers...)
	if existing, merging := rules.FormatOf(domain).(*Tree); merging {
		l.Tree = existing
	} else {
		l.plantTree()
	}

	list := top.Get("descriptors")
	switch {
	case list != nil:
		l.loadChildren(&l.root, list, false)
	case opts.HadRules && len(domain.Rules) == 0:
		l.Errorf(root, "the file has no rules or descriptors, and may be half written; "+
			"to remove every limit, write an empty list")
	default:
		l.Warnf(root, "the file has no rules or descriptors, so it limits nothing")
	}
}

func (l *loader) fields(n *yaml.Node, what string, known []string) yamlfile.Fields {
	return l.LooseMapping(n, what, known, toleratedKeys)
}

func (l *loader) loadDefaults(top yamlfile.Fields) {
	l.tuning = limits.LoadTuning(l.Source, top)
	l.lease = limits.Lease(l.Source, top, l.opts.Lease)
	usual := engine.FallbackError
	if l.opts.LocalFallback {
		usual = engine.FallbackLocal
	}
	l.onFailure = limits.Fallback(l.Source, top, usual)
	if n := top.Get("window"); n != nil {
		l.window = limits.Duration(l.Source, n, "window")
	}
	if n := top.Get("count_denied"); n != nil {
		l.countDenied = new(l.Boolean(n, "count_denied"))
	}
}

// plantTree starts the domain's tree. Overrides count by the first file's algorithm.
func (l *loader) plantTree() {
	tuned := l.tuning.Apply(engine.Limit{Algorithm: usualAlgorithm})
	l.Tree = &Tree{
		quotaMode:      l.opts.QuotaMode,
		spareDenied:    l.opts.SpareDenied && l.countDenied == nil,
		calendarMonths: l.opts.CalendarMonths,
		flatNames:      map[*rules.Rule]string{},
		override: rule{
			Rule:  rules.Rule{Name: overrideName, QuotaMode: l.opts.QuotaMode},
			check: l.checkOf(engine.Limit{Algorithm: tuned.Algorithm}),
		},
	}
	l.valueInStat = map[*rules.Rule]*rule{&l.override.Rule: &l.override}
	rules.SetFormat(l.domain, l.Tree)
}

// loadChildren takes valueInStat if a level above puts a request's value in statistics.
func (l *loader) loadChildren(parent *node, list *yaml.Node, valueInStat bool) {
	for item := range l.Each(l.List(list, "descriptors")) {
		mark := l.Mark()
		f := l.fields(item, "a descriptor", descriptorKeys)
		if f.Get("key") == nil && mark.Clean() {
			l.Errorf(item, `the descriptor has no key; expected a line such as "key: remote_address"`)
		}
		n := l.loadNode(parent, item, f)
		valueInStat := valueInStat || n.valueToMetric || !n.keyGlob.IsLiteral()
		r := &rule{
			Rule: rules.Rule{
				Name:      n.path,
				Metadata:  l.JSONObject(f.Get("metadata"), "metadata"),
				Shadow:    l.Boolean(f.Get("shadow_mode"), "shadow_mode"),
				QuotaMode: l.Boolean(f.Get("quota_mode"), "quota_mode") || l.opts.QuotaMode,
			},
			detailedMetric: l.Boolean(f.Get("detailed_metric"), "detailed_metric"),
		}
		if limit := f.Get("rate_limit"); limit != nil {
			l.loadRateLimit(r, limit)
			n.rule = r
			l.domain.Rules = append(l.domain.Rules, &r.Rule)
			if n.flatPath != n.path {
				l.flatNames[&r.Rule] = n.flatPath
			}
			if valueInStat || r.detailedMetric {
				l.valueInStat[&r.Rule] = r
			}
		}
		l.loadChildren(n, f.Get("descriptors"), valueInStat)
	}
}

func (l *loader) loadNode(parent *node, item *yaml.Node, f yamlfile.Fields) *node {
	e := rules.Entry{Key: l.Text(f.Get("key"), "key"), Value: l.OptionalText(f.Get("value"), "value")}
	if advice := adviceOn(e); advice != "" {
		l.Warnf(f.Get("value"), "value %s %s", secret.QuoteValue(e.Key, e.Value), advice)
	}
	n := &node{
		key:            e.Key,
		value:          e.Value,
		keyGlob:        match.NewGlob(e.Key),
		valueGlob:      match.NewGlob(e.Value),
		path:           pathPart(e),
		flatPath:       flatten(pathPart(e)),
		place:          l.PlaceOf(item),
		shareThreshold: l.Boolean(f.Get("share_threshold"), "share_threshold"),
		valueToMetric:  l.Boolean(f.Get("value_to_metric"), "value_to_metric"),
	}
	if parent.path != "" {
		n.path = parent.path + "." + n.path
		n.flatPath = parent.flatPath + "." + n.flatPath
	}
	if n.shareThreshold && !n.isWildcard() {
		l.Errorf(f.Get("share_threshold"), "share_threshold is set on %s; expected a value with a *",
			secret.Quote(n.key))
	}
	if twin := parent.children[e]; twin != nil && e.Key != "" {
		l.Errorf(item, "descriptor %q is already defined at %v", n.path, twin.place)
	}
	parent.add(n)
	return n
}

// adviceOn says what to write for a value that has another tool's syntax, or returns "".
func adviceOn(e rules.Entry) string {
	_, err := netip.ParsePrefix(e.Value)
	isRange := err == nil
	switch {
	case isRange && e.Key != "masked_remote_address":
		return "is matched exactly, not as a range; use Envoy's masked_remote_address action and key, " +
			"or a policy file with match: {ip: …}"
	case strings.HasPrefix(e.Value, "^") || strings.Contains(e.Value, "/.*") || strings.Contains(e.Value, "]+"):
		return "is not a regular expression; write * for any run of characters"
	case strings.HasPrefix(e.Value, "/") && (strings.Contains(e.Value, "/:") || strings.Contains(e.Value, "/{")):
		return "is matched as written; for a path's parameter, write *"
	}
	return ""
}
