package limits

import (
	"cmp"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

const day = 24 * time.Hour

// A Unit is a length of time that has a name.
type Unit struct {
	Length time.Duration
	// Period is set if the unit is one of the calendar.
	Period engine.Period
}

var units = func() map[string]Unit {
	byName := map[string]Unit{}
	for names, u := range map[string]Unit{
		"ms millisecond milliseconds": {Length: time.Millisecond},
		"s sec secs second seconds":   {Length: time.Second},
		"m min mins minute minutes":   {Length: time.Minute},
		"h hr hrs hour hours":         {time.Hour, engine.Hour},
		"d day days":                  {day, engine.Day},
		"w wk week weeks":             {7 * day, engine.Week},
		"mo month months":             {30 * day, engine.Month},
		"y yr year years":             {365 * day, engine.Year},
	} {
		for name := range strings.FieldsSeq(names) {
			byName[name] = u
		}
	}
	return byName
}()

var (
	rateForm   = regexp.MustCompile(`(?i)^(.+?) ?(?:requests?|reqs?|r)? ?(?:/|per) ?(.+)$`)
	periodForm = regexp.MustCompile(`(?i)^(\d{0,9}) ?([a-z]+)$`)

	errRate   = errors.New("COUNT/PERIOD, such as 100/minute or 30/10s")
	errCount  = errors.New("a whole count of at most 2^53, such as 100, 10,000 or 1k")
	errPeriod = errors.New("a period such as second, minute, hour, day, week, month, year, 10s or 5m, " +
		"of at most two years")
)

// ParseRate reads COUNT/PERIOD. The unit has a calendar period only if PERIOD
// is exactly one. An error completes the sentence "expected ...".
func ParseRate(text string) (count int64, period Unit, err error) {
	parts := rateForm.FindStringSubmatch(yamlfile.SingleSpaced(text))
	if parts == nil {
		return 0, Unit{}, errRate
	}
	count, ok := yamlfile.ParseCount(parts[1])
	if !ok {
		return 0, Unit{}, errCount
	}
	period, err = ParsePeriod(parts[2])
	return count, period, err
}

// ParsePeriod reads a length of time, such as minute, 10s or 1h30m.
func ParsePeriod(text string) (Unit, error) {
	text = yamlfile.SingleSpaced(text)
	parts := periodForm.FindStringSubmatch(text)
	if parts == nil {
		length, err := time.ParseDuration(text) // 1h30m, 1.5s
		if err != nil || length < engine.MinWindow || length > engine.MaxWindow {
			return Unit{}, errPeriod
		}
		return Unit{Length: length.Truncate(time.Microsecond)}, nil
	}
	if parts[2] == "M" {
		return Unit{}, errors.New("minute or month in full, since M could be either")
	}
	u, known := units[strings.ToLower(parts[2])]
	times, _ := strconv.ParseInt(cmp.Or(parts[1], "1"), 10, 64) // It is a few digits.
	switch {
	case known && times == 1:
		return u, nil
	case !known || times == 0 || times > int64(engine.MaxWindow/u.Length):
		return Unit{}, errPeriod
	}
	return Unit{Length: time.Duration(times) * u.Length}, nil
}
