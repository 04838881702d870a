package reply_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/core/reply"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// denialOf returns the status, content type and body that a policy gives a second request.
func denialOf(t *testing.T, r *reply.Reply, policy, attributes string) string {
	r.Render(limitertest.New(t, "domain: api\n"+policy).Ask(2, attributes))
	contentType := "none"
	for _, h := range r.Headers {
		if h.Name == "Content-Type" {
			contentType = h.Value
		}
	}
	return fmt.Sprintf("%d %s %s", r.Status, contentType, r.Body)
}

func TestOwnReply(t *testing.T) {
	const rule = `name: 'a<"&', limits: {rate: 1/minute, burst: 1}`
	var reused reply.Reply
	for _, c := range []struct{ file, own, want string }{
		{
			file: `{body: "${code}|${message}|${rule}|${tier}|${limit}|${retry_after}|${reset_at}|$${rule}|$5"}`,
			want: `429 text/plain; charset=utf-8 rate_limit_exceeded|Rate limit exceeded: 1 request per minute.|` +
				`a<"&|anonymous|1|60|2026-01-01T12:01:00Z|${rule}|$5`,
		},
		{file: `{status: 503, body: "<p>${rule}</p>"}`, want: "503 text/html; charset=utf-8 <p>a&lt;&#34;&amp;</p>"},
		{file: `{content_type: image/svg+xml, body: "${rule}"}`, want: "429 image/svg+xml a&lt;&#34;&amp;"},
		{file: `{body: '{"r":"${rule}"}'}`, want: `429 application/json {"r":"a\u003c\"\u0026"}`},
		{file: `{body: ""}`, want: "429 none "},
		{file: `{status: 503, body: a}`, own: `{status: 403}`, want: "403 text/plain; charset=utf-8 a"},
		{file: `{status: 503, content_type: a/b, body: a}`, own: `{body: b}`, want: "503 text/plain; charset=utf-8 b"},
		{
			file: `{status: 503, body: a}`, own: "problem",
			want: `503 application/problem+json {"type":"about:blank","title":"Service Unavailable","status":503,` +
				`"detail":"Rate limit exceeded: 1 request per minute.","code":"rate_limit_exceeded",` +
				`"rule":"a\u003c\"\u0026","limit":1,"retry_after":60,"reset_at":"2026-01-01T12:01:00Z"}`,
		},
	} {
		policy := "reply: " + c.file + "\nrules: [{" + rule + "}]"
		if c.own != "" {
			policy = strings.TrimSuffix(policy, "}]") + ", reply: " + c.own + "}]"
		}
		testenv.Equal(t, policy, denialOf(t, &reused, policy, "user=u"), c.want)
	}
}

func TestProblemStatesTheStatusThatIsSent(t *testing.T) {
	const policy = "reply: problem\nrules: [{name: a, limits: 1/m, reply: {status: 499}}]"
	testenv.Contains(t, denialOf(t, &reply.Reply{}, policy, "user=u"), `499 `, `"about:blank","status":499,`)
	testenv.Contains(t, denialOf(t, &reply.Reply{StatusIsTheFiles: true}, policy, "user=u"), `429 `, `"status":429,`)
}

func TestRequestThatIsTooLongGetsTheFilesReply(t *testing.T) {
	long := "user=" + strings.Repeat("u", descriptors.MaxValueBytes+1)
	for _, form := range []string{"problem", `{body: '{"code":"${code}","wait":${retry_after}}'}`} {
		var r reply.Reply
		denialOf(t, &r, "reply: "+form+"\nrules: [{name: a, limits: 1/m}]", long)
		var body struct{ Code string }
		testenv.Must(t, json.Unmarshal(r.Body, &body))
		testenv.Equal(t, "code", body.Code, "request_too_large")
	}
}

func TestKongStyle(t *testing.T) {
	for _, c := range []struct {
		rules    string
		requests int
		want     string
	}{
		{
			"{name: a, limits: [{rate: 5/m, algorithm: fixed_window}, {quota: 5/day}, 9/10s]}, {name: b, limits: 7/m}",
			1,
			"X-RateLimit-Limit-Minute: 5\nX-RateLimit-Remaining-Minute: 4\n" +
				"X-RateLimit-Limit-Day: 5\nX-RateLimit-Remaining-Day: 4\n" +
				"RateLimit-Limit: 5\nRateLimit-Remaining: 4\nRateLimit-Reset: 43200\n",
		},
		{
			"{name: a, limits: [{rate: 1/m, algorithm: fixed_window}, {quota: 9/month}]}", 2,
			"X-RateLimit-Limit-Minute: 1\nX-RateLimit-Remaining-Minute: 0\n" +
				"X-RateLimit-Limit-Month: 9\nX-RateLimit-Remaining-Month: 8\n" +
				"RateLimit-Limit: 1\nRateLimit-Remaining: 0\nRateLimit-Reset: 60\nRetry-After: 60\n",
		},
		{"{name: a, hidden: true, limits: {rate: 1/m, algorithm: fixed_window}}", 2, "Retry-After: 60\n"},
	} {
		rig := limitertest.New(t, "{domain: api, headers: kong, reply: {body: ''}, rules: ["+c.rules+"]}")
		_, got := render(rig.Ask(c.requests, "user=u"))
		testenv.Equal(t, c.rules, got, c.want)
	}
}
