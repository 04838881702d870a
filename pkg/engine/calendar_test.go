package engine_test

import (
	"fmt"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

func quota(t *testing.T, period engine.Period, zone string) engine.Limit {
	location, err := time.LoadLocation(zone)
	testenv.Must(t, err)
	return engine.Limit{Algorithm: engine.FixedWindow, Period: period, Location: location}
}

func TestWindowEnd(t *testing.T) {
	for _, c := range []struct {
		why, zone string
		period    engine.Period
		at, want  string
	}{
		{"weeks start on Monday", "UTC", engine.Week, "2026-01-04T23:59:59Z", "2026-01-05T00:00:00Z"},
		{"a boundary is in the new period", "UTC", engine.Week, "2026-01-05T00:00:00Z", "2026-01-12T00:00:00Z"},
		{"leap day", "UTC", engine.Day, "2028-02-28T10:00:00Z", "2028-02-29T00:00:00Z"},
		{"half-hour zone", "Asia/Kolkata", engine.Hour, "2026-01-01T12:00:00Z", "2026-01-01T12:30:00Z"},
		{
			"repeated hour, first time",
			"Europe/Paris",
			engine.Hour,
			"2026-10-25T02:30:00+02:00",
			"2026-10-25T02:00:00+01:00",
		},
		{
			"repeated hour, second time",
			"Europe/Paris",
			engine.Hour,
			"2026-10-25T02:30:00+01:00",
			"2026-10-25T03:00:00+01:00",
		},
		{"skipped midnight", "America/Santiago", engine.Day, "2026-09-05T12:00:00-04:00", "2026-09-06T01:00:00-03:00"},
		{"repeated midnight", "America/Havana", engine.Day, "2026-10-31T12:00:00-04:00", "2026-11-01T00:00:00-04:00"},
		{"skipped day", "Pacific/Apia", engine.Day, "2011-12-29T12:00:00-10:00", "2011-12-31T00:00:00+14:00"},
		{
			"last day of a leap year",
			"America/New_York",
			engine.Year,
			"2040-12-31T12:00:00Z",
			"2041-01-01T00:00:00-05:00",
		},
	} {
		at, err := time.Parse(time.RFC3339, c.at)
		testenv.Must(t, err)
		want, err := time.Parse(time.RFC3339, c.want)
		testenv.Must(t, err)
		if got := quota(t, c.period, c.zone).WindowEnd(at); !got.Equal(want) {
			t.Errorf("%s: got %v, want %v", c.why, got.UTC(), want.UTC())
		}
	}
}

// A period must end exactly when the wall clock first shows another.
func TestWindowEndFollowsTheWallClock(t *testing.T) {
	labels := map[engine.Period]func(time.Time) string{
		engine.Day:   func(t time.Time) string { return t.Format(time.DateOnly) },
		engine.Week:  func(t time.Time) string { return fmt.Sprint(t.ISOWeek()) },
		engine.Month: func(t time.Time) string { return t.Format("2006-01") },
		engine.Year:  func(t time.Time) string { return t.Format("2006") },
	}
	for _, zone := range []string{
		"Europe/Paris", "America/Santiago", "America/Havana", "Australia/Lord_Howe", "Africa/Cairo",
	} {
		for period, label := range labels {
			l := quota(t, period, zone)
			for at := time.Date(2027, 6, 1, 0, 0, 0, 0, l.Location); at.Year() < 2030; at = at.Add(7 * time.Hour) {
				end := l.WindowEnd(at).In(l.Location)
				if label(end) == label(at) || label(end.Add(-time.Microsecond)) != label(at) {
					t.Fatalf("the %v of %v ends at %v", period, at, end)
				}
			}
		}
	}
}
