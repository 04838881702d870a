package rls

import (
	"fmt"
	"strings"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

// rigWith is limitertest.New for a file that is read with options.
func rigWith(t *testing.T, opts descriptors.Options, text string) *limitertest.Rig {
	r := limitertest.New(t, text)
	config, err := descriptors.Parse([]descriptors.File{{Text: []byte(text)}}, opts)
	testenv.Must(t, err)
	r.Config = config
	return r
}

// ask takes descriptors in JSON, with ' for ".
func ask(t *testing.T, s *Service, descriptors ...string) *rlsv3.RateLimitResponse {
	t.Helper()
	call := "{'domain':'api','descriptors':[" + strings.Join(descriptors, ",") + "]}"
	return response(t, post(s, strings.ReplaceAll(call, "'", `"`)).Body.String())
}

func passes(r *rlsv3.RateLimitResponse) bool { return r.GetOverallCode() == rlsv3.RateLimitResponse_OK }

// costing returns a descriptor with one entry and a cost of its own.
func costing(cost int, key, value string) string {
	return fmt.Sprintf("{'entries':[{'key':'%s','value':'%s'}],'hitsAddend':%d}", key, value, cost)
}

func TestOwnCostOfADeniedCallSparesOtherLimits(t *testing.T) {
	const limits = `descriptors: [{key: user, rate_limit: {unit: day, requests_per_unit: 2}},
		{key: site, rate_limit: {unit: day, requests_per_unit: 10}}]}`
	urls := map[string]string{"Redis": testenv.StartRedis(t).URL(), "Cluster": testenv.StartCluster(t).URL()}
	for name, c := range map[string]struct {
		opts descriptors.Options
		file string
		cost int
	}{
		"the variable":     {descriptors.Options{SpareDenied: true}, "{domain: api, ", 1},
		"at a higher cost": {descriptors.Options{SpareDenied: true}, "{domain: api, ", 2},
		"count_denied":     {descriptors.Options{}, "{domain: api, count_denied: false, ", 1},
		"a sliding window": {descriptors.Options{}, "{domain: api, algorithm: sliding_window, ", 1},
	} {
		for _, storeName := range []string{"memory", "Redis", "Cluster"} {
			t.Run(name+" on "+storeName, func(t *testing.T) {
				r := rigWith(t, c.opts, c.file+limits)
				if url := urls[storeName]; url != "" {
					testenv.AvoidMidnight()
					store, err := redisstore.New(url, redisstore.Options{Timeout: testenv.Patience, KeyPrefix: name})
					testenv.Must(t, err)
					defer store.Close()
					r.Store = store
				}
				s := serviceOf(r, Options{})
				call := func(user string, cost int) *rlsv3.RateLimitResponse {
					return ask(t, s, costing(cost, "user", user), costing(cost, "site", "all"))
				}
				for i := 1; i <= 12; i++ {
					testenv.Equal(t, fmt.Sprint("a's call ", i, " passes"), passes(call("a", c.cost)), i*c.cost <= 2)
				}
				testenv.Equal(t, "left to all", call("b", 1).GetStatuses()[1].GetLimitRemaining(), 7)

				// As for a token budget: a call that costs nothing, and then the amount.
				call("c", 2)
				testenv.Equal(t, "passes at the limit", passes(call("c", 0)), true)
				call("c", c.cost)
				testenv.Equal(t, "passes beyond it", passes(call("c", 0)), false)
			})
		}
	}
}

func TestUnitMultiplier(t *testing.T) {
	r := limitertest.New(t, "{domain: api, descriptors: []}")
	s := serviceOf(r, Options{})
	twoIn30s := descriptor("k", ",'limit':{'requestsPerUnit':2,'unit':'SECOND','unitMultiplier':30}")
	for i, want := range []bool{true, true, false, true} {
		testenv.Equal(t, fmt.Sprint("passes after ", 10*i, " s"), passes(ask(t, s, twoIn30s)), want)
		r.Advance(10 * time.Second)
	}

	for window, want := range map[time.Duration]string{
		time.Minute:             "{MINUTE 1}",
		5 * time.Minute:         "{MINUTE 5}",
		90 * time.Second:        "{SECOND 90}",
		14 * day:                "{WEEK 2}",
		30 * day:                "{MONTH 1}",
		1500 * time.Millisecond: "{UNKNOWN 1}",
	} {
		p := periodOf(window)
		testenv.Equal(t, window.String(), fmt.Sprintf("{%v %d}", p.unit, p.multiplier), want)
	}
}

func TestCalendarMonths(t *testing.T) {
	r := rigWith(t, descriptors.Options{CalendarMonths: true}, `{domain: api, descriptors: [
		{key: month, rate_limit: {unit: month, requests_per_unit: 1}},
		{key: days, rate_limit: {window: 30d, requests_per_unit: 1}}]}`)
	s := serviceOf(r, Options{})
	february := time.Date(2026, time.February, 1, 0, 0, 0, 0, time.UTC)
	for call, onCalendar := range map[string]bool{
		descriptor("month", ""): true,
		descriptor("k", ",'limit':{'requestsPerUnit':1,'unit':'MONTH'}"): true,
		descriptor("days", ""): false,
	} {
		status := ask(t, s, call).GetStatuses()[0]
		testenv.Equal(t, call+"'s unit", status.GetCurrentLimit().GetUnit(), rlsv3.RateLimitResponse_RateLimit_MONTH)
		testenv.Equal(t, call+" ends with January",
			r.Now().Add(status.GetDurationUntilReset().AsDuration()).Equal(february), onCalendar)
	}
}

func TestUpstreamAndPerUnitHeaders(t *testing.T) {
	s := serviceOf(limitertest.New(t, `{domain: api, descriptors: [
		{key: a, rate_limit: {unit: hour, requests_per_unit: 9}},
		{key: b, rate_limit: {unit: second, requests_per_unit: 3}},
		{key: c, rate_limit: {unit: hour, requests_per_unit: 5}}]}`),
		Options{LimitHeaders: LimitHeaders{Request: &HeaderNames{"L", "Left", "Reset"}, PerUnit: true}})
	got := ask(t, s, descriptor("a", ""), descriptor("b", ""), descriptor("c", ""))
	var headers []string
	for _, h := range append(got.GetResponseHeadersToAdd(), got.GetRequestHeadersToAdd()...) {
		headers = append(headers, h.GetKey()+"="+h.GetValue())
	}
	testenv.Equal(t, "for the upstream", len(got.GetRequestHeadersToAdd()), 3)
	testenv.Equal(t, "headers", strings.Join(headers, " "), "RateLimit-Limit-Hours=5 RateLimit-Remaining-Hours=4 "+
		"RateLimit-Limit-Seconds=3 RateLimit-Remaining-Seconds=2 L=3 Left=2 Reset=1")
}

func TestQuotasOfOneModelMustAllHaveRoom(t *testing.T) {
	const quota = "quota_mode: true, rate_limit: {unit: day, requests_per_unit: "
	s := serviceOf(limitertest.New(t, "{domain: api, descriptors: [{key: backend_name, "+quota+"100}, "+
		"descriptors: [{key: tenant, "+quota+"1}}]}]}"), Options{EchoMetadata: true})
	buckets := func(backend string) string {
		entry := "{'key':'backend_name','value':'" + backend + "'}"
		return "{'entries':[" + entry + "]},{'entries':[" + entry + ",{'key':'tenant','value':'t'}]}"
	}
	for _, c := range []struct{ call, want string }{
		{buckets("a"), `true [{"backend_name":"a","model_name_override":""}]`},
		{buckets("a"), "false []"},
		{buckets("a") + "," + buckets("b"), `true [{"backend_name":"b","model_name_override":""}]`},
		{buckets("a") + "," + buckets("b"), "false []"},
	} {
		got := ask(t, s, c.call)
		routes, err := protojson.Marshal(got.GetDynamicMetadata().GetFields()["passedBackends"])
		testenv.Must(t, err)
		testenv.Equal(t, c.call, fmt.Sprint(passes(got), " ", strings.ReplaceAll(string(routes), " ", "")), c.want)
	}
}

func TestDescriptorInShadowIsNamed(t *testing.T) {
	const file = `{domain: api, descriptors: [
		{key: trial, shadow_mode: true, rate_limit: {unit: day, requests_per_unit: 0}},
		{key: full, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 0}},
		{key: free, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 9}}]}`
	alternatives := descriptor("full", "") + "," + descriptor("free", "")
	for _, c := range []struct {
		opts       Options
		call, want string
	}{
		{Options{}, descriptor("trial", ""), "map[shadow_denied:trial]"},
		{Options{}, alternatives, "map[]"},
		{Options{HideShadows: true}, descriptor("trial", ""), "map[]"},
	} {
		got := ask(t, serviceOf(limitertest.New(t, file), c.opts), c.call)
		testenv.Equal(t, c.call, fmt.Sprint(got.GetDynamicMetadata().AsMap()), c.want)
	}
}
