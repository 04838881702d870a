package reply_test

import (
	"fmt"
	"testing"

	"github.com/weir-limiter/weir/internal/core/reply"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestBanIsTheReasonGiven(t *testing.T) {
	r := limitertest.New(t, `{domain: api, rules: [
		{name: login, limits: [{quota: 9/day}, {rate: 2/m, algorithm: sliding_log}], ban: {for: 1h}},
		{name: daily, limits: {quota: 2/day}, hidden: true}]}`)
	_, got := render(r.Ask(1, "user=u"))
	testenv.Equal(t, "before it", got, "RateLimit-Limit: 2\nRateLimit-Remaining: 1\nRateLimit-Reset: 60\n")
	_, got = render(r.Ask(2, "user=u"))
	testenv.Contains(t, got, "RateLimit-Limit: 9\nRateLimit-Remaining: 0\n", "Retry-After: 43200\n",
		`"code":"banned"`, `"rule":"login"`)
	testenv.Omits(t, got, "X-Quota-Warning")
}

func TestSlotsShowOnlyWhenTheyDeny(t *testing.T) {
	r := limitertest.New(t, "{domain: api, headers: [ietf, kong], rules: [{name: a, limits: {concurrent: 1}}]}")
	_, got := render(r.Ask(1, "user=u request_id=1"))
	testenv.Equal(t, "with room", got, "")
	_, got = render(r.Ask(1, "user=u request_id=2"))
	testenv.Contains(t, got, `RateLimit-Policy: "a";q=1;qu="concurrent-requests"`+"\n", "RateLimit-Reset: 1\n",
		"Retry-After: 1\n", `"code":"too_many_in_flight","message":"Too many requests in flight: 1 at a time."`)
	testenv.Omits(t, got, "Minute")
}

func TestUpstreamHeaders(t *testing.T) {
	r := limitertest.New(t, `{domain: api, upstream_headers: true, headers: [], rules: [
		{name: plan, limits: {rate: 3/m, algorithm: fixed_window}},
		{name: "a, é", limits: 1/m, shadow: true},
		{name: b, limits: 1/m, shadow: true, ban: {for: 1h}}]}`)
	for _, want := range []string{
		"[{RateLimit-Limit 3} {RateLimit-Remaining 2} {RateLimit-Reset 60}]",
		"[{RateLimit-Limit 3} {RateLimit-Remaining 1} {RateLimit-Reset 60} {Weir-Exceeded a%2C%20%C3%A9, b}]",
		"[{RateLimit-Limit 3} {RateLimit-Remaining 0} {RateLimit-Reset 60} {Weir-Exceeded a%2C%20%C3%A9, b}]",
		"[]",
	} {
		var rendered reply.Reply
		rendered.Render(r.Ask(1, "user=u"))
		testenv.Equal(t, "headers", fmt.Sprint(rendered.Upstream), want)
	}
}
