package kongfile

import (
	"path/filepath"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/policy"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/kong"
)

// lintPlace warns of what an entry refers to and Kong may not find.
func (c *checker) lintPlace(e *Entry) {
	for _, part := range e.Scope.Parts() {
		if !part.IsDefined && c.defines(part.Kind) {
			e.Warnf(e.Node, "the entry is on %s %q, which this file does not have", part.Kind, part.Label())
		}
	}
	if n := e.Config.Get("policy_file"); n != nil && !filepath.IsAbs(n.Value) && !IsTemplate(n) {
		e.Warnf(n, "policy_file is relative to wherever Kong is started; expected a path that starts with /")
	}
}

// silentStatuses are those for which nginx closes the connection.
var silentStatuses = []int{408, 444, 499}

// lint warns of what a policy reads that this Kong will not give it.
func (c *checker) lint(e weirEntry) {
	for _, name := range e.fit.Absent {
		e.Warnf(e.Node, "the attribute %q is always absent; say where it comes from under attributes", name)
	}
	for _, rule := range e.fit.Domain.Rules {
		if status := rules.DenialBy(rule).Status; slices.Contains(silentStatuses, status) {
			e.Warnf(e.Node, "for the status %d, Kong closes the connection with no reply", status)
		}
	}
	for _, p := range e.fit.Unreported {
		c.WarnAt(placeIn(e.Entry, p), "%s", p.Message)
	}
	for _, f := range e.Record("meters") {
		if !slices.ContainsFunc(e.fit.Domain.Rules, func(r *rules.Rule) bool { return r.Meter == f.Key.Value }) {
			e.Warnf(f.Key, "no rule has the meter %q", f.Key.Value)
		}
	}
	isFromKong := func(name string) bool { return e.settings.Attributes[name] == "" }
	if slices.Contains(e.fit.Attributes, rules.AttrGroup) && isFromKong(rules.AttrGroup) {
		c.lintGroups(e)
	}
	if p, isPolicy := rules.FormatOf(e.fit.Domain).(*policy.Policy); isPolicy {
		for _, kind := range []Kind{Route, Service} {
			if isFromKong(string(kind)) {
				c.lintNames(e, kind, p.ValuesOf(string(kind)))
			}
		}
	}
}

func (c *checker) lintGroups(e weirEntry) {
	functions, acls := c.Enabled("pre-function"), c.Enabled("acl")
	if len(functions) == 0 || len(acls) == 0 {
		e.Warnf(e.Node, "the attribute group needs the acl plugin, and the pre-function in docs/kong.md")
	}
	for _, group := range c.groups {
		if strings.Contains(group.text, ", ") {
			c.WarnAt(group.Place, "group %q is taken for several, since Kong joins groups with a comma", group.text)
		}
	}
	setsMarker := func(n *yaml.Node) bool { return strings.Contains(n.Value, kong.GroupsMarker) }
	for _, f := range functions {
		access := f.Config.Get("access")
		if access == nil || !slices.ContainsFunc(yamlfile.Items(access), setsMarker) {
			f.Warnf(f.Node, "the attribute group is absent for %v, since this pre-function does not set %s in access",
				f.Scope, kong.GroupsMarker)
		}
	}
	for _, acl := range acls {
		if acl.Boolean(acl.Config.Get("hide_groups_header"), "hide_groups_header") {
			acl.Warnf(acl.Node, "the attribute group is absent for %v, because of hide_groups_header", acl.Scope)
		}
	}
}

// lintNames says nothing of a file with no such entities, which is one of several.
func (c *checker) lintNames(e weirEntry, kind Kind, matched []string) {
	var labels []string
	for _, entity := range c.Entities {
		if entity.Kind == kind && entity.Label() != "" {
			labels = append(labels, entity.Label())
		}
	}
	for _, name := range matched {
		switch entity := c.byKey[entityKey{kind, name}]; {
		case entity != nil && entity.Label() != name:
			e.Warnf(e.Node, "the policy matches %s %q by its id, but it is known by its name", kind, entity.Name)
		case entity == nil && c.defines(kind):
			hint := ""
			if near := yamlfile.Resembled(name, labels); near != "" {
				hint = `; did you mean "` + near + `"?`
			}
			e.Warnf(e.Node, "the policy matches %s %q, which this file does not have%s", kind, name, hint)
		}
	}
}

func (e weirEntry) hasSameCounters(other weirEntry) bool {
	return e.fit.Domain.Name == other.fit.Domain.Name &&
		e.settings.RedisURL == other.settings.RedisURL && e.settings.KeyPrefix == other.settings.KeyPrefix
}

// warnOfHiding names the widest entry whose limits e turns off.
func warnOfHiding(e weirEntry, all []weirEntry) {
	var widest *weirEntry
	for i, other := range all {
		isRepeated := other.fit.Domain == e.fit.Domain && e.hasSameCounters(other)
		if e.Scope.Hides(other.Scope) && !isRepeated && (widest == nil || widest.Scope.rank() > other.Scope.rank()) {
			widest = &all[i]
		}
	}
	if widest != nil {
		e.Warnf(e.Node, "for %v, this entry turns off the one on line %d, since Kong runs only the most specific; "+
			"put the rules of both in one global entry", e.Scope, widest.Place().Line)
	}
}

func warnOfSharing(e weirEntry, earlier []weirEntry) {
	for _, other := range earlier {
		if other.fit.Domain != e.fit.Domain && e.hasSameCounters(other) {
			e.Warnf(e.Node, "the entry on line %d has another policy for the domain %q, so rules of the same name "+
				"share counters; to part them, change domain or key_prefix", other.Place().Line, e.fit.Domain.Name)
			return
		}
	}
}
