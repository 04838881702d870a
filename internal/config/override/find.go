package override

import (
	"net/netip"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/weir-limiter/weir/internal/config/secret"
)

// A Domain is the part of a Set that one domain's requests can meet.
type Domain struct {
	// Attributes are those that its overrides name, the narrowest first.
	Attributes []string
	// Needs counts its overrides by what they rely on.
	Needs map[Need]int

	set       *Set
	name      string
	selectors []selector
}

func (d *Domain) add(u use, count int) {
	d.Needs[u.need] += count
	if !slices.Contains(d.selectors, u.selector) {
		d.selectors = append(d.selectors, u.selector)
	}
}

func (d *Domain) settle() {
	slices.SortFunc(d.selectors, compareSelectors)
	for _, s := range d.selectors {
		d.Attributes = append(d.Attributes, s.attribute)
	}
	d.Attributes = slices.Compact(d.Attributes)
}

// AppendFor appends the overrides of a value, as a request has it.
func (d *Domain) AppendFor(found Found, attribute, value string) Found {
	key := startKey(make([]byte, 0, keyRoom), d.name, attribute)
	return d.set.appendMatches(found, d.name, attribute, secret.AppendConcealed(key, attribute, value))
}

// AppendForAddress appends those of each range that holds addr, the narrowest first.
func (d *Domain) AppendForAddress(found Found, addr netip.Addr) Found {
	key := startKey(make([]byte, 0, keyRoom), d.name, AddressAttribute)
	for _, s := range d.selectors {
		if s.attribute != AddressAttribute || s.isIPv6 != addr.Is6() {
			continue
		}
		if addresses, err := addr.Prefix(s.bits); err == nil {
			found = d.set.appendMatches(found, d.name, AddressAttribute, AppendRange(key, addresses))
		}
	}
	return found
}

func (s *Set) appendMatches(found Found, domain, attribute string, key []byte) Found {
	hash := xxhash.Sum64(key)
	value := key[len(domain)+len(attribute)+2:]
	page := s.pages[hash%PageCount]
	for _, e := range page.near(hash) {
		if e.hash != hash {
			continue
		}
		o := page.override(e)
		matches := o.Client.Value == string(value) && o.Client.Attribute == attribute && o.Domain == domain
		if matches && (o.Expires.IsZero() || !o.hasExpired(s.now())) {
			found = append(found, o)
		}
	}
	return found
}

// Found is the overrides that a request meets, the narrowest first. Its methods return nil for none.
type Found []*Override

// Block returns the one that denies the request for longest.
func (f Found) Block() (longest *Override) {
	for _, o := range f {
		if o.Kind == Deny && (longest == nil || sooner(longest.Expires, o.Expires).Equal(longest.Expires)) {
			longest = o
		}
	}
	return longest
}

// Exemption returns one that lifts every rule.
func (f Found) Exemption() *Override { return f.ForRule("", Exempt) }

// ForRule returns the one of a kind that names a rule's id.
func (f Found) ForRule(id string, kind Kind) *Override {
	return f.First(func(o *Override) bool { return o.Rule == id && o.Kind == kind })
}

// First returns the narrowest that passes a test.
func (f Found) First(test func(*Override) bool) *Override {
	if at := slices.IndexFunc(f, test); at >= 0 {
		return f[at]
	}
	return nil
}
