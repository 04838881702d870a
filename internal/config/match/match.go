// Package match tells whether a request meets a policy's match, and finds the
// few matches among many that it might.
//
// A match is a Matcher: a Condition for each attribute, and another for its "not". All that a condition
// can say is in condition.go, and load.go walks the YAML that says it.
package match

import (
	"fmt"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// A Matcher is conditions that must all hold, in file order.
type Matcher []*Condition

// Match returns the first condition that fails or, if none does, what the path met.
func (m Matcher) Match(r *Request) (failed *Condition, path Captor) {
	for _, c := range m {
		holds, captor := c.holds(r)
		if !holds {
			return c, Captor{}
		}
		if captor != (Captor{}) {
			path = captor
		}
	}
	return nil, path
}

// On returns the condition that an attribute must meet, or nil. It is never negated.
func (m Matcher) On(attribute string) *Condition {
	if i := slices.IndexFunc(m, func(c *Condition) bool { return c.Attribute == attribute && !c.negated }); i >= 0 {
		return m[i]
	}
	return nil
}

// Captures reports whether any path of m has a segment or a group called name, and whether all do.
func (m Matcher) Captures(name string) (some, all bool) {
	c := m.On(rules.AttrPath)
	if c == nil {
		return false, false
	}
	all = true
	note := func(found bool) { some, all = some || found, all && found }
	for _, p := range c.paths {
		_, found := p.captures[name]
		note(found)
	}
	for _, x := range c.regexes {
		note(x.SubexpIndex(name) >= 0)
	}
	return some, all
}

// MetByOmitting returns an attribute that a client can leave out to meet one of m's
// conditions, or "".
func (m Matcher) MetByOmitting() string {
	alwaysThere := []string{rules.AttrIP, rules.AttrMethod, rules.AttrPath, rules.AttrHost}
	for _, c := range m {
		isAnonymous := c.Attribute == rules.AttrTier && c.values[rules.AnonymousTier]
		if c.negated && m.On(c.Attribute) == nil && !slices.Contains(alwaysThere, c.Attribute) && !isAnonymous {
			return c.Attribute
		}
	}
	return ""
}

// MetAtWill says how a client could make nearly any request meet m, or returns "".
func (m Matcher) MetAtWill() string {
	isOnQuery := func(c *Condition) bool { return strings.HasPrefix(c.Attribute, rules.QueryPrefix) }
	switch {
	case len(m) > 0 && !slices.ContainsFunc(m, func(c *Condition) bool { return !isOnQuery(c) }):
		return "by adding to its query; name a path or a client too"
	case len(m) == 1 && m.On(rules.AttrPath) != nil:
		for _, x := range m[0].regexes {
			if !strings.ContainsAny(x.String(), "^$") && !strings.Contains(x.String(), `\A`) {
				return "by having the pattern anywhere in its path; start the regex with ^"
			}
		}
	}
	return ""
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
		if c.negated {
			continue
		}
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
		verb := " is "
		if c.negated {
			verb = " is not "
		}
		texts[i] = c.Attribute + verb + c.describeAlternatives()
	}
	return strings.Join(texts, ", and ")
}

// Exact returns text that differs if the matcher does, whatever the order. It may hold credentials.
func (m Matcher) Exact() string {
	texts := make([]string, len(m))
	for i, c := range m {
		texts[i] = fmt.Sprintf("%q %t %q", c.Attribute, c.negated, slices.Sorted(slices.Values(c.written)))
	}
	slices.Sort(texts)
	return strings.Join(texts, " ")
}
