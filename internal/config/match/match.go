// Package match tells whether a request meets a policy's match, and finds the
// few matches among many that it might.
//
// A match is a Matcher: one Condition for each attribute. All that a condition
// can say is in condition.go, and load.go walks the YAML that says it.
package match

import (
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// A Matcher is conditions that must all hold, in file order.
type Matcher []*Condition

// Match returns the first condition that fails or, if none does, the path
// pattern that matched, if any.
func (m Matcher) Match(r *Request) (failed *Condition, path *PathPattern) {
	for _, c := range m {
		holds, pattern := c.holds(r)
		if !holds {
			return c, nil
		}
		if pattern != nil {
			path = pattern
		}
	}
	return nil, path
}

// On returns the condition on an attribute, or nil.
func (m Matcher) On(attribute string) *Condition {
	if i := slices.IndexFunc(m, func(c *Condition) bool { return c.Attribute == attribute }); i >= 0 {
		return m[i]
	}
	return nil
}

// Captures reports whether any path of m has the segment {name}, and whether all do.
func (m Matcher) Captures(name string) (some, all bool) {
	c := m.On(rules.AttrPath)
	if c == nil {
		return false, false
	}
	all = true
	for _, p := range c.paths {
		_, found := p.captures[name]
		some = some || found
		all = all && found
	}
	return some, all
}

// Covers reports whether m meets every request that other does. It may miss
// some such cases, but never claims one wrongly.
func (m Matcher) Covers(other Matcher) bool {
	return !slices.ContainsFunc(m, func(c *Condition) bool { return !c.covers(other.On(c.Attribute)) })
}

// example returns a request that m meets, as far as an Index can tell.
func (m Matcher) example() *Request {
	var entries []rules.Entry
	r := &Request{}
	for _, c := range m {
		for prefix := range c.networks.byPrefix {
			r.addr = prefix.Addr()
		}
		if len(c.paths) > 0 {
			r.segments = c.paths[0].example()
		}
		for value := range c.values {
			if field := r.field(c.Attribute); field != nil {
				*field = value
			}
			entries = append(entries, rules.Entry{Key: c.Attribute, Value: value})
			break
		}
	}
	r.call = &rules.Call{Descriptors: []rules.Descriptor{{Entries: entries}}}
	return r
}

// String words the matcher for an explanation.
func (m Matcher) String() string {
	texts := make([]string, len(m))
	for i, c := range m {
		texts[i] = c.Attribute + " is " + c.describeAlternatives()
	}
	return strings.Join(texts, ", and ")
}
