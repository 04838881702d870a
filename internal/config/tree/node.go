package tree

import (
	"slices"

	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// A node is one descriptor of a file.
type node struct {
	key, value         string // an empty value stands for any
	keyGlob, valueGlob match.Glob
	path               string // as in Rule.Name
	flatPath           string // with dots only between its levels
	place              yamlfile.Place
	order              int // among its siblings
	shareThreshold     bool
	valueToMetric      bool
	rule               *rule

	children map[rules.Entry]*node
	// Children with a star in the value are filed under their key and the text
	// before it; those with a star in the key are just listed.
	wildValues    map[rules.Entry][]*node
	prefixLengths []int
	wildKeys      []*node
}

func (n *node) isWildcard() bool { return !n.keyGlob.IsLiteral() || !n.valueGlob.IsLiteral() }

func (n *node) add(child *node) {
	if n.children == nil {
		n.children = map[rules.Entry]*node{}
		n.wildValues = map[rules.Entry][]*node{}
	}
	child.order = len(n.children)
	n.children[rules.Entry{Key: child.key, Value: child.value}] = child
	prefix := rules.Entry{Key: child.key, Value: child.valueGlob[0]}
	switch {
	case !child.keyGlob.IsLiteral():
		n.wildKeys = append(n.wildKeys, child)
	case !child.valueGlob.IsLiteral():
		n.wildValues[prefix] = append(n.wildValues[prefix], child)
		if !slices.Contains(n.prefixLengths, len(prefix.Value)) {
			n.prefixLengths = append(n.prefixLengths, len(prefix.Value))
		}
	}
}

// child returns the exact match for e, else the first wildcard in file order,
// else the node for its key alone.
func (n *node) child(e rules.Entry) *node {
	if e.Value != "" {
		if exact := n.children[e]; exact != nil {
			return exact
		}
	}
	first := firstMatch(nil, n.wildKeys, e)
	for _, length := range n.prefixLengths {
		if length <= len(e.Value) {
			first = firstMatch(first, n.wildValues[rules.Entry{Key: e.Key, Value: e.Value[:length]}], e)
		}
	}
	if first != nil {
		return first
	}
	return n.children[rules.Entry{Key: e.Key}]
}

// firstMatch returns the earlier of first and the first wildcard that e meets.
func firstMatch(first *node, wildcards []*node, e rules.Entry) *node {
	for _, w := range wildcards {
		if first != nil && first.order < w.order {
			break
		}
		if w.keyGlob.Matches(e.Key) && (w.value == "" || w.valueGlob.Matches(e.Value)) {
			return w
		}
	}
	return first
}
