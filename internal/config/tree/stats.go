package tree

import (
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
)

// StatNames implements rules.Format.
func (t *Tree) StatNames(call *rules.Call, m rules.Match, flat bool) (detailed, own string) {
	own = m.Rule.Name
	if flat && t.flatNames[m.Rule] != "" {
		own = t.flatNames[m.Rule]
	}
	r := t.valueInStat[m.Rule]
	if r == nil {
		return own, own
	}
	d := &call.Descriptors[m.Descriptor]
	reached := t.walk(nil, d.Entries)
	parts := make([]string, len(d.Entries))
	for i, e := range d.Entries {
		if d.Override == nil && (reached[i].shareThreshold || !r.detailedMetric && !reached[i].valueToMetric) {
			e.Value = reached[i].value
		}
		parts[i] = pathPart(e)
		if flat {
			parts[i] = flatten(parts[i])
		}
	}
	return strings.Join(parts, "."), own
}

func pathPart(e rules.Entry) string {
	if e.Value == "" {
		return e.Key
	}
	return e.Key + "_" + secret.Conceal(e.Key, e.Value)
}

func flatten(part string) string { return strings.ReplaceAll(part, ".", "_") }
