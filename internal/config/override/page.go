package override

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
)

// PageCount is how many pages a Set has. It and the hash are part of the stored format.
const PageCount = 256

// keyRoom holds nearly any key without an allocation.
const keyRoom = 128

// startKey begins a client's key, which its value ends.
func startKey(b []byte, domain, attribute string) []byte {
	b = append(append(b, domain...), 0)
	return append(append(b, attribute...), 0)
}

func hashOf(domain string, c Client) uint64 {
	return xxhash.Sum64(append(startKey(make([]byte, 0, keyRoom), domain, c.Attribute), c.Value...))
}

// PageOf returns the number of the page that holds a client's overrides.
func PageOf(domain string, c Client) int { return int(hashOf(domain, c) % PageCount) }

// A Page is an immutable part of a Set, small enough to copy for each change. Nil is an
// empty one. Its bulk has no pointers, so the collector does not slow requests by reading it.
type Page struct {
	// entries are in the order of their hashes, and starts says where each first byte of a hash
	// does. That misses the processor's cache a few times less than a map would.
	entries []entry
	starts  [256 + 1]int32
	// text has each entry's value and reason, and shared the rest of it.
	text   string
	shared []shared

	uses map[use]int
	// nextExpiry is zero if nothing expires.
	nextExpiry time.Time
}

type entry struct {
	hash uint64
	// These are Unix microseconds. Zero is the zero time.
	setAt, expires     int64
	value, reason, end int32
	shared             int32
}

type shared struct {
	domain, attribute string
	effect            *Effect
}

// A use is what overrides have in common that a Set sums up.
type use struct {
	domain   string
	selector selector
	need     Need
}

// A Need is what an override relies on a configuration for.
type Need struct {
	Tier, Rule string
	IsQuota    bool
}

// Need returns what e relies on.
func (e *Effect) Need() Need { return Need{Tier: e.Tier, Rule: e.Rule, IsQuota: e.Kind == Quota} }

// NewPage takes overrides that have one page number, and a slot each. It reorders the slice.
func NewPage(overrides []*Override) *Page {
	if len(overrides) == 0 {
		return nil
	}
	hashes := make(map[*Override]uint64, len(overrides))
	for _, o := range overrides {
		hashes[o] = hashOf(o.Domain, o.Client)
	}
	slices.SortFunc(overrides, func(a, b *Override) int {
		if hashes[a] != hashes[b] {
			return cmp.Compare(hashes[a], hashes[b])
		}
		return Compare(a, b)
	})
	p := &Page{entries: make([]entry, len(overrides)), uses: map[use]int{}}
	var text []byte
	numbers := map[shared]int32{}
	for i, o := range overrides {
		s := shared{o.Domain, o.Client.Attribute, o.Effect}
		if _, isKnown := numbers[s]; !isKnown {
			numbers[s] = int32(len(p.shared))
			p.shared = append(p.shared, shared{strings.Clone(s.domain), strings.Clone(s.attribute), s.effect})
		}
		e := entry{hash: hashes[o], setAt: microsOf(o.SetAt), expires: microsOf(o.Expires), shared: numbers[s]}
		e.value = int32(len(text))
		text = append(text, o.Client.Value...)
		e.reason = int32(len(text))
		text = append(text, o.Reason...)
		e.end = int32(len(text))
		p.entries[i] = e
		p.starts[firstByte(e.hash)+1]++
	}
	for i := 1; i < len(p.starts); i++ {
		p.starts[i] += p.starts[i-1]
	}
	p.text = string(text)
	for o := range p.All {
		p.uses[use{o.Domain, o.Client.selector(), o.Need()}]++
		p.nextExpiry = sooner(p.nextExpiry, o.Expires)
	}
	return p
}

func microsOf(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMicro()
}

func timeOf(micros int64) time.Time {
	if micros == 0 {
		return time.Time{}
	}
	return time.UnixMicro(micros).UTC()
}

func (p *Page) override(e entry) *Override {
	s := p.shared[e.shared]
	return &Override{
		Domain:  s.domain,
		Client:  Client{Attribute: s.attribute, Value: p.text[e.value:e.reason]},
		Effect:  s.effect,
		Reason:  p.text[e.reason:e.end],
		SetAt:   timeOf(e.setAt),
		Expires: timeOf(e.expires),
	}
}

// sooner takes zero for never.
func sooner(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// All yields the page's overrides, always in the same order.
func (p *Page) All(yield func(*Override) bool) {
	if p == nil {
		return
	}
	for _, e := range p.entries {
		if !yield(p.override(e)) {
			return
		}
	}
}

func firstByte(hash uint64) uint64 { return hash >> 56 }

// near returns a few entries, among which are any that have a hash.
func (p *Page) near(hash uint64) []entry {
	if p == nil {
		return nil
	}
	return p.entries[p.starts[firstByte(hash)]:p.starts[firstByte(hash)+1]]
}

func (p *Page) bySlot() map[Slot]*Override {
	slots := map[Slot]*Override{}
	for o := range p.All {
		slots[o.Slot()] = o
	}
	return slots
}
