package yamlfile

import (
	"fmt"
	"iter"
	"strings"
	"unicode"

	"gopkg.in/yaml.v3"
)

// IsNull reports whether a value was left empty.
func IsNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// Items returns the elements of a list. Anything else is a list of one.
func Items(n *yaml.Node) []*yaml.Node {
	if n.Kind == yaml.SequenceNode {
		return n.Content
	}
	return []*yaml.Node{n}
}

// List returns the elements of what must be a list, or none if n is nil.
func (s Source) List(n *yaml.Node, what string) []*yaml.Node {
	if n == nil {
		return nil
	}
	if n.Kind != yaml.SequenceNode {
		s.Misshapen(n, what, "a list")
		return nil
	}
	return n.Content
}

// Each yields nodes until there are more errors than anybody reads.
func (s Source) Each(nodes []*yaml.Node) iter.Seq[*yaml.Node] {
	return func(yield func(*yaml.Node) bool) {
		for _, n := range nodes {
			if len(s.errors) >= maxProblems || !yield(n) {
				return
			}
		}
	}
}

// Text returns a value as it was written, so 404 and true are text too. It
// returns "" if n is nil, and after reporting a value that is empty.
func (s Source) Text(n *yaml.Node, what string) string {
	if n == nil {
		return ""
	}
	if n.Kind != yaml.ScalarNode || IsNull(n) || n.Value == "" {
		s.Mismatch(n, what, "text")
		return ""
	}
	return n.Value
}

// OptionalText is Text for a value that may be "".
func (s Source) OptionalText(n *yaml.Node, what string) string {
	if n == nil || n.Kind == yaml.ScalarNode && n.Value == "" {
		return ""
	}
	return s.Text(n, what)
}

// Name is Text for a value that ends up in headers, logs and metrics.
func (s Source) Name(n *yaml.Node, what string) string {
	name := s.Text(n, what)
	if strings.ContainsFunc(name, unicode.IsControl) {
		s.Mismatch(n, what, "text with no control characters")
	}
	return name
}

// Boolean returns false if n is nil.
func (s Source) Boolean(n *yaml.Node, what string) bool {
	if n == nil {
		return false
	}
	switch strings.ToLower(n.Value) {
	case "true", "yes", "y", "on":
		return true
	case "false", "no", "n", "off":
	default:
		s.Mismatch(n, what, "true or false")
	}
	return false
}

// Number returns a whole number from low to high.
func (s Source) Number(n *yaml.Node, what string, low, high int64) int64 {
	value, ok := ParseCount(n.Value)
	if !ok || value < low || value > high {
		s.Mismatch(n, what, fmt.Sprintf("a whole number from %d to %d", low, high))
		return low
	}
	return value
}

// Choose returns the choice that n names, in any case, or else otherwise.
func Choose[T any](s Source, n *yaml.Node, what string, otherwise T, choices ...T) T {
	if n == nil {
		return otherwise
	}
	names := make([]string, len(choices))
	for i, choice := range choices {
		names[i] = fmt.Sprint(choice)
		if strings.EqualFold(names[i], n.Value) {
			return choice
		}
	}
	found := Describe(n)
	if n.Value != "" {
		found = QuoteChoice(n.Value, names)
	}
	s.Errorf(n, "%s is %s; %s", what, found, ExpectedOneOf(n.Value, names))
	return otherwise
}
