package policy

import (
	"maps"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// Inputs are what a gateway must send for a policy to work, by name.
type Inputs struct {
	Attributes, Meters []Input
	// CountsClients reports that a rule counts by user, else API key, else address.
	CountsClients bool
	// DefaultTier is where the policy gives one, which only a user or an API key gets.
	DefaultTier *yamlfile.Place
}

// An Input is an attribute or a meter.
type Input struct {
	Name string
	// Required reports that what is written at Place can do nothing without it.
	Required bool
	Place    yamlfile.Place
	// Counted reports that a rule has it in its "by".
	Counted bool
}

// mentions are where a policy first names each thing that a gateway sends.
type mentions struct {
	attributes, tiers, meters firstPlaces
	defaultTier               *yamlfile.Place
	counted                   map[string]bool
}

func newMentions() mentions {
	return mentions{attributes: firstPlaces{}, tiers: firstPlaces{}, meters: firstPlaces{}, counted: map[string]bool{}}
}

type firstPlaces map[string]yamlfile.Place

func (f firstPlaces) note(name string, at yamlfile.Place) {
	if first, seen := f[name]; !seen || at.File == first.File && at.Line < first.Line {
		f[name] = at
	}
}

// Inputs returns what the policy needs of a gateway.
func (p *Policy) Inputs() Inputs {
	inputs := Inputs{CountsClients: p.mentions.counted[rules.AttrClient], DefaultTier: p.mentions.defaultTier}
	required := maps.Clone(p.mentions.attributes)
	for tier, place := range p.mentions.tiers {
		if tier != anonymousTier && tier != p.defaultTier && !slices.Contains(p.assigned, tier) {
			required.note(rules.AttrTier, place)
		}
	}
	for _, name := range p.Attributes() {
		place, isRequired := required[name]
		isRequired = isRequired && !strings.HasPrefix(name, rules.QueryPrefix) // The path has it.
		if name != rules.AttrClient {
			inputs.Attributes = append(inputs.Attributes,
				Input{Name: name, Required: isRequired, Place: place, Counted: p.mentions.counted[name]})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(p.mentions.meters)) {
		inputs.Meters = append(inputs.Meters, Input{Name: name, Required: true, Place: p.mentions.meters[name]})
	}
	return inputs
}

// ValuesOf lists the exact values that any match has for an attribute.
func (p *Policy) ValuesOf(attribute string) []string {
	var all []string
	for _, m := range p.matchers {
		for _, c := range m {
			if c.Attribute == attribute {
				values, _ := c.Values()
				all = append(all, values...)
			}
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}
