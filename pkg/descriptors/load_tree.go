package descriptors

import (
	"cmp"
	"encoding/json"
	"math"
	"slices"
	"strings"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/pkg/engine"
)

var (
	tuningKeys     = []string{"algorithm", "burst", "window", "max_delay"}
	treeFileKeys   = append([]string{"domain", "descriptors", "count_denied", "headers", "on_store_failure"}, tuningKeys...)
	descriptorKeys = []string{"key", "value", "rate_limit", "descriptors", "shadow_mode", "quota_mode", "detailed_metric", "value_to_metric", "share_threshold", "metadata"}
	plainRateKeys  = []string{"unit", "requests_per_unit", "unlimited", "name", "replaces"}
	rateLimitKeys  = slices.Concat(plainRateKeys, tuningKeys)
	// envoyproxy/ratelimit accepts any of these at any level.
	toleratedKeys = slices.Concat([]string{"domain"}, descriptorKeys, plainRateKeys)

	unitNames = []string{"second", "minute", "hour", "day", "week", "month", "year"}
)

// overrideName is the Name of the rule for limits that come with the call.
const overrideName = "(override)"

// A treeLoader adds one descriptor file to its domain.
type treeLoader struct {
	source
	domain      *Domain
	defaults    tuning
	window      time.Duration
	countDenied *bool
	onFailure   engine.Fallback
}

func (s source) loadTree(root *yaml.Node) {
	top := s.looseMapping(withoutAnchorKeys(root), "a descriptor file", treeFileKeys)
	l := treeLoader{source: s, domain: s.addDomain(root, top.get("domain"), true), defaults: s.tuning(top), onFailure: engine.FallbackError}
	if s.opts.LocalFallback {
		l.onFailure = engine.FallbackLocal
	}
	l.onFailure = s.fallback(top, l.onFailure)
	if n := top.get("window"); n != nil {
		l.window = s.duration(n, "window")
	}
	if n := top.get("count_denied"); n != nil {
		l.countDenied = new(s.boolean(n, "count_denied"))
	}
	l.domain.Headers = s.headers(top.get("headers"), l.domain.Headers...)

	if l.domain.tree == nil {
		override := Rule{Name: overrideName, QuotaMode: s.opts.QuotaMode}
		check := l.check(override, engine.Limit{Algorithm: l.defaults.apply(engine.Limit{Algorithm: engine.FixedWindow}).Algorithm})
		l.domain.tree = &tree{
			quotaMode: s.opts.QuotaMode, spareDenied: s.opts.SpareDenied && l.countDenied == nil,
			override: treeRule{Rule: override, check: check, valueInStat: true},
		}
	}
	if top.get("descriptors") == nil {
		l.reportNoList(root)
	}
	l.loadChildren(&l.domain.tree.root, top.get("descriptors"), false)
}

func (l treeLoader) reportNoList(root *yaml.Node) {
	if previous := l.opts.Previous; previous != nil && len(l.domain.Rules) == 0 {
		if before := previous.Domain(l.domain.Name); before != nil && len(before.Rules) > 0 {
			l.errorf(root, "the file has no rules or descriptors, and may be half written; to remove every limit, write an empty list")
			return
		}
	}
	l.warnf(root, "the file has no rules or descriptors, so it limits nothing")
}

// looseMapping is mapping with envoyproxy/ratelimit's leniency, and a warning
// where that hides a mistake. An empty value counts as absent.
func (s source) looseMapping(n *yaml.Node, what string, known []string) (valid fields) {
	if notMapping(n) {
		s.misshapen(n, what, "a mapping")
		return nil
	}
	for _, f := range flatten(n) {
		switch key := f.key.Value; {
		case len(s.errors) >= maxProblems:
			return valid
		case !slices.Contains(known, key) && slices.Contains(toleratedKeys, key):
			s.warnf(f.key, "%s has no effect in %s", key, what)
		case !slices.Contains(known, key):
			s.unknownKey(f, what, known)
		case !isNull(f.value):
			if valid.get(key) != nil {
				s.warnf(f.key, "key %q is repeated in %s; the last one counts", key, what)
			}
			valid = append(valid, f)
		}
	}
	return valid
}

// optionalText is text for a value that may be "".
func (s source) optionalText(n *yaml.Node, what string) string {
	if n == nil || n.Kind == yaml.ScalarNode && n.Value == "" {
		return ""
	}
	return s.text(n, what)
}

func (l treeLoader) loadChildren(parent *node, list *yaml.Node, valueInStat bool) {
	for item := range l.each(l.list(list, "descriptors")) {
		errorsBefore := len(l.errors)
		f := l.looseMapping(item, "a descriptor", descriptorKeys)
		if f.get("key") == nil && len(l.errors) == errorsBefore {
			l.errorf(item, "the descriptor has no key; expected a line such as \"key: remote_address\"")
		}
		e := Entry{l.text(f.get("key"), "key"), l.optionalText(f.get("value"), "value")}
		if advice := descriptorAdvice(e); advice != "" {
			l.warnf(f.get("value"), "value %s %s", quoteValue(e.Key, e.Value), advice)
		}
		n := &node{
			key: e.Key, value: e.Value, keyGlob: newGlob(e.Key), valueGlob: newGlob(e.Value),
			path: pathPart(e), origin: l.origin(item),
			shareThreshold: l.boolean(f.get("share_threshold"), "share_threshold"),
			valueToMetric:  l.boolean(f.get("value_to_metric"), "value_to_metric"),
		}
		if parent.path != "" {
			n.path = parent.path + "." + n.path
		}
		if n.shareThreshold && !n.isWildcard() {
			l.errorf(f.get("share_threshold"), "share_threshold is set on %s; expected a value with a *", quote(n.key))
		}
		if twin := parent.children[e]; twin != nil && e.Key != "" {
			l.errorf(item, "descriptor %s is already defined at %s", quote(n.path), twin.origin)
		}
		parent.add(n)

		valueInStat := valueInStat || n.valueToMetric || !n.keyGlob.isLiteral()
		rule := &treeRule{
			Rule: Rule{
				Name: n.path, Metadata: l.metadata(f.get("metadata")),
				Shadow:    l.boolean(f.get("shadow_mode"), "shadow_mode"),
				QuotaMode: l.boolean(f.get("quota_mode"), "quota_mode") || l.opts.QuotaMode,
			},
			detailedMetric: l.boolean(f.get("detailed_metric"), "detailed_metric"),
		}
		if limit := f.get("rate_limit"); limit != nil {
			rule.valueInStat = valueInStat || rule.detailedMetric
			l.loadRateLimit(rule, limit)
			n.rule, l.domain.Rules = rule, append(l.domain.Rules, &rule.Rule)
		}
		l.loadChildren(n, f.get("descriptors"), valueInStat)
	}
}

func (l treeLoader) loadRateLimit(rule *treeRule, n *yaml.Node) {
	errorsBefore := len(l.errors)
	f := l.looseMapping(rejoinThousands(n), "rate_limit", rateLimitKeys)
	rule.LimitName = l.optionalText(f.get("name"), "name")
	l.loadReplaces(rule, f.get("replaces"))
	unit := f.get("unit")
	if unit != nil && unit.Kind == yaml.ScalarNode && (unit.Value == "" || strings.EqualFold(unit.Value, "unknown")) {
		unit = nil
	}
	if rule.unlimited = l.boolean(f.get("unlimited"), "unlimited"); rule.unlimited {
		if unit != nil && slices.Contains(unitNames, strings.ToLower(unit.Value)) {
			l.errorf(unit, "unit is %s, but the limit is unlimited; expected only one of the two", describe(unit))
		}
		rule.Limits = map[string][]engine.Limit{"": {}}
		return
	}

	limit := engine.Limit{Algorithm: engine.FixedWindow}
	limit.Window = cmp.Or(l.window, units[choose(l.source, unit, "unit", "", unitNames...)].length)
	if window := f.get("window"); window != nil {
		limit.Window = l.duration(window, "window")
	}
	if count := f.get("requests_per_unit"); count != nil {
		limit.Count = l.requestsPerUnit(count)
	} else {
		l.warnf(n, "rate_limit has no requests_per_unit, so it denies every request")
	}
	limit = l.defaults.apply(limit)
	limit = l.tuning(f).apply(limit)
	switch err := limit.Validate(); {
	case len(l.errors) > errorsBefore:
	case limit.Window == 0:
		l.errorf(n, "rate_limit has no unit; expected one of %s", strings.Join(unitNames, ", "))
	case err != nil:
		l.errorf(n, "%v", err)
	}
	rule.check, rule.Limits = l.check(rule.Rule, limit), map[string][]engine.Limit{"": {limit}}
}

func (l treeLoader) requestsPerUnit(n *yaml.Node) int64 {
	var count uint32
	if n.ShortTag() == "!!int" && n.Decode(&count) == nil {
		return int64(count) // YAML's own spellings, such as 0x10.
	}
	return l.number(n, "requests_per_unit", 0, math.MaxUint32)
}

func (l treeLoader) loadReplaces(rule *treeRule, list *yaml.Node) {
	for item := range l.each(l.list(list, "replaces")) {
		errorsBefore := len(l.errors)
		name := l.optionalText(l.looseMapping(item, "an entry of replaces", []string{"name"}).get("name"), "name")
		if len(l.errors) == errorsBefore && (name == "" || name == rule.LimitName) {
			l.errorf(item, "replaces names %q; expected the name of another limit", name)
		}
		rule.replaces = append(rule.replaces, name)
	}
}

func (l treeLoader) check(rule Rule, limit engine.Limit) engine.Check {
	check := engine.Check{Name: escape(l.domain.Name), Limit: limit, Shadow: rule.Shadow || rule.QuotaMode, OnFailure: l.onFailure}
	countDenied := limit.Algorithm == engine.FixedWindow && !l.opts.SpareDenied
	if l.countDenied != nil {
		countDenied = *l.countDenied
	}
	if countDenied {
		check.Charge = engine.ChargeAlways
	}
	return check
}

func (s source) metadata(n *yaml.Node) json.RawMessage {
	if n == nil {
		return nil
	}
	if notMapping(n) {
		s.misshapen(n, "metadata", "a mapping")
		return nil
	}
	return appendJSON(nil, n)
}

// appendJSON writes a YAML value as JSON. What JSON has no form for is a string.
func appendJSON(b []byte, n *yaml.Node) []byte {
	var number float64
	switch tag := n.ShortTag(); {
	case n.Kind == yaml.MappingNode:
		members := map[string]json.RawMessage{}
		for _, f := range flatten(n) {
			members[f.key.Value] = appendJSON(nil, f.value)
		}
		return appendMarshalled(b, members)
	case n.Kind == yaml.SequenceNode:
		elements := []json.RawMessage{}
		for _, item := range n.Content {
			elements = append(elements, appendJSON(nil, item))
		}
		return appendMarshalled(b, elements)
	case tag == "!!null":
		return append(b, "null"...)
	case tag == "!!bool":
		return appendMarshalled(b, strings.EqualFold(n.Value, "true"))
	case (tag == "!!int" || tag == "!!float") && n.Decode(&number) == nil && !math.IsNaN(number) && !math.IsInf(number, 0):
		return appendMarshalled(b, number)
	}
	return appendMarshalled(b, n.Value)
}

func appendMarshalled[T map[string]json.RawMessage | []json.RawMessage | bool | float64 | string](b []byte, value T) []byte {
	text, _ := json.Marshal(value) // None of these types can fail.
	return append(b, text...)
}
