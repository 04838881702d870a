package policy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/rules"
)

// A request is limited under every reading of its path and its query, so that no
// spelling escapes a rule or gains an exemption, whichever upstream serves it.

// maxReadings bounds those of the path times those of the query.
const maxReadings = 256

var errManyReadings = fmt.Errorf("%w, or a target that can be read in too many ways", rules.ErrValueTooLong)

// readings are the ways to take a request, besides the first. Nearly every request has none.
type readings struct {
	paths  []string
	climbs bool
	// queries include the first, if the policy reads any.
	queries []match.Query
}

func (r readings) count() int { return (1+len(r.paths))*max(1, len(r.queries)) - 1 }

// otherReadings leaves the request at its first.
func (pl *planner) otherReadings() (others readings, err error) {
	others.paths, others.climbs, err = pl.OtherReadings()
	if err != nil || len(pl.parameters) == 0 {
		return others, err
	}
	if others.queries, err = pl.Queries(pl.parameters); err != nil {
		return others, err
	}
	if others.count() >= maxReadings {
		return others, errManyReadings
	}
	pl.SetQuery(others.queries[0])
	return others, nil
}

// planOtherReadings adds to the plan for the first reading. It reports whether
// all of the others are exempt.
func (pl *planner) planOtherReadings(others readings) (exempt bool) {
	firstPath := pl.Path
	firstTier := pl.Tier
	exempt = true
	plan := func(path string) {
		// A name such as group%2Fproject is honest, and must not be counted as the
		// group too. Climbing, or padding with slashes, only disguises a name.
		honest := !others.climbs && strings.Count(path, "/") != strings.Count(firstPath, "/")
		planned := len(pl.uses)
		pl.SetPath(path)
		exempt = pl.planReading(honest) && exempt
		pl.mergeUses(planned)
	}
	for i := range max(1, len(others.queries)) {
		if i > 0 {
			pl.SetQuery(others.queries[i])
			pl.firstOfQuery = len(pl.met)
			plan(firstPath)
		}
		for _, path := range others.paths {
			plan(path)
		}
	}
	if len(others.queries) > 0 {
		pl.SetQuery(others.queries[0])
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
