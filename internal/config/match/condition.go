package match

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// A Condition holds if its attribute is present and meets any alternative. One that
// is negated holds otherwise.
//
// Each kind of alternative has a field here. It is read by add, tested by holds
// and compared by covers. Unless an Index files it, isIndexable must say so.
type Condition struct {
	Attribute string
	negated   bool
	written   []string // the alternatives, as in the file

	anyValue bool
	values   map[string]bool
	globs    []Glob
	networks networks
	paths    []*PathPattern
	regexes  []*regex
}

// add takes one alternative, as a file has it. An error completes the sentence "expected ...".
func (c *Condition) add(text string, style PathStyle) error {
	c.written = append(c.written, text)
	switch {
	case c.Attribute == rules.AttrPath:
		pattern, err := parsePathPattern(text, style)
		if err != nil {
			return err
		}
		c.paths = append(c.paths, pattern)
	case text == "*":
		c.anyValue = true
	case c.Attribute == rules.AttrIP:
		prefix, ok := parseNetwork(text)
		if !ok {
			return errors.New("an address or a CIDR range, such as 192.0.2.1 or 10.0.0.0/8")
		}
		c.networks.add(prefix, 0)
	case c.Attribute == rules.AttrMethod && strings.ContainsAny(text, " ,|/*"):
		return errors.New("one method, or a list such as [GET, POST]")
	case c.Attribute == rules.AttrMethod:
		c.values[strings.ToUpper(text)] = true
	case c.Attribute == rules.AttrHost && strings.Contains(text, "/"):
		return errors.New("a name with no scheme or path, such as api.example.com")
	case c.Attribute == rules.AttrHost && strings.Contains(text, "*"):
		c.globs = append(c.globs, NewGlob(normaliseHost(text)))
	case c.Attribute == rules.AttrHost:
		c.values[normaliseHost(text)] = true
	default:
		c.values[text] = true
	}
	return nil
}

// addRegex is add for a regular expression. An error completes the sentence "regex ...".
func (c *Condition) addRegex(source string, style PathStyle) error {
	if c.Attribute == rules.AttrTier {
		return errors.New("cannot be on tier, since a policy takes only the tiers that it names; list them")
	}
	hasNoCase := c.Attribute == rules.AttrMethod || c.Attribute == rules.AttrHost ||
		c.Attribute == rules.AttrPath && style.IgnoreCase
	x, err := compileRegex(source, hasNoCase)
	if err == nil {
		c.written = append(c.written, "regex "+source)
		c.regexes = append(c.regexes, x)
	}
	return err
}

// holds also returns the alternative that a path met, if any.
func (c *Condition) holds(r *Request) (bool, Captor) {
	met, captor := c.isMet(r)
	if c.negated {
		return !met, Captor{}
	}
	return met, captor
}

func (c *Condition) isMet(r *Request) (bool, Captor) {
	if c.Attribute == rules.AttrGroup {
		return c.FirstGroup(r) != "", Captor{}
	}
	value := r.Get(c.Attribute)
	switch {
	case value == "":
		return false, Captor{}
	case c.Attribute != rules.AttrPath:
		return c.accepts(value) || c.networks.contain(r.addr) || c.regexFor(value, r) != nil, Captor{}
	}
	for _, pattern := range c.paths {
		if pattern.matches(r.segments) {
			return true, Captor{pattern: pattern}
		}
	}
	if len(c.regexes) == 0 {
		return false, Captor{}
	}
	x := c.regexFor(r.pathForRegex(), r)
	return x != nil, Captor{regex: x}
}

// regexFor returns the first that matches value, or nil.
func (c *Condition) regexFor(value string, r *Request) *regex {
	for _, x := range c.regexes {
		if x.matches(value, r) {
			return x
		}
	}
	return nil
}

// FirstGroup returns the first of a request's groups that c accepts, or "". A nil
// condition accepts any.
func (c *Condition) FirstGroup(r *Request) string {
	for group := range r.groups {
		if c == nil || c.accepts(group) || c.regexFor(group, r) != nil {
			return group
		}
	}
	return ""
}

func (c *Condition) accepts(value string) bool {
	return c.anyValue || c.values[value] || slices.ContainsFunc(c.globs, func(g Glob) bool { return g.Matches(value) })
}

// isIndexable reports whether only listed values, networks and paths can meet c.
func (c *Condition) isIndexable() bool {
	return !c.negated && !c.anyValue && len(c.globs)+len(c.regexes) == 0
}

// IsNegated reports whether c holds for all but its Values.
func (c *Condition) IsNegated() bool { return c.negated }

// Values returns the exact values that c lists, sorted, and whether it takes any value at all.
func (c *Condition) Values() (values []string, anyValue bool) {
	return slices.Sorted(maps.Keys(c.values)), c.anyValue
}

// covers reports whether c surely holds whenever other does, which may be nil.
func (c *Condition) covers(other *Condition) bool {
	switch {
	case other == nil || c.negated:
		return false
	case c.anyValue:
		return true
	case other.anyValue || len(other.globs)+len(other.regexes) > 0: // These are not compared.
		return false
	}
	for value := range other.values {
		if !c.accepts(value) {
			return false
		}
	}
	for _, inner := range other.paths {
		if !slices.ContainsFunc(c.paths, func(outer *PathPattern) bool { return outer.covers(inner) }) {
			return false
		}
	}
	for inner := range other.networks.byPrefix {
		if !c.networks.cover(inner) {
			return false
		}
	}
	return true
}

// Failure says why r does not meet c.
func (c *Condition) Failure(r *Request) string {
	value := r.Get(c.Attribute)
	if c.Attribute == rules.AttrGroup {
		value = strings.Join(slices.Collect(r.groups), ",")
	}
	got := rules.Show(c.Attribute, value)
	if c.negated {
		return fmt.Sprintf("%s is %s, and must not be %s", c.Attribute, got, c.describeAlternatives())
	}
	return fmt.Sprintf("%s is %s, not %s", c.Attribute, got, c.describeAlternatives())
}

func (c *Condition) describeAlternatives() string {
	const maxShown = 5
	var texts []string
	for _, text := range c.written[:min(len(c.written), maxShown)] {
		if text != "*" {
			text = rules.Show(c.Attribute, text)
		}
		texts = append(texts, text)
	}
	if more := len(c.written) - maxShown; more > 0 {
		texts = append(texts, fmt.Sprintf("%d more", more))
	}
	return strings.Join(texts, " or ")
}
