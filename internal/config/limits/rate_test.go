package limits

import (
	"testing"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
)

func FuzzParseRate(f *testing.F) {
	for _, text := range []string{"100 requests per minute", "10,000/day", "1.5K/h", "5/1h30m", "1/999999999d"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		count, period, err := ParseRate(text)
		if err != nil {
			return
		}
		if err := (engine.Limit{Count: count, Window: period.Length}).Validate(); err != nil ||
			period.Length%time.Microsecond != 0 {
			t.Fatalf("%q gave %d per %v: %v", text, count, period.Length, err)
		}
	})
}
