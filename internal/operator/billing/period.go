package billing

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/pkg/engine"
)

// The periods that are named by where they stand.
const (
	current  = "current"
	previous = "previous"
)

func isRelative(period string) bool { return period == "" || period == current || period == previous }

type period struct {
	name string
	kind engine.Period
	// isReported means that the rule now has a reported quota of its kind.
	isReported bool
	hasEnded   bool
}

// longest returns the first of the quotas with the longest period.
func longest(quotas []engine.Limit) engine.Limit {
	return slices.MaxFunc(quotas, func(a, b engine.Limit) int { return cmp.Compare(a.Period, b.Period) })
}

// choosePeriod refuses one that can have no totals, so that it is not billed as zero.
func choosePeriod(name string, reported []engine.Limit, now time.Time) (period, error) {
	switch name {
	case "", current:
		name = longest(reported).PeriodName(now)
	case previous:
		quota := longest(reported)
		name = quota.PeriodName(startOf(quota, now).Add(-time.Second))
	}
	kind, within, ok := parsePeriod(name)
	if !ok {
		return period{}, fmt.Errorf("the period is %q; expected %s, or one such as 2026, 2026-11, 2026-W45, "+
			"2026-11-05 or 2026-11-05T13", display.Clip(name), previous)
	}
	p := period{name: engine.Limit{Period: kind}.PeriodName(within), kind: kind, hasEnded: true}
	quotas := slices.DeleteFunc(slices.Clone(reported), func(l engine.Limit) bool { return l.Period != kind })
	if p.isReported = len(quotas) > 0; !p.isReported {
		quotas = []engine.Limit{{Period: kind}}
	}
	hasBegun, isKept := false, false
	for _, quota := range quotas {
		// Names of one kind sort by time.
		hasBegun = hasBegun || p.name <= quota.PeriodName(now)
		isKept = isKept || p.name >= quota.PeriodName(now.Add(-engine.LedgerRetention))
		p.hasEnded = p.hasEnded && p.name < quota.PeriodName(now)
	}
	switch {
	case !hasBegun:
		return period{}, fmt.Errorf("the period %s has not begun", p.name)
	case !isKept:
		return period{}, fmt.Errorf("the period %s ended over 62 days ago, so its totals are no longer kept", p.name)
	}
	return p, nil
}

// startOf returns when the quota's period that holds t began.
func startOf(quota engine.Limit, t time.Time) time.Time {
	start := t.Add(-2 * quota.Length())
	for end := quota.WindowEnd(start); !end.After(t); end = quota.WindowEnd(end) {
		start = end
	}
	return start
}

// parsePeriod returns a time within the period, in UTC.
func parsePeriod(name string) (kind engine.Period, within time.Time, ok bool) {
	name = strings.ToUpper(name)
	var year, week int
	if _, err := fmt.Sscanf(name, "%4d-W%2d", &year, &week); err == nil {
		within = time.Date(year, time.January, 4+7*(week-1), 0, 0, 0, 0, time.UTC) // The 4th is in week 1.
		return engine.Week, within, engine.Limit{Period: engine.Week}.PeriodName(within) == name
	}
	for kind, layout := range map[engine.Period]string{
		engine.Hour: "2006-01-02T15", engine.Day: time.DateOnly, engine.Month: "2006-01", engine.Year: "2006",
	} {
		if within, err := time.Parse(layout, name); err == nil && within.Year() >= 2000 {
			return kind, within, true
		}
	}
	return engine.NoPeriod, time.Time{}, false
}
