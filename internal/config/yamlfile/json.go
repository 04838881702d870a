package yamlfile

import (
	"encoding/json"
	"math"
	"strings"

	"gopkg.in/yaml.v3"
)

// JSONObject returns what must be a mapping as JSON, or nil if n is nil.
func (s Source) JSONObject(n *yaml.Node, what string) json.RawMessage {
	if n == nil {
		return nil
	}
	if notMapping(n) {
		s.Misshapen(n, what, "a mapping")
		return nil
	}
	return toJSON(n)
}

// toJSON makes a string of what JSON has no form for.
func toJSON(n *yaml.Node) json.RawMessage {
	switch tag := n.ShortTag(); {
	case n.Kind == yaml.MappingNode:
		members := map[string]json.RawMessage{}
		for _, f := range Flatten(n) {
			members[f.Key.Value] = toJSON(f.Value)
		}
		return marshal(members)
	case n.Kind == yaml.SequenceNode:
		elements := []json.RawMessage{}
		for _, item := range n.Content {
			elements = append(elements, toJSON(item))
		}
		return marshal(elements)
	case tag == "!!null":
		return json.RawMessage("null")
	case tag == "!!bool":
		return marshal(strings.EqualFold(n.Value, "true"))
	case tag == "!!int" || tag == "!!float":
		var number float64
		if n.Decode(&number) == nil && !math.IsNaN(number) && !math.IsInf(number, 0) {
			return marshal(number)
		}
	}
	return marshal(n.Value)
}

func marshal[T map[string]json.RawMessage | []json.RawMessage | bool | float64 | string](value T) json.RawMessage {
	text, _ := json.Marshal(value) // None of these types can fail.
	return text
}
