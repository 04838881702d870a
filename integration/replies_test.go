package integration

import (
	"fmt"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestOwnRepliesThroughBothGateways(t *testing.T) {
	testenv.AvoidMidnight()
	policy := tempFile(t, `
domain: api
headers: [kong]
reply: {status: 503, body: "<p>${rule}: ${limit} a day</p>"}
rules:
  - {name: page & more, match: {path: /page}, limits: {quota: 1/day}}
  - {name: api, match: {path: /api}, limits: {quota: 1/day}, reply: problem}
  - {name: silent, match: {path: /silent}, limits: {quota: 1/day}, reply: {body: ""}}`)
	expect := func(t *testing.T, url string) {
		denial := func(path string) string {
			testenv.Equal(t, "left", expectAllowed(t, 1, 1, "GET "+url+path).Get("X-RateLimit-Remaining-Day"), "0")
			r := send(t, "GET "+url+path)
			return fmt.Sprint(r.status, " ", r.Get("X-RateLimit-Limit-Day"), r.Values("Content-Type"), r.body)
		}
		testenv.Equal(t, "page", denial("/page"), "503 1[text/html; charset=utf-8]<p>page &amp; more: 1 a day</p>")
		testenv.Contains(t, denial("/api"), `503 1[application/problem+json]{"type":"about:blank",`, `"status":503`)
		testenv.Equal(t, "silent", denial("/silent"), "503 1[]")
	}
	t.Run("Envoy", func(t *testing.T) { expect(t, startGenerated(t, policy, startServer(t, "--config", policy))) })
	onEveryKong(t, func(t *testing.T, g gateway) {
		g.configure(entries{"": {"policy_file": policy}})
		expect(t, g.url)
	})
}
