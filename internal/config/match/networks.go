package match

import (
	"net/netip"
	"slices"
)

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

// cover reports whether one of the prefixes holds all of inner.
func (n *networks) cover(inner netip.Prefix) bool {
	return slices.ContainsFunc(n.lengths, func(bits int) bool {
		outer, _ := inner.Addr().Prefix(bits)
		return bits <= inner.Bits() && n.byPrefix[outer] != nil
	})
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
