package engine

import (
	"cmp"
	"fmt"
	"time"
)

// A Period is a unit of the calendar.
type Period uint8

// The numbers are part of the stored format. Weeks start on Monday.
const (
	NoPeriod Period = iota
	Hour
	Day
	Week
	Month
	Year
)

const day = 24 * time.Hour

var (
	periodNames   = [...]string{"none", "hour", "day", "week", "month", "year"}
	periodLengths = [...]time.Duration{0, time.Hour, day, 7 * day, 30 * day, 365 * day}
)

// String returns the period's name in configuration files.
func (p Period) String() string { return enumName(periodNames[:], uint8(p)) }

// WindowEnd returns the end of the fixed window that holds t. The limit must
// be valid.
func (l Limit) WindowEnd(t time.Time) time.Time {
	if l.Period == NoPeriod {
		now := t.UnixMicro()
		window := l.Window.Microseconds()
		return time.UnixMicro(now - now%window + window)
	}
	if l.Location == nil {
		return l.Period.end(t.UTC())
	}
	return l.Period.end(t.In(l.Location))
}

// PeriodName names the calendar period that holds t: 2026, 2026-11, 2026-W45, 2026-11-05
// or 2026-11-05T13. An hour is named by when it starts in UTC, since clocks repeat some.
func (l Limit) PeriodName(t time.Time) string {
	local := t.In(cmp.Or(l.Location, time.UTC))
	switch l.Period {
	case Hour:
		return l.WindowEnd(t).Add(-time.Hour).UTC().Format("2006-01-02T15")
	case Day:
		return local.Format(time.DateOnly)
	case Week:
		year, week := local.ISOWeek()
		return fmt.Sprintf("%04d-W%02d", year, week)
	case Month:
		return local.Format("2006-01")
	}
	return local.Format("2006")
}

// end returns the first instant at which the clocks of t's location show a
// later period. It walks the zone's offsets itself because time.Date may pick
// either side of a midnight that daylight saving skips or repeats.
func (p Period) end(t time.Time) time.Time {
	next := p.nextOnWall(t)
	for {
		_, offset := t.Zone()
		end := next.Add(-time.Duration(offset) * time.Second)
		if !end.After(t) {
			return t // The clocks jumped over the boundary.
		}
		// ZoneBounds can give an end in the past on the last day of a leap year.
		_, change := t.ZoneBounds()
		if !change.After(t) || end.Before(change) {
			return end
		}
		if p == Hour {
			return change // An hour that the clocks repeat counts as two.
		}
		t = change
	}
}

// nextOnWall returns the wall-clock start of the period after t's, as if in UTC.
func (p Period) nextOnWall(t time.Time) time.Time {
	year, month, date := t.Date()
	hour := 0
	switch p {
	case Hour:
		hour = t.Hour() + 1
	case Day:
		date++
	case Week:
		date += 7 - (int(t.Weekday())+6)%7
	case Month:
		month++
		date = 1
	default:
		year++
		month = time.January
		date = 1
	}
	return time.Date(year, month, date, hour, 0, 0, 0, time.UTC)
}

const (
	// zoneSpread is the most by which two time zones differ.
	zoneSpread = 26 * time.Hour
	// dateLine is the offset at which a day is taken to begin first. It lies
	// between the zones in use, so that daylight saving never crosses it.
	dateLine = 13*time.Hour + 52*time.Minute
)

// isSame reports whether two ends, in Unix microseconds, are those of one period
// as two time zones see it. The zone of a stored end is not known, so hours are
// told apart by the UTC hour that they end in, and days by their date at dateLine.
func (p Period) isSame(earlier, later int64) bool {
	switch p {
	case NoPeriod:
		return false
	case Hour:
		hour := time.Hour.Microseconds()
		return (earlier+hour-1)/hour == (later+hour-1)/hour
	case Day:
		offset := dateLine.Microseconds()
		return (earlier+offset)/day.Microseconds() == (later+offset)/day.Microseconds()
	}
	return later-earlier <= zoneSpread.Microseconds()
}

// longestWindow returns the most time that can be left of a fixed window in any
// time zone, with a margin for a clock that is set back only a little.
func (l Limit) longestWindow() time.Duration {
	longest := l.Length() + min(l.Length()/10, time.Minute)
	switch l.Period {
	case Day, Week:
		return longest + time.Hour
	case Month, Year:
		return longest + day + time.Hour
	}
	return longest
}
