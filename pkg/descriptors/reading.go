package descriptors

import (
	"slices"
	"strings"

	"github.com/weir-limiter/weir/pkg/engine"
)

// Upstreams disagree on three things in a path: whether %2F is a slash, whether
// ".." climbs, and whether "#" ends it. Each set of answers is a reading. A
// request is limited under all of its readings, so that no spelling escapes a
// rule or gains an exemption, whichever upstream serves it.

// otherReadings returns the readings of a request target besides normalisePath's.
// Nearly every target has none.
func otherReadings(target string) []string {
	target, _, _ = strings.Cut(target, "?")
	if !strings.ContainsAny(target, "%#") && !strings.Contains(target, "..") {
		return nil
	}
	var readings []string
	for _, whole := range []string{target, strings.ReplaceAll(target, "#", "%23")} {
		escaped := normaliseEscapes(pathOf(whole))
		for _, text := range []string{escaped, strings.ReplaceAll(escaped, "%2F", "/")} {
			for _, reading := range []string{resolve(text), tidySlashes(text)} {
				if !slices.Contains(readings, reading) {
					readings = append(readings, reading)
				}
			}
		}
	}
	return readings[1:]
}

// tidySlashes is resolve, but for leaving ".." as a segment like any other.
func tidySlashes(path string) string {
	segments := slices.DeleteFunc(strings.Split(path, "/"), func(s string) bool { return s == "" || s == "." })
	return "/" + strings.Join(segments, "/")
}

// planOtherReadings adds to a plan for the first reading.
func (p *policy) planOtherReadings(plan *Plan, readings []string) {
	r := &plan.request
	firstPath, firstLength := r.path, len(r.segments)
	climbs := slices.ContainsFunc(readings, func(path string) bool { return strings.Contains(path+"/", "/../") })
	for _, path := range readings {
		r.setPath(path)
		// A name such as group%2Fproject is honest, and must not be counted as the
		// group too. Climbing, or padding with slashes, only disguises a name.
		honest := !climbs && len(r.segments) != firstLength
		planned := len(plan.Checks)
		plan.Exempt = p.planReading(plan, honest) && plan.Exempt
		plan.mergeChecks(planned)
	}
	r.setPath(firstPath)
	r.tier = plan.Tier
}

// mergeChecks folds each check from index first on into an earlier one for the
// same counter, if there is one, so that no counter is charged twice.
func (p *Plan) mergeChecks(first int) {
	kept := first
	for i := first; i < len(p.Checks); i++ {
		later := p.Checks[i]
		at := slices.IndexFunc(p.Checks[:first], func(c engine.Check) bool { return isSameUse(&c, &later) })
		if at >= 0 {
			p.Checks[at] = stricter(p.Checks[at], later)
			continue
		}
		p.Checks[kept] = later
		p.Matches[kept] = p.Matches[i]
		kept++
	}
	p.Checks = p.Checks[:kept]
	p.Matches = p.Matches[:kept]
}

// isSameUse reports whether two checks are on one counter, and both or neither
// record a meter's amount.
func isSameUse(a, b *engine.Check) bool {
	return a.Subject == b.Subject && a.Name == b.Name &&
		(a.Charge == engine.ChargeAlways) == (b.Charge == engine.ChargeAlways) && a.Key() == b.Key()
}

// stricter combines two readings' checks. Their limits differ if their tiers do.
func stricter(a, b engine.Check) engine.Check {
	if a.Shadow && !b.Shadow || a.Shadow == b.Shadow && b.Limit.Count < a.Limit.Count {
		a, b = b, a
	}
	a.Cost = max(a.Cost, b.Cost)
	return a
}
