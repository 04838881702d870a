package match

import (
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// Load reads a match.
func Load(s yamlfile.Source, n *yaml.Node, what string) (m Matcher) {
	for _, f := range s.Mapping(n, what) {
		if yamlfile.IsNull(f.Value) && yamlfile.Resembled(f.Key.Value, WellKnown) == "" {
			s.StrayText(f, what)
			continue
		}
		m = append(m, loadCondition(s, f))
	}
	return m
}

func loadCondition(s yamlfile.Source, f yamlfile.Field) *Condition {
	c := &Condition{Attribute: LoadAttribute(s, f.Key, "an attribute"), values: map[string]bool{}}
	if c.Attribute == rules.AttrClient {
		s.Warnf(f.Key, "client is a name for by, and no attribute of a request; match on user, api_key or ip")
	}
	label := strings.Trim(yamlfile.QuoteChoice(c.Attribute, WellKnown), `"`)
	alternatives := yamlfile.Items(f.Value)
	if len(alternatives) == 0 {
		s.Mismatch(f.Value, label, "at least one value")
	}
	for n := range s.Each(alternatives) {
		if s.Text(n, label) == "" {
			continue
		}
		if err := c.add(n.Value); err != nil {
			s.Mismatch(n, label, err.Error())
		}
		if advice := adviceOn(c.Attribute, n); advice != "" && s.WantsWarnings() {
			s.Warnf(n, "%s %s %s", label, secret.QuoteValue(c.Attribute, n.Value), advice)
		}
	}
	return c
}

// LoadAttribute reads the name of an attribute. Gateways may send any, so one
// that looks misspelt is only warned of.
func LoadAttribute(s yamlfile.Source, n *yaml.Node, what string) string {
	name := s.Text(n, what)
	if name == rules.AttrRemoteAddress {
		return rules.AttrIP
	}
	if near, distance := yamlfile.Nearest(name, WellKnown); near != name && distance <= min(1, len(near)/3) {
		s.Warnf(n, "%q is taken as an attribute of your own, which the gateway must send; did you mean %q?", name, near)
	}
	return name
}
