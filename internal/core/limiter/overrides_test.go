package limiter_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/core/reply"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

const overriddenPolicy = `
domain: api
default_tier: free
exempt: [{path: /health}, {ip: 10.0.0.0/8}]
assign: [{tier: free, match: {user: pinned}}]
rules:
  - name: plan
    tiers:
      anonymous: [1/minute]
      free: [{rate: 60/minute, burst: 15}, {quota: 100/day, timezone: Asia/Tokyo}, {concurrent: 2}]
      pro: [{rate: 500/minute, algorithm: sliding_log}]
      internal: unlimited
  - {name: search, id: s, match: {path: /search}, limits: 8/minute}
`

// limitsMet words an answer as its limits, or as why it has none.
func limitsMet(a *limiter.Answer) string {
	switch {
	case a.Blocked != nil:
		return fmt.Sprint("blocked ", a.RetryAfter)
	case a.Exempt:
		return "exempt"
	}
	var limits []string
	for _, c := range a.Checks {
		limits = append(limits, c.Limit.String())
	}
	return strings.Join(limits, "; ")
}

func TestWhatOverridesDoToAPolicy(t *testing.T) {
	const (
		quota, slots = "100 per calendar day (Asia/Tokyo)", "2 in flight (timeout 1 minute)"
		free         = "60 per minute, burst 15; " + quota + "; " + slots
		pro          = "500 per minute (sliding_log)"
		search       = "8 per minute (sliding_window)"
	)
	for _, c := range []struct{ name, rows, request, want string }{
		{"a tier", "user=a,,,pro", "user=a", pro},
		{"another client", "user=a,,,pro", "user=b", free},
		{"before the gateway's tier", "user=a,,,free", "user=a tier=pro", free},
		{"before assign", "user=pinned,,,pro", "user=pinned", pro},
		{"before a client's exemption", "user=a,,,pro", "user=a ip=10.0.0.1", pro},
		{"not before an endpoint's", "user=a,,,pro", "user=a path=/health", "exempt"},
		{"not for another reading", "user=a,,,pro", "user=a path=/health/../search", pro + "; " + search},
		{"only its rule, for an exempt client", "user=a,,,,search,1/s", "user=a ip=10.0.0.1 path=/search",
			"1 per second (sliding_window)"},
		{"and none elsewhere", "user=a,,,,search,1/s", "user=a ip=10.0.0.1", "exempt"},
		{"a rate scales the burst", "user=a,,,,plan,600/minute", "user=a",
			"600 per minute, burst 150; " + quota + "; " + slots},
		{"in another window too", "user=a,,,,plan,2/s + 0/hour", "user=a",
			"2 per second, burst 30; 0 per hour (token_bucket); " + quota + "; " + slots},
		{"a log that would be too long", "user=a,,,pro,plan,1m/minute", "user=a",
			"1000000 per minute (sliding_window)"},
		{"a quota keeps the zone", "user=a,,,,plan,unlimited,2m/month", "user=a",
			slots + "; 2000000 per calendar month (Asia/Tokyo)"},
		{"an unlimited tier", "user=a,,,internal,plan,,5/day", "user=a", "5 per calendar day (UTC)"},
		{"a rule by its id", "user=a,,x,pro,s", "user=a path=/search", pro},
		{"exempt", "user=a,,x", "user=a path=/search", "exempt"},
		{"a key before its user", "user=a,,,pro\napi_key=k,,,free", "user=a api_key=k", free},
		{"a user before its address", "user=a,,,pro\nip=192.0.2.1,,,free", "user=a ip=192.0.2.1", pro},
		{"the narrowest range", "ip=192.0.0.0/8,,,free\nip=192.0.2.9/24,,,pro", "remote_address=[::ffff:192.0.2.1]:80",
			pro},
		{"a range of IPv6", "ip=2001:DB8::/32,x\nip=32.1.0.0/16,,x", "ip=2001:db8::1", "blocked 0s"},
		{"no range of the other family", "ip=0.0.0.0/0,x", "user=a ip=2001:db8::1", free},
		{"no range for what is no address", "ip=0.0.0.0/0,x", "user=a ip=unix", free},
		{"any group", "group=abusers,x", "user=a group=staff group=abusers", "blocked 0s"},
		{"only the first user", "user=b,,x", "user=a;user=b", free},
		{"a host, however it is spelt", "host=Shop.Example,x", "host=SHOP.example.:443", "blocked 0s"},
		{"a key by its digest", "api_key=sha256:1ec1c26b50d5d3c58d9583181af80766,x", "api_key=s3cret", "blocked 0s"},
		{"not a digest for its key", "api_key=s3cret,,x", "api_key=sha256:1ec1c26b50d5d3c58d9583181af80766", free},
		{"deny before all", "user=a,,x\nip=10.0.0.1,x", "user=a ip=10.0.0.1 path=/health", "blocked 0s"},
		{"the longest block", "user=a,x,,,,,,1h\nip=192.0.2.1,x,,,,,,2h", "user=a ip=192.0.2.1", "blocked 2h0m0s"},
		{"which may be for ever", "user=a,x\nip=192.0.2.1,x,,,,,,2h", "user=a ip=192.0.2.1", "blocked 0s"},
		{"a report still frees its slot", "user=a,x", "user=a request_id=1 weir.status=200", slots},
		{"an exempt client's too", "user=a,,x", "user=a request_id=1 weir.status=200", slots},
		{"and for one rule", "user=a,,x,,plan", "user=a request_id=1 weir.status=200", slots},
		{"a name as top shows it", `user=a\=\\b,x`, `user=a=\b`, "blocked 0s"},
		{"a name with a backslash", `user=corp\ann,x`, `user=corp\ann`, "blocked 0s"},
	} {
		r := limitertest.New(t, overriddenPolicy)
		r.Override("client,deny,exempt,tier,rule,rate,quota,for", c.rows)
		testenv.Equal(t, c.name, limitsMet(r.Ask(1, c.request)), c.want)
	}
}

func TestWhatOverridesDoToADescriptorFile(t *testing.T) {
	const file = `{domain: api, descriptors: [
		{key: user, rate_limit: {name: each, unit: minute, requests_per_unit: 2}},
		{key: team, rate_limit: {unlimited: true}},
		{key: remote_address, rate_limit: {unit: hour, requests_per_unit: 9}}]}`
	const address = "9 per hour (fixed_window)"
	for _, c := range []struct{ rows, want string }{
		{"user=b,x", "2 per minute (fixed_window); " + address},
		{"user=a,,,each,50/s", "50 per second (fixed_window); " + address},
		{"team=t,,,user,unlimited", address},
		{"user=a,,,team,1/day", "2 per minute (fixed_window); 1 per day (fixed_window); " + address},
		{"ip=192.0.2.0/24,,x,user", address},
		{"team=t,,x", "exempt"},
		{"ip=192.0.2.0/24,x", "blocked 0s"},
	} {
		r := limitertest.New(t, file)
		r.Override("client,deny,exempt,rule,rate", c.rows)
		testenv.Equal(t, c.rows, limitsMet(r.Ask(1, "user=a;team=t;remote_address=192.0.2.1")), c.want)
	}
}

func TestABlockedClient(t *testing.T) {
	r := limitertest.New(t, "{domain: api, reply: {status: 403}, rules: [{name: plan, limits: 1/day}]}")
	r.Override("user,deny,for,reason", "a,x,90s,fraud", `"b,c",x`)
	render := func(request string) string {
		var got reply.Reply
		got.Render(r.Ask(1, request))
		return fmt.Sprint(got.Status, got.Headers, string(got.Body))
	}
	const start = `{Content-Type application/json}]{"error":{"code":"blocked","message":"This client is blocked."`
	testenv.Equal(t, "for a time", render("user=a"),
		`403 [{Retry-After 90} `+start+`,"retry_after":90,"reset_at":"2026-01-01T12:01:30Z"}}`)
	testenv.Equal(t, "until removed", render("user=b,c"), `403 [`+start+`}}`)
	r.ExpectMetrics(`weir_blocked_total{domain="api"} 2`, `weir_requests_total{domain="api",result="denied"} 2`)
	testenv.Equal(t, "top", fmt.Sprint(r.Limiter.Denied.Top(time.Now(), 1)), "[{{api "+rules.BlockName+" user=a} 1}]")

	r.Advance(90 * time.Second)
	testenv.Equal(t, "afterwards, with nothing charged", r.Ask(1, "user=a").Allowed, true)
	r.Limiter = limiter.New(limiter.Options{Metrics: r.Metrics, Log: r.Logger(), Shadow: true})
	testenv.Equal(t, "in shadow mode", r.Ask(1, "user=b,c").Allowed, true)
}

func TestOrphansHaveNoEffectAndAreExplained(t *testing.T) {
	r := limitertest.New(t, overriddenPolicy)
	r.Override("client,tier,rule,rate,for,reason", "user=a,pro,,,7d,trial", "user=a,,search,1/s", "user=a,,plan,2/s",
		"ip=192.0.2.1,internal")
	r.Load("{domain: api, rules: [{name: find, id: s, limits: 3/s, tiers: {internal: 4/s}}, {name: plan, cost: 1}]}")
	testenv.Equal(t, "limits", limitsMet(r.Ask(1, "user=a")), "1 per second (sliding_window)")

	q := inspect.Query{Attributes: []string{"user=a", "ip=192.0.2.1"}, Overrides: r.Overrides.Current()}
	e, err := inspect.Explain(r.Config, q)
	testenv.Must(t, err)
	usage, err := inspect.Usage(t.Context(), r.Config, r.Store, q)
	testenv.Must(t, err)
	testenv.Equal(t, "usage and explain", fmt.Sprint(usage.Overrides), fmt.Sprint(e.Overrides))
	var lines []string
	for _, o := range e.Overrides {
		lines = append(lines, fmt.Sprint(o.Client, "|", o.Effect, "|", o.Reason, "|", o.Expires.Day(), "|", o.Problem))
	}
	testenv.Equal(t, "overrides", strings.Join(lines, "\n"), `user=a|tier pro|trial|8|there is no tier "pro"
user=a|rate 2/second for rule plan||1|rule "plan" has no limits
user=a|rate 1/second for rule find||1|
ip=192.0.2.1|tier internal||1|`)
	testenv.Equal(t, "tier", e.Tier+": "+e.TierReason, "internal: an override gives it")
}

// BenchmarkOverrides is a decision alone, on the memory store and with no gateway or protocol.
func BenchmarkOverrides(b *testing.B) {
	const clients = 100_000
	for _, prefix := range []string{"none", "other", "caller"} {
		b.Run(prefix, func(b *testing.B) {
			r := limitertest.New(b, "{domain: api, rules: [{name: plan, tiers: {pro: [1m/minute, {quota: 1m/day}]}}]}")
			rows := []string{"client,tier", "ip=203.0.113.0/24,pro", "ip=192.0.2.1,pro"}
			var calls []*rules.Call
			for i := range clients {
				rows = append(rows, fmt.Sprintf("user=%s%d,pro", prefix, i))
				calls = append(calls, limitertest.Call(fmt.Sprint("ip=198.51.100.7 tier=pro user=caller", i)))
			}
			if prefix != "none" {
				r.Override(rows...)
			}
			var a limiter.Answer
			for i := 0; b.Loop(); i++ {
				call := calls[i%clients]
				rules.SetOverrides(call, r.Overrides.Current())
				testenv.Must(b, r.Limiter.Decide(b.Context(), r.Config, r.Store, call, &a))
			}
		})
	}
}
