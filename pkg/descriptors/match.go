package descriptors

import (
	"net/netip"
	"slices"
)

// A matcher is conditions that must all hold, in file order.
type matcher []*condition

// A condition holds if its attribute is present and meets any alternative.
type condition struct {
	attribute string
	written   []string // the alternatives, as in the file

	anyValue bool
	values   map[string]bool
	globs    []glob
	networks networks
	paths    []*pathPattern
}

// match returns the first condition that fails or, if none does, the path
// pattern that matched, if any.
func (m matcher) match(r *request) (failed *condition, path *pathPattern) {
	for _, c := range m {
		value := r.get(c.attribute)
		if value == "" {
			return c, nil
		}
		if c.attribute == AttrPath {
			i := slices.IndexFunc(c.paths, func(p *pathPattern) bool { return p.matches(r.segments) })
			if i < 0 {
				return c, nil
			}
			path = c.paths[i]
		} else if !c.accepts(value) && !c.networks.contain(r.addr) {
			return c, nil
		}
	}
	return nil, path
}

func (c *condition) accepts(value string) bool {
	return c.anyValue || c.values[value] || slices.ContainsFunc(c.globs, func(g glob) bool { return g.matches(value) })
}

// networks files numbers under address prefixes. A lookup costs one probe for
// each prefix length in use, however many prefixes there are.
type networks struct {
	byPrefix map[netip.Prefix][]int
	lengths  []int
}

func (n *networks) add(prefix netip.Prefix, number int) {
	if n.byPrefix == nil {
		n.byPrefix = map[netip.Prefix][]int{}
	}
	n.byPrefix[prefix] = append(n.byPrefix[prefix], number)
	if !slices.Contains(n.lengths, prefix.Bits()) {
		n.lengths = append(n.lengths, prefix.Bits())
	}
}

func (n *networks) appendHolding(numbers []int, addr netip.Addr) []int {
	for _, bits := range n.lengths {
		if prefix, err := addr.Prefix(bits); err == nil {
			numbers = append(numbers, n.byPrefix[prefix]...)
		}
	}
	return numbers
}

func (n *networks) contain(addr netip.Addr) bool {
	return len(n.appendHolding(make([]int, 0, 4), addr)) > 0
}
