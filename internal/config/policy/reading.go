package policy

import (
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// A request is limited under every reading of its path, so that no spelling
// escapes a rule or gains an exemption, whichever upstream serves it.

// planOtherReadings adds to the plan for the first reading. It reports whether
// all of the others are exempt.
func (pl *planner) planOtherReadings(readings []string, climbs bool) (exempt bool) {
	firstPath := pl.Path
	firstTier := pl.Tier
	exempt = true
	for _, path := range readings {
		// A name such as group%2Fproject is honest, and must not be counted as the
		// group too. Climbing, or padding with slashes, only disguises a name.
		honest := !climbs && strings.Count(path, "/") != strings.Count(firstPath, "/")
		planned := len(pl.uses)
		pl.SetPath(path)
		exempt = pl.planReading(honest) && exempt
		pl.mergeUses(planned)
	}
	pl.SetPath(firstPath)
	pl.Tier = firstTier
	return exempt
}

// keepCounter takes the counter that the rule had under an earlier reading, if any.
func (m *metRule) keepCounter(earlier []metRule) {
	if at := slices.IndexFunc(earlier, func(e metRule) bool { return e.rule == m.rule && e.putsLimits() }); at >= 0 {
		m.counter = earlier[at].counter
	}
}

// mergeUses folds each use from index first on into an earlier one of the same
// counter, if there is one, so that no counter is charged twice.
func (pl *planner) mergeUses(first int) {
	kept := pl.uses[:first]
	for _, later := range pl.uses[first:] {
		if at := slices.IndexFunc(kept[:first], later.isSameAs); at >= 0 {
			kept[at] = stricter(kept[at], later)
		} else {
			kept = append(kept, later)
		}
	}
	pl.uses = kept
}

func (u use) isSameAs(other use) bool {
	return u.rule == other.rule && (u.role == rules.Report) == (other.role == rules.Report) && u.Key() == other.Key()
}

// stricter combines two readings' uses. Their limits differ if their tiers do.
func stricter(a, b use) use {
	if a.role == rules.Overage && b.role != rules.Overage || a.role == b.role && b.Limit.Count < a.Limit.Count {
		a, b = b, a
	}
	a.Cost = max(a.Cost, b.Cost)
	return a
}
