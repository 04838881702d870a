package descriptors

import (
	"net/netip"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"
)

var wellKnownAttributes = []string{AttrIP, AttrMethod, AttrPath, AttrHost, AttrUser, AttrAPIKey, AttrTier, attrClient}

// attribute returns the name of an attribute. Gateways may send any, so one
// that looks misspelt is only warned of.
func (s source) attribute(n *yaml.Node, what string) string {
	name := s.text(n, what)
	if name == AttrRemoteAddress {
		return AttrIP
	}
	if near, distance := nearest(name, wellKnownAttributes); near != name && distance <= min(1, len(near)/3) {
		s.warnf(n, "%q is taken as an attribute of your own, which the gateway must send; did you mean %q?", name, near)
	}
	return name
}

func (s source) matcher(n *yaml.Node, what string) (m matcher) {
	for _, f := range s.mapping(n, what) {
		if isNull(f.value) && resembled(f.key.Value, wellKnownAttributes) == "" {
			s.strayText(f, what)
			continue
		}
		c := &condition{attribute: s.attribute(f.key, "an attribute"), values: map[string]bool{}}
		label := strings.Trim(quoteChoice(c.attribute, wellKnownAttributes), `"`)
		if c.attribute == attrClient {
			s.warnf(f.key, "client is a name for by, and no attribute of a request; match on user, api_key or ip")
		}
		if len(items(f.value)) == 0 {
			s.mismatch(f.value, label, "at least one value")
		}
		for item := range s.each(items(f.value)) {
			if text := s.text(item, label); text != "" {
				c.written = append(c.written, text)
				s.addAlternative(c, item)
				s.adviseOn(item, c.attribute, label)
			}
		}
		m = append(m, c)
	}
	return m
}

// adviseOn warns of a value that is unlikely to match what its writer meant.
func (s source) adviseOn(n *yaml.Node, attribute, label string) {
	var advice string
	switch {
	case n.Style&yaml.TaggedStyle != 0 && !strings.HasPrefix(n.Tag, "!!"):
		advice = "follows a YAML tag, which has no effect; remove the word that starts with !"
	case attribute == AttrPath:
		advice = pathAdvice(n.Value)
	case attribute != AttrIP && n.Value != "*":
		advice = valueAdvice(attribute, n.Value)
	}
	if advice != "" && len(s.warnings) < maxProblems {
		s.warnf(n, "%s %s %s", label, quoteValue(attribute, n.Value), advice)
	}
}

func (s source) addAlternative(c *condition, n *yaml.Node) {
	switch text := n.Value; {
	case c.attribute == AttrPath:
		if pattern, err := parsePathPattern(text); err != nil {
			s.mismatch(n, "path", err.Error())
		} else {
			c.paths = append(c.paths, pattern)
		}
	case text == "*":
		c.anyValue = true
	case c.attribute == AttrIP:
		if prefix, ok := parseNetwork(text); ok {
			c.networks.add(prefix, 0)
		} else {
			s.mismatch(n, "ip", "an address or a CIDR range, such as 192.0.2.1 or 10.0.0.0/8")
		}
	case c.attribute == AttrMethod:
		if strings.ContainsAny(text, " ,|/*") {
			s.mismatch(n, "method", "one method, or a list such as [GET, POST]")
		}
		c.values[strings.ToUpper(text)] = true
	case c.attribute == AttrHost && strings.Contains(text, "/"):
		s.mismatch(n, "host", "a name with no scheme or path, such as api.example.com")
	case c.attribute == AttrHost && strings.Contains(text, "*"):
		c.globs = append(c.globs, newGlob(normaliseHost(text)))
	case c.attribute == AttrHost:
		c.values[normaliseHost(text)] = true
	default:
		c.values[text] = true
	}
}

func parseNetwork(text string) (netip.Prefix, bool) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen()), true
	}
	prefix, err := netip.ParsePrefix(text)
	if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
	}
	return prefix.Masked(), err == nil
}

// condition returns the condition on an attribute, or nil.
func (m matcher) condition(attribute string) *condition {
	if i := slices.IndexFunc(m, func(c *condition) bool { return c.attribute == attribute }); i >= 0 {
		return m[i]
	}
	return nil
}

// captures reports whether any path of m has the segment {name}, and whether all do.
func (m matcher) captures(name string) (some, all bool) {
	c := m.condition(AttrPath)
	if c == nil {
		return false, false
	}
	all = true
	for _, p := range c.paths {
		_, found := p.captures[name]
		some = some || found
		all = all && found
	}
	return some, all
}
