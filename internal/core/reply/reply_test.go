package reply_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/dunglas/httpsfv"

	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/core/reply"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

func render(a *limiter.Answer) (headers map[string]string, text string) {
	var r reply.Reply
	r.Render(a)
	headers = map[string]string{}
	for _, h := range r.Headers {
		headers[h.Name] = h.Value
		text += h.Name + ": " + h.Value + "\n"
	}
	return headers, text + string(r.Body)
}

func TestRender(t *testing.T) {
	const denial = "Content-Type: application/json\n"
	for _, c := range []struct {
		name, config string
		requests     int
		want         string
	}{
		{
			"a new sliding window", "rules: [{name: a, limits: 5/m}]", 1,
			"RateLimit-Limit: 5\nRateLimit-Remaining: 4\nRateLimit-Reset: 60\n",
		},
		{
			"a denial", "rules: [{name: login, limits: {rate: 5/minute, burst: 5}}]", 6,
			"RateLimit-Limit: 5\nRateLimit-Remaining: 0\nRateLimit-Reset: 12\nRetry-After: 12\n" + denial +
				`{"error":{"code":"rate_limit_exceeded","message":"Rate limit exceeded: 5 requests per ` +
				`minute.","rule":"login","limit":5,"retry_after":12,"reset_at":"2026-01-01T12:00:12Z"}}`,
		},
		{
			"the other styles, for the limit with least left",
			"headers: [x-ratelimit, ietf]\nrules: [{name: plan, limits: [100/h, {rate: 60/m, burst: 15}]}, " +
				"{name: h, limits: 2/m, hidden: true}, {name: s, limits: 1/m, shadow: true}]",
			1,
			"X-RateLimit-Limit: 15\nX-RateLimit-Remaining: 14\nX-RateLimit-Reset: 1767268801\n" +
				"RateLimit-Policy: \"plan\";q=60;w=60\nRateLimit: \"plan\";r=14;t=1\n",
		},
		{
			"the longest wait, even if hidden",
			"headers: []\nrules: [{name: a, limits: 1/10s}, {name: h, hidden: true, limits: {quota: 1/day}}]",
			2,
			"Retry-After: 43200\n" + denial +
				`{"error":{"code":"quota_exceeded","message":"Quota exceeded: 1 request per ` +
				`day.","rule":"h","limit":1,"retry_after":43200,"reset_at":"2026-01-02T00:00:00Z"}}`,
		},
		{
			"a quota under 75%",
			"headers: ietf\nrules: [{name: q, limits: {quota: 10/day}}]",
			7,
			"RateLimit-Policy: \"q\";q=10;w=86400\nRateLimit: \"q\";r=3;t=43200\n",
		},
		{
			"a quota at 75%", "rules: [{name: q, limits: {quota: 8/day}}]", 6,
			"RateLimit-Limit: 8\nRateLimit-Remaining: 2\nRateLimit-Reset: 43200\n" +
				"X-Quota-Warning: \"q\";threshold=75;used=6;limit=8;period=day\n",
		},
		{
			"overage", "rules: [{name: q, limits: {quota: 2/day, overage: allow}}]", 5,
			"RateLimit-Limit: 2\nRateLimit-Remaining: 0\nRateLimit-Reset: 43200\n" +
				"X-Quota-Warning: \"q\";threshold=100;used=5;limit=2;period=day\n",
		},
		{"only a hidden limit", "rules: [{name: h, limits: 2/m, hidden: true}]", 1, ""},
		{"a descriptor file", "descriptors: [{key: user, rate_limit: {unit: minute, requests_per_unit: 1}}]", 2, ""},
		{
			"a descriptor file that opts in",
			"headers: [ratelimit]\ndescriptors: [{key: user, rate_limit: {window: 30s, requests_per_unit: 2}}]",
			3,
			"RateLimit-Limit: 2\nRateLimit-Remaining: 0\nRateLimit-Reset: 30\nRetry-After: 30\n" + denial +
				`{"error":{"code":"rate_limit_exceeded","message":"Rate limit exceeded: 2 requests per 30 ` +
				`seconds.","rule":"user","limit":2,"retry_after":30,"reset_at":"2026-01-01T12:00:30Z"}}`,
		},
	} {
		_, got := render(limitertest.New(t, "domain: api\n"+c.config).Ask(c.requests, "user=u"))
		testenv.Equal(t, c.name, got, c.want)
	}
}

func TestMessageSaysWhyFewerRequestsAreDenied(t *testing.T) {
	for _, c := range []struct{ rule, want string }{
		{"limits: {rate: 20/minute, burst: 10}", "Rate limit exceeded: 20 requests per minute, with a burst of 10."},
		{
			"limits: {rate: 20/minute, algorithm: leaky_bucket}",
			"Rate limit exceeded: 20 requests per minute, evenly spaced.",
		},
		{"limits: {quota: 100/day}, cost: 25", "Quota exceeded: 100 requests per day. This request counts as 25."},
		{"limits: 0/minute, cost: 0", "Rate limit exceeded: 0 requests per minute."},
	} {
		_, got := render(limitertest.New(t, "{domain: api, rules: [{name: a, "+c.rule+"}]}").Ask(11, "user=u"))
		testenv.Contains(t, got, `"message":"`+c.want+`"`)
	}
}

func TestTimesRoundUp(t *testing.T) {
	r := limitertest.New(t,
		"{domain: api, headers: [x-ratelimit], rules: [{name: a, limits: {rate: 1/10s, algorithm: sliding_log}}]}")
	r.Advance(time.Millisecond)
	r.Ask(1, "user=u")
	r.Advance(8999 * time.Millisecond)
	headers, _ := render(r.Ask(1, "user=u"))
	testenv.Equal(t, "Retry-After", headers["Retry-After"], "2")
	testenv.Equal(t, "reset", headers["X-RateLimit-Reset"], "1767268811")
}

func TestNamesStayText(t *testing.T) {
	const name = `a";r=9, \ <é>`
	r := limitertest.New(t,
		fmt.Sprintf("{domain: api, headers: ietf, rules: [{name: %q, meter: %[1]q, limits: {quota: 0/day}}, "+
			"{name: big, limits: 9007199254740992/500ms}]}", name))
	headers, text := render(r.Ask(1, "user=u"))
	for _, header := range []string{"RateLimit", "RateLimit-Policy"} {
		list, err := httpsfv.UnmarshalList([]string{headers[header]})
		if err != nil || len(list) != 1 || list[0].(httpsfv.Item).Value != `a";r=9, \ <%C3%A9>` {
			t.Errorf("%s: %s parses as %+v, %v", header, headers[header], list, err)
		}
	}
	var body struct {
		Error struct{ Rule, Message string }
	}
	testenv.Must(t, json.Unmarshal([]byte(text[strings.LastIndexByte(text, '\n'):]), &body))
	testenv.Equal(t, "rule", body.Error.Rule, name)
	testenv.Equal(t, "message", body.Error.Message, "Quota exceeded: 0 "+name+" per day.")

	r = limitertest.New(t, "{domain: api, headers: ietf, rules: [{name: big, limits: 9007199254740992/500ms}]}")
	headers, _ = render(r.Ask(1, "user=u"))
	_, err := httpsfv.UnmarshalList([]string{headers["RateLimit"], headers["RateLimit-Policy"]})
	testenv.Must(t, err)
}

func TestFallbacks(t *testing.T) {
	store, err := redisstore.New("redis://"+testenv.FreeAddr(t), redisstore.Options{})
	testenv.Must(t, err)
	defer store.Close()
	for fallback, want := range map[string]string{
		"allow": "",
		"local": "RateLimit-Limit: 5\n",
		"deny": "Retry-After: 1\nContent-Type: application/json\n" +
			`{"error":{"code":"limiter_unavailable","message":"The rate limiter is unavailable.","rule":"a",`,
	} {
		r := limitertest.New(t, "{domain: api, rules: [{name: a, limits: 5/m, on_store_failure: "+fallback+"}]}")
		r.Store = store
		if _, got := render(r.Ask(1, "user=u")); !strings.HasPrefix(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", fallback, got, want)
		}
		r.ExpectMetrics(`weir_degraded_total{domain="api",fallback="` + fallback + `"} 1`)
	}
}

func TestOverageUnderDenyLiftsNoOtherLimit(t *testing.T) {
	store, err := redisstore.New("redis://"+testenv.FreeAddr(t), redisstore.Options{})
	testenv.Must(t, err)
	defer store.Close()
	r := limitertest.New(t,
		"{domain: api, rules: [{name: a, limits: {quota: 9/day, overage: allow}, on_store_failure: deny}, "+
			"{name: b, limits: 2/h}]}")
	r.Store = store
	_, got := render(r.Ask(3, "user=u"))
	testenv.Contains(t, got, `"rule":"b"`)
}
