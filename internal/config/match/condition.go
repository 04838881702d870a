package match

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// A Condition holds if its attribute is present and meets any alternative.
//
// Each kind of alternative has a field here. It is read by add, tested by holds
// and compared by covers. Unless an Index files it, isIndexable must say so.
type Condition struct {
	Attribute string
	written   []string // the alternatives, as in the file

	anyValue bool
	values   map[string]bool
	globs    []Glob
	networks networks
	paths    []*PathPattern
}

// add takes one alternative, as a file has it. An error completes the sentence "expected ...".
func (c *Condition) add(text string) error {
	c.written = append(c.written, text)
	switch {
	case c.Attribute == rules.AttrPath:
		pattern, err := parsePathPattern(text)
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

// holds also returns the path pattern that matched, if any.
func (c *Condition) holds(r *Request) (bool, *PathPattern) {
	if c.Attribute == rules.AttrGroup {
		return c.FirstGroup(r) != "", nil
	}
	value := r.Get(c.Attribute)
	if value == "" {
		return false, nil
	}
	for _, pattern := range c.paths {
		if pattern.matches(r.segments) {
			return true, pattern
		}
	}
	return c.accepts(value) || c.networks.contain(r.addr), nil
}

// FirstGroup returns the first of a request's groups that c accepts, or "". A nil
// condition accepts any.
func (c *Condition) FirstGroup(r *Request) string {
	for group := range r.groups {
		if c == nil || c.accepts(group) {
			return group
		}
	}
	return ""
}

func (c *Condition) accepts(value string) bool {
	return c.anyValue || c.values[value] || slices.ContainsFunc(c.globs, func(g Glob) bool { return g.Matches(value) })
}

// isIndexable reports whether only listed values, networks and paths can meet c.
func (c *Condition) isIndexable() bool { return !c.anyValue && len(c.globs) == 0 }

// Values returns the exact values that c lists, sorted, and whether it takes any value at all.
func (c *Condition) Values() (values []string, anyValue bool) {
	return slices.Sorted(maps.Keys(c.values)), c.anyValue
}

// covers reports whether c surely holds whenever other does, which may be nil.
func (c *Condition) covers(other *Condition) bool {
	switch {
	case other == nil:
		return false
	case c.anyValue:
		return true
	case other.anyValue || len(other.globs) > 0: // These are not compared.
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
