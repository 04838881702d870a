package kong

import (
	"slices"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// extras stand for a binding's descriptors and reads, while overrides name
// attributes that its policy has no need of. So a site with none pays for none.
type extras struct {
	overridden []string
	// descriptors is nil if the policy reads all of those anyway.
	descriptors [][]attribute
	reads       []read
}

// extrasFor returns nil if there is nothing more to ask of Kong.
func (b *binding) extrasFor(overrides *override.Domain) *extras {
	if overrides == nil || !b.domain.IsPolicy() {
		return nil
	}
	e := b.extras.Load()
	if e == nil || !slices.Equal(e.overridden, overrides.Attributes) {
		e = b.newExtras(overrides.Attributes)
		b.extras.Store(e)
	}
	if e.descriptors == nil {
		return nil
	}
	return e
}

func (b *binding) newExtras(overridden []string) *extras {
	e := &extras{overridden: overridden, reads: slices.Clone(b.reads)}
	own := slices.Concat(b.descriptors...)
	var more []attribute
	for _, name := range overridden {
		if slices.ContainsFunc(own, func(a attribute) bool { return a.name == name }) {
			continue
		}
		g, hasSource := builtInGetter(name, b.log)
		if source, isConfigured := b.wiring.Attributes[name]; isConfigured {
			var err error
			g, err = parseGetter(source)
			hasSource = err == nil
		}
		if !hasSource {
			b.log.Warn("overrides name an attribute that is always absent; say where it comes from under attributes",
				"domain", b.domain.Name, "attribute", name)
			continue
		}
		more = append(more, attribute{name, g})
		e.reads = withReads(e.reads, g.reads)
	}
	if len(more) > 0 {
		e.descriptors = slices.Collect(slices.Chunk(slices.Concat(own, more), descriptors.MaxEntries))
	}
	return e
}
