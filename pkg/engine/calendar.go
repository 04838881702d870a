package engine

import "time"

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
		now, window := t.UnixMicro(), l.Window.Microseconds()
		return time.UnixMicro(now - now%window + window)
	}
	if l.Location == nil {
		return l.Period.end(t.UTC())
	}
	return l.Period.end(t.In(l.Location))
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
		month, date = month+1, 1
	default:
		year, month, date = year+1, time.January, 1
	}
	return time.Date(year, month, date, hour, 0, 0, 0, time.UTC)
}
