package descriptors

import (
	"fmt"
	"iter"
	"slices"
	"strings"
	"unicode"

	"gopkg.in/yaml.v3"
)

// Bounds on the YAML of one configuration, with its aliases expanded.
const (
	maxNodes = 2_000_000
	maxDepth = 2*MaxEntries + 16
	// A long value counts as one node for each bytesPerNode.
	bytesPerNode = 32
	// maxProblems is more than anybody reads.
	maxProblems = 1000
)

func (s source) line(line int) int {
	if s.quoted {
		return s.offset
	}
	return s.offset + line
}

func (s source) origin(n *yaml.Node) string { return fmt.Sprintf("%s:%d", s.file, s.line(n.Line)) }

func (s source) errorAt(line int, format string, args ...any) {
	if len(s.errors) < maxProblems {
		s.errors = append(s.errors, Problem{s.file, s.line(line), fmt.Sprintf(format, args...)})
	}
}

func (s source) warnAt(line int, format string, args ...any) {
	if len(s.warnings) < maxProblems {
		s.warnings = append(s.warnings, Problem{s.file, s.line(line), fmt.Sprintf(format, args...)})
	}
}

func (s source) errorf(n *yaml.Node, format string, args ...any) { s.errorAt(n.Line, format, args...) }
func (s source) warnf(n *yaml.Node, format string, args ...any)  { s.warnAt(n.Line, format, args...) }

// mismatch reports a value that is not what was expected.
func (s source) mismatch(n *yaml.Node, what, expected string) {
	s.errorf(n, "%s is %s; expected %s", what, describe(n), expected)
}

// misshapen reports what should be a list or a mapping. Stray text is never quoted,
// because it is most often a value that has lost its key.
func (s source) misshapen(n *yaml.Node, what, expected string) {
	if n.Kind == yaml.ScalarNode && !isNull(n) {
		s.errorf(n, "%s is text; expected %s, so a colon, a space or a dash may be missing", what, expected)
	} else {
		s.mismatch(n, what, expected)
	}
}

// each yields nodes until there are more errors than anybody reads.
func (s source) each(nodes []*yaml.Node) iter.Seq[*yaml.Node] {
	return func(yield func(*yaml.Node) bool) {
		for _, n := range nodes {
			if len(s.errors) >= maxProblems || !yield(n) {
				return
			}
		}
	}
}

func describe(n *yaml.Node) string {
	switch {
	case n.Kind == yaml.MappingNode:
		return "a mapping"
	case n.Kind == yaml.SequenceNode && len(n.Content) == 0:
		return "an empty list"
	case n.Kind == yaml.SequenceNode:
		return "a list"
	case isNull(n):
		return "empty"
	}
	return quote(n.Value)
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// resolveAliases replaces each alias under *n with the node that it names, and
// reports whether the result is within bounds.
func (s source) resolveAliases(n **yaml.Node, depth int) bool {
	line := (*n).Line
	if (*n).Kind == yaml.AliasNode {
		*n = (*n).Alias
	}
	if s.nodesLeft -= 1 + len((*n).Value)/bytesPerNode; s.nodesLeft < 0 {
		s.tooManyValues(line)
		return false
	}
	if depth > maxDepth {
		s.errorAt(line, "nested deeper than the maximum of %d levels", maxDepth)
		return false
	}
	for i := range (*n).Content {
		if !s.resolveAliases(&(*n).Content[i], depth+1) {
			return false
		}
	}
	return true
}

func (s source) tooManyValues(line int) {
	s.errorAt(line, "with its aliases expanded, the configuration has more than the maximum of %d values", maxNodes)
}

type field struct{ key, value *yaml.Node }

// fields are the entries of a mapping, in order.
type fields []field

// get returns the last value of key, or nil.
func (fs fields) get(key string) *yaml.Node {
	for _, f := range slices.Backward(fs) {
		if f.key.Value == key {
			return f.value
		}
	}
	return nil
}

// flatten returns a mapping's own entries, then those merged in by "<<" that
// it does not override.
func flatten(mapping *yaml.Node) []field {
	var own, merged []field
	for pair := range slices.Chunk(mapping.Content, 2) {
		if pair[0].ShortTag() != "!!merge" || slices.ContainsFunc(items(pair[1]), notMapping) {
			own = append(own, field{pair[0], pair[1]})
			continue
		}
		for _, base := range items(pair[1]) {
			merged = append(merged, flatten(base)...)
		}
	}
	if len(merged) == 0 {
		return own
	}
	seen := map[string]bool{}
	for _, f := range own {
		seen[f.key.Value] = true
	}
	for _, f := range merged {
		if !seen[f.key.Value] {
			own, seen[f.key.Value] = append(own, f), true
		}
	}
	return own
}

func notMapping(n *yaml.Node) bool { return n.Kind != yaml.MappingNode }

// items returns the elements of a list. Anything else is a list of one.
func items(n *yaml.Node) []*yaml.Node {
	if n.Kind == yaml.SequenceNode {
		return n.Content
	}
	return []*yaml.Node{n}
}

// list returns the elements of what must be a list, or none if n is nil.
func (s source) list(n *yaml.Node, what string) []*yaml.Node {
	if n != nil && n.Kind != yaml.SequenceNode {
		s.misshapen(n, what, "a list")
	} else if n != nil {
		return n.Content
	}
	return nil
}

// mapping returns the entries of what must be a mapping with no repeated key.
// If any keys are given, no others are allowed.
func (s source) mapping(n *yaml.Node, what string, known ...string) fields {
	if notMapping(n) {
		s.misshapen(n, what, "a mapping")
		return nil
	}
	var valid fields
	seen := map[string]*yaml.Node{}
	for _, f := range flatten(n) {
		switch key := f.key.Value; {
		case len(s.errors) >= maxProblems:
			return valid
		case seen[key] != nil:
			s.errorf(f.key, "key %s is repeated in %s; it is also on line %d", quoteChoice(key, known), what, s.line(seen[key].Line))
		case len(known) > 0 && !slices.Contains(known, key):
			s.unknownKey(f, what, known)
		default:
			valid, seen[key] = append(valid, f), f.key
		}
	}
	return valid
}

func (s source) unknownKey(f field, where string, known []string) {
	key := f.key.Value
	if isNull(f.value) && resembled(key, known) == "" {
		s.strayText(f, where)
		return
	}
	s.errorf(f.key, "unknown key %s in %s; %s", quoteChoice(key, known), where, expectedOneOf(key, known))
}

// strayText reports a key with no value, such as the b of {api_key: a, b}.
func (s source) strayText(f field, where string) {
	s.errorf(f.key, "column %d has a key with no value in %s; expected key: value, or key: [a, b] for several", f.key.Column, where)
}

// withoutAnchorKeys drops a document's x- keys, which exist to hold anchors.
func withoutAnchorKeys(root *yaml.Node) *yaml.Node {
	trimmed := *root
	trimmed.Content = nil
	for pair := range slices.Chunk(root.Content, 2) {
		if !strings.HasPrefix(pair[0].Value, "x-") {
			trimmed.Content = append(trimmed.Content, pair...)
		}
	}
	return &trimmed
}

// text returns a value as it was written, so 404 and true are text too. It
// returns "" if n is nil, and after reporting a value that is empty.
func (s source) text(n *yaml.Node, what string) string {
	if n == nil {
		return ""
	}
	if n.Kind != yaml.ScalarNode || isNull(n) || n.Value == "" {
		s.mismatch(n, what, "text")
		return ""
	}
	return n.Value
}

// name is text for a value that ends up in headers, logs and metrics.
func (s source) name(n *yaml.Node, what string) string {
	name := s.text(n, what)
	if strings.ContainsFunc(name, unicode.IsControl) {
		s.mismatch(n, what, "text with no control characters")
	}
	return name
}

// boolean returns false if n is nil.
func (s source) boolean(n *yaml.Node, what string) bool {
	if n == nil {
		return false
	}
	switch strings.ToLower(n.Value) {
	case "true", "yes", "y", "on":
		return true
	case "false", "no", "n", "off":
	default:
		s.mismatch(n, what, "true or false")
	}
	return false
}

// number returns a whole number from low to high.
func (s source) number(n *yaml.Node, what string, low, high int64) int64 {
	value, ok := parseCount(n.Value)
	if !ok || value < low || value > high {
		s.mismatch(n, what, fmt.Sprintf("a whole number from %d to %d", low, high))
		return low
	}
	return value
}

// choose returns the choice that n names, in any case, or else otherwise.
func choose[T any](s source, n *yaml.Node, what string, otherwise T, choices ...T) T {
	if n == nil {
		return otherwise
	}
	names := make([]string, len(choices))
	for i, choice := range choices {
		if names[i] = fmt.Sprint(choice); strings.EqualFold(names[i], n.Value) {
			return choice
		}
	}
	found := describe(n)
	if n.Value != "" {
		found = quoteChoice(n.Value, names)
	}
	s.errorf(n, "%s is %s; %s", what, found, expectedOneOf(n.Value, names))
	return otherwise
}
