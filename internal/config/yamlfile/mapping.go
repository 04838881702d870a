package yamlfile

import (
	"slices"

	"gopkg.in/yaml.v3"
)

// A Field is one entry of a mapping.
type Field struct{ Key, Value *yaml.Node }

// Fields are the entries of a mapping, in order.
type Fields []Field

// Get returns the last value of key, or nil.
func (fs Fields) Get(key string) *yaml.Node {
	for _, f := range slices.Backward(fs) {
		if f.Key.Value == key {
			return f.Value
		}
	}
	return nil
}

// Flatten returns a mapping's own entries, then those merged in by "<<" that
// it does not override.
func Flatten(mapping *yaml.Node) Fields {
	var own, merged []Field
	for pair := range slices.Chunk(mapping.Content, 2) {
		if pair[0].ShortTag() != "!!merge" || slices.ContainsFunc(Items(pair[1]), notMapping) {
			own = append(own, Field{pair[0], pair[1]})
			continue
		}
		for _, base := range Items(pair[1]) {
			merged = append(merged, Flatten(base)...)
		}
	}
	if len(merged) == 0 {
		return own
	}
	seen := map[string]bool{}
	for _, f := range own {
		seen[f.Key.Value] = true
	}
	for _, f := range merged {
		if !seen[f.Key.Value] {
			own = append(own, f)
			seen[f.Key.Value] = true
		}
	}
	return own
}

func notMapping(n *yaml.Node) bool { return n.Kind != yaml.MappingNode }

// Mapping returns the entries of what must be a mapping with no repeated key.
// If any keys are given, no others are allowed.
func (s Source) Mapping(n *yaml.Node, what string, known ...string) Fields {
	if notMapping(n) {
		s.Misshapen(n, what, "a mapping")
		return nil
	}
	var valid Fields
	seen := map[string]*yaml.Node{}
	for _, f := range Flatten(n) {
		switch key := f.Key.Value; {
		case len(s.errors) >= maxProblems:
			return valid
		case seen[key] != nil:
			s.Errorf(f.Key, "key %s is repeated in %s; it is also on line %d", QuoteChoice(key, known), what,
				s.PlaceOf(seen[key]).Line)
		case len(known) > 0 && !slices.Contains(known, key):
			s.UnknownKey(f, what, known)
		default:
			valid = append(valid, f)
			seen[key] = f.Key
		}
	}
	return valid
}

// LooseMapping is Mapping with envoyproxy/ratelimit's leniency, and a warning
// where that hides a mistake. A repeated key is allowed, a tolerated one has no
// effect, and an empty value counts as absent.
func (s Source) LooseMapping(n *yaml.Node, what string, known, tolerated []string) (valid Fields) {
	if notMapping(n) {
		s.Misshapen(n, what, "a mapping")
		return nil
	}
	for _, f := range Flatten(n) {
		switch key := f.Key.Value; {
		case len(s.errors) >= maxProblems:
			return valid
		case !slices.Contains(known, key) && slices.Contains(tolerated, key):
			s.Warnf(f.Key, "%s has no effect in %s", key, what)
		case !slices.Contains(known, key):
			s.UnknownKey(f, what, known)
		case !IsNull(f.Value):
			if valid.Get(key) != nil {
				s.Warnf(f.Key, "key %q is repeated in %s; the last one counts", key, what)
			}
			valid = append(valid, f)
		}
	}
	return valid
}

// UnknownKey reports a field whose key is not among those known.
func (s Source) UnknownKey(f Field, where string, known []string) {
	key := f.Key.Value
	if IsNull(f.Value) && Resembled(key, known) == "" {
		s.StrayText(f, where)
		return
	}
	s.Errorf(f.Key, "unknown key %s in %s; %s", QuoteChoice(key, known), where, ExpectedOneOf(key, known))
}

// StrayText reports a key with no value, such as the b of {api_key: a, b}.
func (s Source) StrayText(f Field, where string) {
	s.Errorf(f.Key, "column %d has a key with no value in %s; expected key: value, or key: [a, b] for several",
		f.Key.Column, where)
}
