package descriptors

import (
	"cmp"
	"errors"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
)

const day = 24 * time.Hour

// A unit is a length of time that has a name.
type unit struct {
	length time.Duration
	period engine.Period
}

var units = func() map[string]unit {
	byName := map[string]unit{}
	for names, u := range map[string]unit{
		"ms millisecond milliseconds": {length: time.Millisecond},
		"s sec secs second seconds":   {length: time.Second},
		"m min mins minute minutes":   {length: time.Minute},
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
	rateForm = regexp.MustCompile(`(?i)^(.+?) ?(?:requests?|reqs?|r)? ?(?:/|per) ?(.+)$`)
	// A decimal point needs a suffix: 1.000 is one to some people and a thousand to others.
	countForm  = regexp.MustCompile(`(?i)^(?:(\d+|\d{1,3}(?:[,_ ]\d{3})+)|(\d+(?:\.\d+)?) ?([km]))$`)
	periodForm = regexp.MustCompile(`(?i)^(\d{0,9}) ?([a-z]+)$`)

	errRate   = errors.New("COUNT/PERIOD, such as 100/minute or 30/10s")
	errCount  = errors.New("a whole count of at most 2^53, such as 100, 10,000 or 1k")
	errPeriod = errors.New("a period such as second, minute, hour, day, week, month, year, 10s or 5m, of at most two years")
)

// parseRate reads COUNT/PERIOD. The unit has a calendar period only if PERIOD
// is exactly one. An error completes the sentence "expected ...".
func parseRate(text string) (count int64, period unit, err error) {
	parts := rateForm.FindStringSubmatch(singleSpaced(text))
	if parts == nil {
		return 0, unit{}, errRate
	}
	count, ok := parseCount(parts[1])
	if !ok {
		return 0, unit{}, errCount
	}
	period, err = parsePeriod(parts[2])
	return count, period, err
}

func singleSpaced(text string) string { return strings.Join(strings.Fields(text), " ") }

func parseCount(text string) (int64, bool) {
	if count, err := strconv.ParseUint(text, 10, 53); err == nil {
		return int64(count), true
	}
	parts := countForm.FindStringSubmatch(singleSpaced(text))
	if parts == nil || len(text) > 32 {
		return 0, false
	}
	digits := strings.NewReplacer(",", "", "_", "", " ", "").Replace(parts[1] + parts[2])
	count, _ := new(big.Rat).SetString(digits + map[string]string{"k": "e3", "m": "e6"}[strings.ToLower(parts[3])])
	if !count.IsInt() || count.Cmp(big.NewRat(engine.MaxCount, 1)) > 0 {
		return 0, false
	}
	return count.Num().Int64(), true
}

func parsePeriod(text string) (unit, error) {
	text = singleSpaced(text)
	parts := periodForm.FindStringSubmatch(text)
	if parts == nil {
		length, err := time.ParseDuration(text) // 1h30m, 1.5s
		if err != nil || length < engine.MinWindow || length > engine.MaxWindow {
			return unit{}, errPeriod
		}
		return unit{length: length.Truncate(time.Microsecond)}, nil
	}
	if parts[2] == "M" {
		return unit{}, errors.New("minute or month in full, since M could be either")
	}
	u, known := units[strings.ToLower(parts[2])]
	times, _ := strconv.ParseInt(cmp.Or(parts[1], "1"), 10, 64) // It is a few digits.
	switch {
	case known && times == 1:
		return u, nil
	case !known || times == 0 || times > int64(engine.MaxWindow/u.length):
		return unit{}, errPeriod
	}
	return unit{length: time.Duration(times) * u.length}, nil
}
