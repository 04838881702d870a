package match

import (
	"iter"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// Load reads a match.
func Load(s yamlfile.Source, n *yaml.Node, what string, style PathStyle) (m Matcher) {
	for _, f := range s.Mapping(n, what) {
		if yamlfile.IsNull(f.Value) && yamlfile.Resembled(f.Key.Value, WellKnown) == "" {
			s.StrayText(f, what)
			continue
		}
		m = append(m, loadConditions(s, f, style)...)
	}
	return m
}

// A conditionLoader reads what a match says of one attribute.
type conditionLoader struct {
	yamlfile.Source
	attribute string
	label     string // the attribute, as messages may show it
	style     PathStyle
}

func loadConditions(s yamlfile.Source, f yamlfile.Field, style PathStyle) (conditions []*Condition) {
	l := conditionLoader{Source: s, attribute: LoadAttribute(s, f.Key, "an attribute"), style: style}
	if advice := attributeAdvice(l.attribute); advice != "" {
		s.Warnf(f.Key, "%s %s", l.attribute, advice)
	}
	l.label = strings.Trim(yamlfile.QuoteChoice(l.attribute, WellKnown), `"`)
	if f.Value.Kind != yaml.MappingNode {
		return []*Condition{l.load(f.Value)}
	}
	if advice := misplaced(l.attribute); advice != "" && !startsWithOperator(f.Value) {
		s.Errorf(f.Key, "a match cannot have a mapping under %s; %s", l.attribute, advice)
		return nil
	}
	for _, operator := range l.operators(f.Value, "regex", "not") {
		if operator.Key.Value == "not" {
			c := l.load(operator.Value)
			c.negated = true
			conditions = append(conditions, c)
		} else {
			c := l.newCondition()
			l.loadRegexes(c, operator.Value)
			conditions = append(conditions, c)
		}
	}
	return conditions
}

func startsWithOperator(n *yaml.Node) bool {
	return len(n.Content) > 0 && (n.Content[0].Value == "regex" || n.Content[0].Value == "not")
}

func (l conditionLoader) newCondition() *Condition {
	return &Condition{Attribute: l.attribute, values: map[string]bool{}}
}

func (l conditionLoader) operators(n *yaml.Node, known ...string) yamlfile.Fields {
	if len(n.Content) == 0 {
		l.Errorf(n, "%s is an empty mapping; expected a value, or one of %s", l.label, strings.Join(known, ", "))
	}
	return l.Mapping(n, "the match on "+l.label, known...)
}

// load reads alternatives, each a value or a {regex: ...}.
func (l conditionLoader) load(alternatives *yaml.Node) *Condition {
	c := l.newCondition()
	for n := range l.items(alternatives) {
		if n.Kind == yaml.MappingNode {
			for _, operator := range l.operators(n, "regex") {
				l.loadRegexes(c, operator.Value)
			}
			continue
		}
		if l.Text(n, l.label) == "" {
			continue
		}
		if err := c.add(n.Value, l.style); err != nil {
			l.Mismatch(n, l.label, err.Error())
		}
		if advice := adviceOn(c.Attribute, n); advice != "" && l.WantsWarnings() {
			l.Warnf(n, "%s %s %s", l.label, secret.QuoteValue(c.Attribute, n.Value), advice)
		}
	}
	return c
}

func (l conditionLoader) items(list *yaml.Node) iter.Seq[*yaml.Node] {
	if len(yamlfile.Items(list)) == 0 {
		l.Mismatch(list, l.label, "at least one value")
	}
	return l.Each(yamlfile.Items(list))
}

func (l conditionLoader) loadRegexes(c *Condition, sources *yaml.Node) {
	for n := range l.items(sources) {
		if l.Text(n, "regex") == "" {
			continue
		}
		if err := c.addRegex(n.Value, l.style); err != nil {
			l.Errorf(n, "the regex for %s %v", l.label, err)
		}
		if advice := regexAdvice(l.attribute, n.Value); advice != "" {
			l.Warnf(n, "the regex for %s %s", l.label, advice)
		}
	}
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
