package replay

import (
	"slices"

	"github.com/weir-limiter/weir/internal/config/policy"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/operator/accesslog"
)

// A Gap is an attribute that the rules need, and that requests in the logs lack.
type Gap struct {
	// Attribute is "client" for requests with no user, API key or address.
	Attribute string `json:"attribute"`
	Requests  int64  `json:"requests"`
	// Counted reports that a rule counts by it, and does not only match on it.
	Counted bool `json:"counted"`
}

// neededBy returns a gap of no requests for each attribute that a replay needs.
func neededBy(opts Options) (needed []Gap) {
	p, isPolicy := rules.FormatOf(opts.Domain).(*policy.Policy)
	if !isPolicy {
		for _, d := range opts.Descriptors {
			for _, source := range d.entries {
				gap := Gap{Attribute: source.field, Counted: true}
				if source.field != "" && !slices.Contains(needed, gap) {
					needed = append(needed, gap)
				}
			}
		}
		return needed
	}
	inputs := p.Inputs()
	if inputs.CountsClients {
		needed = append(needed, Gap{Attribute: rules.AttrClient, Counted: true})
	}
	for _, input := range inputs.Attributes {
		if input.Required {
			needed = append(needed, Gap{Attribute: input.Name, Counted: input.Counted})
		}
	}
	return needed
}

func (g *Gap) note(request *accesslog.Request) {
	has := func(name string) bool { return request.Get(name) != "" }
	isKnown := g.Attribute == rules.AttrClient && (has(rules.AttrIP) || has(rules.AttrUser) || has(rules.AttrAPIKey))
	if !isKnown && !has(g.Attribute) {
		g.Requests++
	}
}

// worthTelling leaves out what only some requests lack, unless a rule counts by
// it. A match on such an attribute is meant to pass them by.
func worthTelling(gaps []Gap, requests int64) []Gap {
	return slices.DeleteFunc(gaps, func(g Gap) bool { return g.Requests == 0 || !g.Counted && g.Requests < requests })
}
