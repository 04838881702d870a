package limiter_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

func rigWith(t *testing.T, rules string) *limitertest.Rig {
	return limitertest.New(t, "{domain: api, rules: ["+rules+"]}")
}

func TestWhichReportsCount(t *testing.T) {
	for _, c := range []struct {
		status, report string
		counts         bool
	}{
		{"[401, 403]", "weir.status=403", true},
		{"[401, 403]", "weir.status=200", false},
		{"[401, 403]", "weir.status=nonsense", false},
		{"4xx", "weir.status=499", true},
		{"4xx", "weir.status=429", false},
		{"4xx", "weir.status=429 weir.admitted=due", true},
		{"{not: 5xx}", "weir.status=503", false},
		{"{not: 5xx}", "weir.status=0", true},
		{"{not: 5xx}", "weir.status=99999", true},
	} {
		r := rigWith(t, "{name: a, count: {status: "+c.status+"}, limits: 1/m}, {name: all, limits: 3/m}")
		testenv.Equal(t, "the first awaits its status", r.Ask(1, "user=u").AwaitsStatus(), true)
		r.Ask(5, "user=u; "+c.report)
		testenv.Equal(t, c.report+" under "+c.status, !r.Ask(1, "user=u").Allowed, c.counts)
	}
}

func TestCountedRuleIsChargedItsCost(t *testing.T) {
	r := rigWith(t, "{name: a, count: {status: 2xx}, limits: 10/m, cost: 4}")
	r.Ask(2, "user=u weir.status=200")
	testenv.Equal(t, "left", r.Ask(1, "user=u").Shown.Result.Remaining(), 2)
}

func TestReportsThatAreMissingAreWarnedOf(t *testing.T) {
	r := rigWith(t, "{name: a, limits: {concurrent: 1}},\n{name: b, count: {status: 401}, limits: 1/m}")
	testenv.Equal(t, "with no request_id", r.Ask(10, "user=u").Allowed, true)
	testenv.Contains(t, r.Log.String(), "has no request_id", "at=test.yaml:1",
		"no weir.status reports", "at=test.yaml:2")
}

func TestOnlyARulesOwnDenialsLeadToItsBan(t *testing.T) {
	r := rigWith(t, "{name: a, limits: 9/m, ban: {for: 1h}}, {name: b, limits: 1/m}")
	testenv.Equal(t, "rule", r.Ask(5, "user=u").Shown.Rule.Name, "b")

	r = rigWith(t, "{name: a, limits: 1/s, ban: {for: 1h}}")
	r.Ask(5, "method=GET")
	r.Advance(time.Minute)
	testenv.Equal(t, "clients that cannot be told apart pass", r.Ask(1, "method=GET").Allowed, true)
}

func TestBansAndSlotsWhileRedisIsDown(t *testing.T) {
	for fallback, want := range map[string]bool{"local": true, "allow": false, "deny": false} {
		store, err := redisstore.New("redis://"+testenv.FreeAddr(t), redisstore.Options{})
		testenv.Must(t, err)
		defer store.Close()
		r := rigWith(t, "{name: a, limits: [3/h, {concurrent: 1}], ban: {after: 2/m, for: 1h}, "+
			"on_store_failure: "+fallback+"}")
		r.Store = store
		testenv.Equal(t, fallback+": three in flight", r.Ask(3, "user=u request_id=1").Allowed, fallback != "deny")
		a := r.Ask(2, "user=u request_id=2")
		testenv.Equal(t, fallback+": banned", a.Shown != nil && a.Shown.IsBan() && a.Shown.Counted, want)
	}
}

// A lateReporter lets something happen after a store's first denial.
type lateReporter struct {
	engine.Store
	calls       int
	afterDenial func()
}

func (s *lateReporter) Decide(ctx context.Context, checks []engine.Check) (engine.Decision, error) {
	s.calls++
	d, err := s.Store.Decide(ctx, checks)
	if late := s.afterDenial; late != nil && !d.Allowed {
		s.afterDenial = nil
		late()
	}
	return d, err
}

func TestARequestThatOvertakesAReportIsNotDenied(t *testing.T) {
	r := rigWith(t, "{name: a, limits: [{concurrent: 1}, 3/m], ban: {after: 9/m, for: 1h}}")
	r.Limiter = limiter.New(limiter.Options{Metrics: r.Metrics, Log: r.Logger(), SlotGrace: []time.Duration{0, 0}})
	store := &lateReporter{Store: r.Store}
	r.Store = store
	// callsFor includes the one that counts a denial towards the ban.
	callsFor := func(request string) string {
		before := store.calls
		allowed := r.Ask(1, request).Allowed
		return fmt.Sprint(allowed, store.calls-before)
	}
	r.Ask(1, "user=u request_id=1")
	store.afterDenial = func() { r.Ask(1, "user=u request_id=1 weir.status=200") }
	testenv.Equal(t, "the one that overtook", r.Ask(1, "user=u request_id=2").Shown.Result.Remaining(), 1)
	testenv.Equal(t, "one too many", callsFor("user=u request_id=3"), "false 4")

	whileItWaits := func() { testenv.Equal(t, "more than could be freed", callsFor("user=u request_id=5"), "false 2") }
	store.afterDenial = func() { store.afterDenial = whileItWaits }
	r.Ask(1, "user=u request_id=4")
	r.Ask(1, "user=u request_id=2 weir.status=200")
	r.Ask(1, "user=u request_id=6")
	testenv.Equal(t, "one that a rate denies too", callsFor("user=u request_id=7"), "false 2")
}

func TestBansInShadowDoNotComeTrue(t *testing.T) {
	r := rigWith(t, "{name: a, limits: 1/s, ban: {for: 1h}, shadow: true}")
	r.Ask(3, "user=u")
	r.ExpectMetrics(`weir_bans_total{domain="api",rule="a"} 1`)
	r.Advance(time.Minute)
	r.Load("{domain: api, rules: [{name: a, limits: 1/s, ban: {for: 1h}}]}")
	testenv.Equal(t, "passes", r.Ask(1, "user=u").Allowed, true)
}
