package descriptors

import (
	"fmt"
	"testing"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
)

// rates maps each spelling to its meaning, or to "" if it must be refused.
var rates = map[string]string{
	"100/minute": "100/1m0s", "100/min": "100/1m0s", "100/m": "100/1m0s", "100 per Minute": "100/1m0s",
	" 100\u00a0/ MINUTES ": "100/1m0s", "100 requests per minute": "100/1m0s", "10r/s": "10/1s",
	"10,000/day": "10000/24h0m0s", "10_000/d": "10000/24h0m0s", "1k/hour": "1000/1h0m0s", "1.5K/h": "1500/1h0m0s",
	"2M/month": "2000000/720h0m0s", "30/10s": "30/10s", "100/5m": "100/5m0s", "100/5 minutes": "100/5m0s",
	"5/1h30m": "5/1h30m0s", "1/500ms": "1/500ms", "0/minute": "0/1m0s", "010/s": "10/1s", "9007199254740992/y": "9007199254740992/8760h0m0s",

	"": "", "100": "", "/minute": "", "100/": "", "-1/s": "", "1.5/s": "", "1.000/day": "", "1,00/day": "", "1.0001k/s": "",
	"100/M": "", "100/0s": "", "100/-5s": "", "100/60": "", "1/3y": "", "1/999999999d": "", "1/1us": "", "9007199254740993/s": "",
}

func TestParseRate(t *testing.T) {
	for text, want := range rates {
		got := ""
		if count, period, err := parseRate(text); err == nil {
			got = fmt.Sprint(count, "/", period.length)
		}
		if got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

func FuzzParseRate(f *testing.F) {
	for text := range rates {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		count, period, err := parseRate(text)
		if err != nil {
			return
		}
		if err := (engine.Limit{Count: count, Window: period.length}).Validate(); err != nil || period.length%time.Microsecond != 0 {
			t.Fatalf("%q gave %d per %v: %v", text, count, period.length, err)
		}
	})
}
