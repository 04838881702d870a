package policy

import (
	"reflect"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// A Document is one file's part of a policy.
type Document struct {
	yamlfile.Source
	Root *yaml.Node
}

// A part is a document and its top-level keys.
type part struct {
	yamlfile.Source
	top yamlfile.Fields
}

// setting returns a key that holds for the whole domain, or nil, and where it is.
// Any of the parts may give it, and those that do must agree.
func setting(parts []part, key string) (yamlfile.Source, *yaml.Node) {
	source := parts[0].Source
	var first *yaml.Node
	for _, p := range parts {
		switch n := p.top.Get(key); {
		case n == nil:
		case first == nil:
			source, first = p.Source, n
		case !reflect.DeepEqual(plain(n), plain(first)):
			p.Errorf(n, "%s holds for the whole domain, and differs at %v; expected it once, or the same in each file",
				key, source.PlaceOf(first))
		}
	}
	return source, first
}

func isSet(parts []part, key string) bool {
	s, n := setting(parts, key)
	return s.Boolean(n, key)
}

// plain returns a node without its places, comments and styles.
func plain(n *yaml.Node) *yaml.Node {
	bare := &yaml.Node{Kind: n.Kind, Value: n.Value}
	for _, child := range n.Content {
		bare.Content = append(bare.Content, plain(child))
	}
	return bare
}
