package limiter_test

import (
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

func TestEveryCallIsCountedAndNoneLeaks(t *testing.T) {
	r := limitertest.New(t, `
domain: api
exempt: [{path: /health}]
rules:
  - {name: plan, match: {path: /}, limits: [10/minute, 100/hour]}
  - {name: trial, match: {path: /}, limits: [2/minute], shadow: true}`)
	r.Ask(200, "api_key=s3cret path=/ tier=client-chosen")
	r.Ask(1, "path=/health")
	r.Ask(50, "path=/other api_key=s3cret")
	r.Decide(t.Context(), &descriptors.Call{Domain: "typo\n\xff", Descriptors: make([]descriptors.Descriptor, 1)})
	if err := r.Limiter.Decide(t.Context(), r.Config, r.Store, &descriptors.Call{},
		&limiter.Answer{}); !errors.Is(err, limiter.ErrBadCall) {
		t.Errorf("an empty call gave %v", err)
	}
	r.ExpectMetrics(
		`weir_requests_total{domain="api",result="allowed"} 10`,
		`weir_requests_total{domain="api",result="denied"} 190`,
		`weir_requests_total{domain="api",result="exempt"} 1`,
		`weir_requests_total{domain="api",result="unmatched"} 50`,
		`weir_requests_total{domain="",result="unknown_domain"} 1`,
		`weir_requests_total{domain="",result="invalid"} 1`,
		`weir_decisions_total{domain="api",result="allowed",rule="plan",tier="anonymous"} 10`,
		`weir_decisions_total{domain="api",result="denied",rule="plan",tier="anonymous"} 190`,
		`weir_decisions_total{domain="api",result="shadow_denied",rule="trial",tier="anonymous"} 198`,
		`weir_near_limit_total{domain="api",rule="plan",tier="anonymous"} 2`,
		`weir_decision_duration_seconds_count 252`)
	log := r.Log.String()
	testenv.Contains(t, log, "request denied", "would have been denied", "matched no rule", "keys=path,api_key",
		"unknown domain", "client=\"api_key=sha256:")
	testenv.Omits(t, log+limitertest.Get(r.Metrics.Handler()), "s3cret", "client-chosen", "\xff")
	if lines := strings.Count(log, "\n"); lines > 100 {
		t.Errorf("%d log lines are not a sample", lines)
	}
	testenv.Equal(t, "most denied", r.Limiter.Denied.Top(time.Now(), 1)[0].Denied, 190)
}

func TestWaitingForRetryAfterAlwaysGetsThrough(t *testing.T) {
	for config, request := range map[string]string{
		"rules: [{name: a, limits: [3/10s, {rate: 7/m, burst: 4}, {rate: 20/5m, algorithm: sliding_log}, " +
			"{quota: 90/hour}]}]": "user=u",
		// Here a denial is counted, and can itself fill a limit that had room.
		"descriptors: [{key: a, rate_limit: {unit: second, requests_per_unit: 2}}, " +
			"{key: b, rate_limit: {unit: minute, requests_per_unit: 6}}]": "a=1; b=1",
		"descriptors: [{key: a, quota_mode: true, rate_limit: {unit: hour, requests_per_unit: 2}}, " +
			"{key: b, quota_mode: true, rate_limit: {unit: minute, requests_per_unit: 3}}]": "a=1; b=1",
	} {
		r := limitertest.New(t, "domain: api\n"+config)
		denials := 0
		for range 300 {
			r.Advance(37 * time.Millisecond)
			if a := r.Ask(1, request); !a.Allowed {
				denials++
				r.Advance(a.RetryAfter)
				if !r.Ask(1, request).Allowed {
					t.Fatalf("%s: denied after waiting %v", config, a.RetryAfter)
				}
			}
		}
		if denials < 20 {
			t.Errorf("%s: only %d denials", config, denials)
		}
	}
}

func TestQuotaModeDenialSparesOtherLimits(t *testing.T) {
	r := limitertest.New(t, `{domain: api, count_denied: false, descriptors: [
		{key: q, quota_mode: true, rate_limit: {unit: hour, requests_per_unit: 1}},
		{key: k, rate_limit: {unit: hour, requests_per_unit: 9}}]}`)
	testenv.Equal(t, "allowed", r.Ask(5, "q=1; k=1").Allowed, false)
	testenv.Equal(t, "used", r.Ask(1, "k=1").Outcomes[0].Result.Used, 2)
}

func TestQuotaWarnsOnceAcrossReplicas(t *testing.T) {
	const policy = "{domain: api, rules: [{name: plan, tiers: {free: {quota: 20/month, overage: allow}, " +
		"pro: {quota: 1000/month}}}]}"
	testenv.AvoidMidnight()
	redis := testenv.StartRedis(t)
	replicas := []*limitertest.Rig{limitertest.New(t, policy), limitertest.New(t, policy)}
	for _, r := range replicas {
		store, err := redisstore.New(redis.URL(), redisstore.Options{Timeout: testenv.Patience})
		testenv.Must(t, err)
		defer store.Close()
		r.Store = store
	}
	var callers sync.WaitGroup
	for i := range 30 {
		callers.Go(func() { testenv.Equal(t, "allowed", replicas[i%2].Ask(1, "user=u tier=free").Allowed, true) })
	}
	callers.Wait()
	refund := limitertest.Call("user=u tier=free")
	refund.Hits = 25
	refund.Descriptors[0].Refund = true
	replicas[0].Decide(t.Context(), refund)
	replicas[1].Ask(20, "user=u tier=free")

	log := replicas[0].Log.String() + replicas[1].Log.String()
	for _, percent := range []string{"75", "90", "100"} {
		testenv.Equal(t, "warnings at "+percent, strings.Count(log, "percent="+percent+" "), 1)
	}
	testenv.Equal(t, "used after an upgrade", replicas[0].Ask(1, "user=u tier=pro").Outcomes[0].Result.Used, 26)
}

func TestQuotaMetrics(t *testing.T) {
	r := limitertest.New(t,
		"{domain: api, rules: [{name: plan, limits: {quota: 10/day, overage: allow}}, "+
			"{name: llm, meter: tokens, limits: 5/h}]}")
	for range 2 {
		r.Ask(13, "user=u")
		r.Advance(12 * time.Hour)
	}
	report := limitertest.Call("user=u meter=tokens")
	report.Hits = 400
	r.Decide(t.Context(), report)
	testenv.Equal(t, "allowed with no tokens left", r.Ask(1, "user=u").Allowed, false)
	r.ExpectMetrics(
		`weir_quota_thresholds_total{domain="api",rule="plan",threshold="90"} 2`,
		`weir_quota_overage_total{domain="api",rule="plan"} 6`,
		`weir_metered_total{domain="api",rule="llm"} 400`)
}

func TestShadowMode(t *testing.T) {
	r := limitertest.New(t, "{domain: api, rules: [{name: a, limits: 1/m}]}")
	r.Limiter = limiter.New(limiter.Options{Metrics: r.Metrics, Log: r.Logger(), Shadow: true})
	if a := r.Ask(3, "user=u"); !a.Allowed || !a.Over {
		t.Errorf("got %+v", a)
	}
	r.ExpectMetrics(`weir_decisions_total{domain="api",result="shadow_denied",rule="a",tier="anonymous"} 2`)
}

func TestOverlongValueIsDenied(t *testing.T) {
	r := limitertest.New(t, "{domain: api, rules: [{name: a, limits: 1/m}]}")
	if a := r.Ask(1, "path="+strings.Repeat("x", descriptors.MaxValueBytes+1)); a.Allowed || !a.TooLong {
		t.Errorf("allowed = %v", a.Allowed)
	}
}

func report(attributes string, amount uint64) *descriptors.Call {
	call := limitertest.Call(attributes)
	call.Descriptors[0].Hits = amount
	call.Descriptors[0].HasHits = true
	return call
}

func TestMeterOverageIsNoShadowDenial(t *testing.T) {
	r := limitertest.New(t, `{domain: api, rules: [
		{name: llm, meter: tokens, limits: [{quota: 100/day, overage: allow}, 1k/hour]}]}`)
	r.Decide(t.Context(), report("user=u meter=tokens", 130))
	for v := range r.Ask(1, "user=u").Verdicts() {
		testenv.Equal(t, "over", v.Over, false)
	}
	r.ExpectMetrics(
		`weir_decisions_total{domain="api",result="allowed",rule="llm",tier="anonymous"} 1`,
		`weir_decisions_total{domain="api",result="shadow_denied",rule="llm",tier="anonymous"} 0`,
		`weir_quota_overage_total{domain="api",rule="llm"} 30`,
		`weir_metered_total{domain="api",rule="llm"} 130`)
}

func TestMeterThatGetsNoAmountsIsCountedAndLogged(t *testing.T) {
	r := limitertest.New(t,
		"{domain: api, rules: [{name: llm, meter: tokens, limits: [1k/h, 9k/d]}, {name: plan, limits: 12/h}]}")
	for range 12 {
		r.Ask(1, "user=u")
		r.Decide(t.Context(), report("user=u meter=token", 400))
	}
	r.ExpectMetrics(
		`weir_unknown_meter_total{domain="api"} 12`,
		`weir_meter_unreported_requests{domain="api",rule="llm"} 12`)
	testenv.Contains(t, r.Log.String(), "names no meter", "meter=token\n", "getting no amounts",
		"meter=tokens requests=10")
	testenv.Equal(t, "a request that only carries the entry", r.Ask(1, "user=u meter=token").Allowed, false)

	r.Decide(t.Context(), report("user=u meter=tokens", 400))
	r.ExpectMetrics(`weir_meter_unreported_requests{domain="api",rule="llm"} 0`)
}
