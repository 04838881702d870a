package descriptors

import (
	"fmt"
	"testing"
)

// rates maps each spelling to its meaning, or to "" if it must be refused.
var rates = map[string]string{
	"100/minute": "100/1m0s", "100/min": "100/1m0s", "100/m": "100/1m0s", "100 per Minute": "100/1m0s",
	" 100\u00a0/ MINUTES ": "100/1m0s", "100 requests per minute": "100/1m0s", "10r/s": "10/1s",
	"10,000/day": "10000/24h0m0s", "10_000/d": "10000/24h0m0s", "1k/hour": "1000/1h0m0s", "1.5K/h": "1500/1h0m0s",
	"2M/month": "2000000/720h0m0s", "30/10s": "30/10s", "100/5m": "100/5m0s", "100/5 minutes": "100/5m0s",
	"5/1h30m":            "5/1h30m0s",
	"1/500ms":            "1/500ms",
	"0/minute":           "0/1m0s",
	"010/s":              "10/1s",
	"9007199254740992/y": "9007199254740992/8760h0m0s",

	"":                   "",
	"100":                "",
	"/minute":            "",
	"100/":               "",
	"-1/s":               "",
	"1.5/s":              "",
	"1.000/day":          "",
	"1,00/day":           "",
	"1.0001k/s":          "",
	"100/M":              "",
	"100/0s":             "",
	"100/-5s":            "",
	"100/60":             "",
	"1/3y":               "",
	"1/999999999d":       "",
	"1/1us":              "",
	"9007199254740993/s": "",
}

func TestParseRate(t *testing.T) {
	for text, want := range rates {
		got := ""
		if config, err := parse(ruleHead + "limits: ['" + text + "']"); err == nil {
			limit := config.Domain("api").Rules[0].Limits[""][0]
			got = fmt.Sprint(limit.Count, "/", limit.Window)
		}
		if got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}
