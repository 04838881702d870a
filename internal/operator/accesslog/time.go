package accesslog

import (
	"strconv"
	"strings"
	"time"
)

// A time with no zone is taken as UTC.
var timeLayouts = []string{
	time.RFC3339Nano, "02/Jan/2006:15:04:05 -0700", "2006-01-02T15:04:05Z0700",
	"2006-01-02 15:04:05Z07:00", "2006-01-02 15:04:05 -0700", "2006-01-02T15:04:05", time.DateTime,
	"02/Jan/2006:15:04:05",
}

// parseTime returns the zero time if text is not a time from 1973 to 2096.
func (p *parser) parseTime(text string) time.Time {
	if text != p.timeText {
		p.timeText = text
		p.time = parseTime(text)
	}
	return p.time
}

func parseTime(text string) time.Time {
	const earliest, latest = 1e8, 4e9 // Unix seconds
	if !strings.Contains(text, ":") {
		// Unix time, in whichever unit puts it in range.
		number, _ := strconv.ParseFloat(text, 64)
		for _, perSecond := range []float64{1, 1e3, 1e6, 1e9} {
			if seconds := number / perSecond; earliest <= seconds && seconds < latest {
				return time.UnixMicro(int64(number*(1e6/perSecond) + 0.5))
			}
		}
		return time.Time{}
	}
	for _, layout := range timeLayouts {
		if t, err := time.Parse(layout, text); err == nil && earliest <= t.Unix() && t.Unix() < latest {
			return t
		}
	}
	return time.Time{}
}
