package tree

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/limits"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

var unitNames = []string{"second", "minute", "hour", "day", "week", "month", "year"}

func (l *loader) loadRateLimit(r *rule, n *yaml.Node) {
	mark := l.Mark()
	f := l.fields(yamlfile.RejoinThousands(n), "rate_limit", rateLimitKeys)
	details := rules.DetailsOf(&r.Rule)
	details.ID = r.Name
	lease := limits.Lease(l.Source, f, l.lease)
	r.LimitName = l.OptionalText(f.Get("name"), "name")
	r.unlimited = l.Boolean(f.Get("unlimited"), "unlimited")
	l.loadReplaces(r, f.Get("replaces"))
	if r.unlimited {
		if unit := unitOf(f); unit != nil && slices.Contains(unitNames, strings.ToLower(unit.Value)) {
			l.Errorf(unit, "unit is %s, but the limit is unlimited; expected only one of the two",
				yamlfile.Describe(unit))
		}
		r.Limits = map[string][]engine.Limit{"": {}}
		r.check = l.override.check // An override may give it a limit.
		r.check.Lease = lease
		return
	}

	limit := engine.Limit{Algorithm: usualAlgorithm, Window: l.loadWindow(f)}
	if count := f.Get("requests_per_unit"); count != nil {
		limit.Count = l.loadCount(count)
	} else {
		l.Warnf(n, "rate_limit has no requests_per_unit, so it denies every request")
	}
	limit = l.tuning.Apply(limit)
	limit = limits.LoadTuning(l.Source, f).Apply(limit)
	switch err := limit.Validate(); {
	case !mark.Clean():
	case limit.Window == 0:
		l.Errorf(n, "rate_limit has no unit; expected one of %s", strings.Join(unitNames, ", "))
	case err != nil:
		l.Errorf(n, "%v", err)
	}
	if f.Get("window") == nil && l.window == 0 {
		limit = l.onCalendar(limit)
	}
	r.check = l.checkOf(limit)
	r.check.Lease = lease
	details.Lease = rules.LeaseOf(&r.check)
	if lease > 0 && details.Lease == 0 && mark.Clean() && f.Get("lease") != nil {
		l.Warnf(f.Get("lease"), limits.IdleLease)
	}
	r.Limits = map[string][]engine.Limit{"": {limit}}
}

// unitOf returns nil if the unit is absent, empty or the protocol's UNKNOWN.
func unitOf(f yamlfile.Fields) *yaml.Node {
	unit := f.Get("unit")
	if unit != nil && unit.Kind == yaml.ScalarNode && (unit.Value == "" || strings.EqualFold(unit.Value, "unknown")) {
		return nil
	}
	return unit
}

// loadWindow returns the limit's own window, else its file's, else its unit, else zero.
func (l *loader) loadWindow(f yamlfile.Fields) time.Duration {
	unit, _ := limits.ParsePeriod(yamlfile.Choose(l.Source, unitOf(f), "unit", "", unitNames...))
	if window := f.Get("window"); window != nil {
		return limits.Duration(l.Source, window, "window")
	}
	return cmp.Or(l.window, unit.Length)
}

func (l *loader) loadCount(n *yaml.Node) int64 {
	var count uint32
	if n.ShortTag() == "!!int" && n.Decode(&count) == nil {
		return int64(count) // YAML's own spellings, such as 0x10.
	}
	return l.Number(n, "requests_per_unit", 0, math.MaxUint32)
}

func (l *loader) loadReplaces(r *rule, list *yaml.Node) {
	for item := range l.Each(l.List(list, "replaces")) {
		mark := l.Mark()
		f := l.fields(item, "an entry of replaces", []string{"name"})
		name := l.OptionalText(f.Get("name"), "name")
		if mark.Clean() && (name == "" || name == r.LimitName) {
			l.Errorf(item, "replaces names %q; expected the name of another limit", name)
		}
		r.replaces = append(r.replaces, name)
	}
}

func (l *loader) checkOf(limit engine.Limit) engine.Check {
	check := engine.Check{Name: rules.Escape(l.domain.Name), Limit: limit, OnFailure: l.onFailure, Lease: l.lease}
	countDenied := limit.Algorithm == usualAlgorithm && !l.opts.SpareDenied
	if l.countDenied != nil {
		countDenied = *l.countDenied
	}
	if countDenied {
		check.Charge = engine.ChargeAlways
	}
	return check
}
