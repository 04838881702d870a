package override

import (
	"maps"
	"slices"
	"time"
)

// Pages are all the pages of a Set, by number.
type Pages = [PageCount]*Page

// A Set is the overrides of every domain. It is immutable, so requests read it
// without a lock, and a new version shares the pages that did not change.
type Set struct {
	pages      Pages
	domains    map[string]*Domain
	nextExpiry time.Time
	now        func() time.Time
}

// NewSet takes the clock by which overrides expire.
func NewSet(pages Pages, now func() time.Time) *Set {
	s := &Set{pages: pages, domains: map[string]*Domain{}, now: now}
	for _, p := range pages {
		if p == nil {
			continue
		}
		s.nextExpiry = sooner(s.nextExpiry, p.nextExpiry)
		for u, count := range p.uses {
			if s.domains[u.domain] == nil {
				s.domains[u.domain] = &Domain{set: s, name: u.domain, Needs: map[Need]int{}}
			}
			s.domains[u.domain].add(u, count)
		}
	}
	for _, d := range s.domains {
		d.settle()
	}
	return s
}

// Pages returns the set's pages.
func (s *Set) Pages() Pages { return s.pages }

// Now reads the set's clock.
func (s *Set) Now() time.Time { return s.now() }

// NextExpiry returns zero if nothing expires.
func (s *Set) NextExpiry() time.Time { return s.nextExpiry }

// In returns nil if a domain has no overrides, or s is nil.
func (s *Set) In(domain string) *Domain {
	if s == nil {
		return nil
	}
	return s.domains[domain]
}

// Len counts the overrides, of which some may have expired.
func (s *Set) Len() (count int) {
	for _, p := range s.pages {
		if p != nil {
			count += len(p.entries)
		}
	}
	return count
}

// All yields the overrides that have not expired, in no useful order.
func (s *Set) All(yield func(*Override) bool) {
	now := s.now()
	for _, p := range s.pages {
		for o := range p.All {
			if !o.hasExpired(now) && !yield(o) {
				return
			}
		}
	}
}

// Of returns the overrides that name exactly this client.
func (s *Set) Of(domain string, c Client) []*Override {
	key := startKey(nil, domain, c.Attribute)
	return s.appendMatches(nil, domain, c.Attribute, append(key, c.Value...))
}

// At returns the override in a slot, or nil.
func (s *Set) At(slot Slot) *Override {
	for _, o := range s.Of(slot.Domain, slot.Client) {
		if o.Slot() == slot {
			return o
		}
	}
	return nil
}

// A Change is what a slot holds before and after. One of the two may be nil.
type Change struct{ Before, After *Override }

// Subject returns After, or the override that is removed.
func (c Change) Subject() *Override {
	if c.After == nil {
		return c.Before
	}
	return c.After
}

// With returns the set after the changes.
func (s *Set) With(changes []Change) *Set {
	edited := map[int]map[Slot]*Override{}
	for _, c := range changes {
		slot := c.Subject().Slot()
		number := PageOf(slot.Domain, slot.Client)
		if edited[number] == nil {
			edited[number] = s.pages[number].bySlot()
		}
		if c.After == nil {
			delete(edited[number], slot)
		} else {
			edited[number][slot] = c.After
		}
	}
	pages := s.pages
	for number, slots := range edited {
		pages[number] = NewPage(slices.Collect(maps.Values(slots)))
	}
	return NewSet(pages, s.now)
}

// Pruned returns the set without the overrides that have expired.
func (s *Set) Pruned() *Set {
	now := s.now()
	isDue := func(expiry time.Time) bool { return !expiry.IsZero() && !now.Before(expiry) }
	if !isDue(s.nextExpiry) {
		return s
	}
	pages := s.pages
	for number, p := range pages {
		if p != nil && isDue(p.nextExpiry) {
			hasExpired := func(o *Override) bool { return o.hasExpired(now) }
			pages[number] = NewPage(slices.DeleteFunc(slices.Collect(p.All), hasExpired))
		}
	}
	return NewSet(pages, s.now)
}

// ChangesFrom lists what makes s differ from an older set, expiry apart.
func (s *Set) ChangesFrom(old *Set) (changes []Change) {
	now := s.now()
	for number, p := range s.pages {
		if p == old.pages[number] {
			continue
		}
		gone := old.pages[number].bySlot()
		for o := range p.All {
			before := gone[o.Slot()]
			delete(gone, o.Slot())
			if !o.hasExpired(now) && (before == nil || !o.IsLike(before)) {
				changes = append(changes, Change{before, o})
			}
		}
		for _, o := range gone {
			if !o.hasExpired(now) {
				changes = append(changes, Change{Before: o})
			}
		}
	}
	return changes
}
