package rls

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

func serviceOf(r *limitertest.Rig, opts Options) *Service {
	opts.Limiter = r.Limiter
	opts.Store = r.Store
	opts.Config = func() *descriptors.Config { return r.Config }
	return New(opts)
}

func post(s *Service, body string) *httptest.ResponseRecorder {
	recorder := httptest.NewRecorder()
	s.ServeHTTP(recorder, httptest.NewRequest(http.MethodPost, "/json", strings.NewReader(body)))
	return recorder
}

func response(t *testing.T, text string) *rlsv3.RateLimitResponse {
	t.Helper()
	var r rlsv3.RateLimitResponse
	if err := protojson.Unmarshal([]byte(text), &r); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return &r
}

// expect compares the whole answer to a call. Both are JSON with ' for ".
func expect(t *testing.T, s *Service, descriptors, want string) {
	t.Helper()
	got := post(s, strings.ReplaceAll("{'domain':'api','descriptors':["+descriptors+"]}", "'", `"`))
	wanted := response(t, strings.ReplaceAll(want, "'", `"`))
	status := map[rlsv3.RateLimitResponse_Code]int{
		rlsv3.RateLimitResponse_OK:         http.StatusOK,
		rlsv3.RateLimitResponse_OVER_LIMIT: http.StatusTooManyRequests,
	}
	if !proto.Equal(response(t, got.Body.String()), wanted) || got.Code != status[wanted.GetOverallCode()] {
		t.Errorf("%s\n got %d %s\nwant %s", descriptors, got.Code, got.Body, protojson.MarshalOptions{}.Format(wanted))
	}
}

func descriptor(key, more string) string {
	return "{'entries':[{'key':'" + key + "','value':'v'}]" + more + "}"
}

func TestReferenceAnswers(t *testing.T) {
	config, err := descriptors.Load("testdata/reference/config", descriptors.Options{})
	testenv.Must(t, err)
	single := testenv.StartRedis(t)
	cluster := testenv.StartCluster(t)
	for name, url := range map[string]string{"memory": "", "Redis": single.URL(), "Cluster": cluster.URL()} {
		t.Run(name, func(t *testing.T) {
			r := limitertest.New(t, "domain: unused")
			r.Config = config
			if url != "" {
				testenv.AvoidMidnight()
				store, err := redisstore.New(url, redisstore.Options{Timeout: testenv.Patience})
				testenv.Must(t, err)
				defer store.Close()
				r.Store = store
			}
			s := serviceOf(r, Options{HideShadows: true})
			calls := 0
			for line := range strings.Lines(testenv.ReadFile(t, "testdata/reference/calls.jsonl")) {
				var c struct{ Call, Answer json.RawMessage }
				testenv.Must(t, json.Unmarshal([]byte(line), &c))
				got := response(t, post(s, string(c.Call)).Body.String())
				for _, status := range got.GetStatuses() {
					status.DurationUntilReset = nil
				}
				calls++
				if !proto.Equal(got, response(t, string(c.Answer))) {
					t.Fatalf("line %d: %s\n got %v\nwant %s", calls, c.Call, got, c.Answer)
				}
			}
			testenv.Equal(t, "calls", calls, 1000)
		})
	}
}

func TestPolicyAnswer(t *testing.T) {
	s := serviceOf(limitertest.New(t,
		"{domain: api, headers: [], rules: [{name: a, limits: {rate: 6/m, burst: 1}}, "+
			"{name: trial, limits: 0/m, shadow: true}]}"),
		Options{})
	call := descriptor("user", "") + "," + descriptor("path", "")
	const status = "{'code':'%[1]s','currentLimit':{'name':'a','requestsPerUnit':6,'unit':'MINUTE'}," +
		"'durationUntilReset':'10s'}"
	const answer = "{'overallCode':'%[1]s','statuses':[" + status + ",{'code':'%[1]s'}" +
		"],'dynamicMetadata':{'rule':'a','tier':'anonymous','shadow_denied':'trial'}%[2]s}"
	expect(t, s, call, fmt.Sprintf(answer, "OK", ""))
	body, err := json.Marshal([]byte(`{"error":{"code":"rate_limit_exceeded","message":"Rate limit exceeded: 6 ` +
		`requests per minute, with a burst of ` +
		`1.","rule":"a","limit":1,"retry_after":10,"reset_at":"2026-01-01T12:00:10Z"}}`))
	testenv.Must(t, err)
	expect(t, s, call, fmt.Sprintf(answer, "OVER_LIMIT",
		",'responseHeadersToAdd':[{'key':'Retry-After','value':'10'},{'key':'Content-Type',"+
			"'value':'application/json'}],'rawBody':"+string(body)))
}

func TestDescriptorCosts(t *testing.T) {
	s := serviceOf(limitertest.New(t,
		"{domain: api, descriptors: [{key: k, rate_limit: {window: 30s, requests_per_unit: 10}}]}"), Options{})
	answer := func(code string, remaining int) string {
		return fmt.Sprintf("{'overallCode':'%s','statuses':[{'code':'%[1]s',"+
			"'currentLimit':{'requestsPerUnit':10,'unit':'SECOND','unitMultiplier':30},"+
			"'limitRemaining':%d,'durationUntilReset':'30s'}]}", code, remaining)
	}
	expect(t, s, descriptor("k", ",'hitsAddend':5,'isNegativeHits':true"), answer("OK", 10))
	expect(t, s, descriptor("k", ",'hitsAddend':10"), answer("OK", 0))
	expect(t, s, descriptor("k", ",'hitsAddend':0"), answer("OK", 0))
	expect(t, s, descriptor("k", ",'hitsAddend':4"), answer("OVER_LIMIT", 0))
	expect(t, s, descriptor("k", ",'hitsAddend':0"), answer("OVER_LIMIT", 0))
	expect(t, s, descriptor("k", ",'hitsAddend':7,'isNegativeHits':true"), answer("OK", 3))
}

func TestLimitHeadersAndMetadata(t *testing.T) {
	s := serviceOf(limitertest.New(t, `{domain: api, descriptors: [
		{key: a, rate_limit: {unit: minute, requests_per_unit: 9},
			metadata: {plan: {name: gold}, list: [1.5, true, null]}},
		{key: b, rate_limit: {unit: hour, requests_per_unit: 5}, metadata: {plan: {name: tin, size: 2}}},
		{key: c, rate_limit: {unit: day, requests_per_unit: 0}, quota_mode: true, metadata: {lost: true}},
		{key: d, rate_limit: {unit: day, requests_per_unit: 0}, quota_mode: true, shadow_mode: true}]}`),
		Options{
			EchoMetadata: true,
			HideShadows:  true,
			LimitHeaders: LimitHeaders{Response: &HeaderNames{"L", "Left", "Reset"}},
		})
	got := response(t, post(s, strings.ReplaceAll("{'domain':'api','hitsAddend':2,'descriptors':["+
		descriptor("a", ",'hitsAddend':1")+","+descriptor("b", "")+","+descriptor("c", "")+","+descriptor("d", "")+"]}",
		"'", `"`)).Body.String())
	got.Statuses = nil
	want := response(t, `{"overallCode":"OK",
		"responseHeadersToAdd":[{"key":"L","value":"0"},{"key":"Left","value":"0"},{"key":"Reset","value":"43200"}],
		"dynamicMetadata":{"domain":"api","hitsAddend":2,
			"descriptors":[{"entries":["a=v"],"hitsAddend":1},
				{"entries":["b=v"]},{"entries":["c=v"]},{"entries":["d=v"]}],
			"metadata":{"plan":{"name":"gold","size":2},"list":[1.5,true,null]}}}`)
	if !proto.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestBadJSON(t *testing.T) {
	s := serviceOf(limitertest.New(t, "{domain: api, descriptors: []}"), Options{})
	for body, want := range map[string]string{
		"":                                     "expected a body such as",
		`{"domian":"api"}`:                     "domian",
		`{"descriptors":[{}]}`:                 "no domain",
		`{"domain":"api"}`:                     "no descriptors",
		strings.Repeat(" ", MaxMessageBytes+1): "at most",
		`{"domain":"api","descriptors":[{"limit":{"requestsPerUnit":1}}]}`: "no valid unit",
	} {
		got := post(s, body)
		testenv.Equal(t, "status", got.Code, http.StatusBadRequest)
		testenv.Contains(t, got.Body.String(), want)
	}
}

func TestPanicIsContained(t *testing.T) {
	r := limitertest.New(t, "{domain: api, rules: [{name: a, limits: 1/s}]}")
	r.Store = limitertest.PanickingStore{}
	testenv.Contains(t, post(serviceOf(r, Options{}), `{"domain":"api","descriptors":[{}]}`).Body.String(),
		"internal error")
	r.ExpectMetrics("weir_panics_total 1")
}
