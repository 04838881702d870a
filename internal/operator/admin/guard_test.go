package admin

import (
	"cmp"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/core/reload"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

func TestWhoMayUseWhichRoute(t *testing.T) {
	const policy = "{domain: api, rules: [{name: a, limits: {quota: 1/day, report: true}}]}"
	r := limitertest.New(t, policy)
	source := &reload.Source{Metrics: r.Metrics, Log: r.Logger()}
	testenv.Must(t, source.Apply([]descriptors.File{{Text: []byte(policy)}}))
	r.Ask(2, "user=alice")

	bodies := map[string]string{
		OverridesPath: `{"client":"user=alice","deny":true}`,
		RemovePath:    `{"client":"user=alice"}`,
	}
	const local, token = "localhost:6070", "Authorization: Bearer s3cret"
	for _, c := range []struct {
		name                  string
		loopback              bool
		token, host, header   string
		open, guarded, writes int
	}{
		{"on loopback", true, "", "[::1]:6070", "", 200, 200, 200},
		{"a rebound name", true, "", "evil.example:6070", "", 403, 403, 403},
		{"a name that starts like loopback", true, "", "127.0.0.1.evil.example", "", 403, 403, 403},
		{"a post from another site", true, "", local, "Sec-Fetch-Site: cross-site", 200, 200, 403},
		{"a post from an older browser", true, "", local, "Origin: http://evil.example", 200, 200, 403},
		{"a form", true, "", local, "Content-Type: text/plain", 200, 200, 415},
		{"on loopback, lacking the token", true, "s3cret", local, "", 200, 401, 401},
		{"elsewhere, with no token set", false, "", "weir:6070", "Authorization: Bearer ", 200, 403, 403},
		{"elsewhere, with a wrong token", false, "other", "weir:6070", token, 200, 401, 401},
		{"elsewhere, with the token", false, "s3cret", "weir:6070", token, 200, 200, 200},
	} {
		handler := (&Server{
			Sites: sitesOf(source, r), Log: r.Logger(), Metrics: r.Metrics, Denied: &r.Limiter.Denied,
			Ready: func() bool { return true }, Loopback: c.loopback, Token: c.token,
		}).Handler()
		for route, want := range map[string]int{
			"GET /": c.open, "GET /page.js": c.open, "GET /rlconfig": c.open, "GET " + StatusPath: c.open,
			"GET " + TopPath: c.guarded, "GET /debug/pprof/": c.guarded,
			"POST " + ExplainPath: c.writes, "POST " + UsagePath: c.writes, "POST " + ResetPath: c.writes,
			"GET " + OverridesPath: c.guarded, "POST " + OverridesPath: c.writes, "POST " + RemovePath: c.writes,
			"GET " + ReportPath: c.guarded,
		} {
			method, path, _ := strings.Cut(route, " ")
			body := cmp.Or(bodies[path], `{"attributes":["user=alice"]}`)
			request := httptest.NewRequest(method, "http://"+c.host+path, strings.NewReader(body))
			got := httptest.NewRecorder()
			request.Header.Set("Content-Type", "application/json")
			if name, value, found := strings.Cut(c.header, ": "); found {
				request.Header.Set(name, value)
			}
			handler.ServeHTTP(got, request)
			testenv.Equal(t, c.name+": "+route, got.Code, want)
			if got.Code != http.StatusOK || path == StatusPath || path == "/rlconfig" {
				testenv.Omits(t, got.Body.String(), "alice")
			}
		}
	}
}

func TestOnlyAnOperatorSeesAFilesText(t *testing.T) {
	const policy = "{domain: api, rules: [{name: a, limits: 1/m, match: {path: /private/.*}}]}"
	r := limitertest.New(t, policy)
	source := &reload.Source{Metrics: r.Metrics, Log: r.Logger()}
	testenv.Must(t, source.Apply([]descriptors.File{{Name: "p.yaml", Text: []byte(policy)}}))
	if source.Apply([]descriptors.File{{Name: "p.yaml", Text: []byte("domain: api\nrules: []\ncolour: red")}}) == nil {
		t.Fatal("a bad file loaded")
	}
	handler := (&Server{
		Sites: sitesOf(source, r), Log: r.Logger(), Metrics: r.Metrics,
		Ready: func() bool { return true }, Token: "s3cret",
	}).Handler()
	status := func(token string) string {
		request := httptest.NewRequest(http.MethodGet, StatusPath, nil)
		got := httptest.NewRecorder()
		request.Header.Set("Authorization", "Bearer "+token)
		handler.ServeHTTP(got, request)
		return got.Body.String()
	}
	testenv.Contains(t, status("s3cret"), "p.yaml:3", "colour", "p.yaml:1", "/private")
	testenv.Contains(t, status("wrong"), "p.yaml:3", "p.yaml:1")
	testenv.Omits(t, status("wrong"), "colour", "/private")
}

func TestAPluginWithNoEntryAsksForARetry(t *testing.T) {
	handler := (&Server{Sites: func() []Site { return nil }, Loopback: true}).Handler()
	for _, path := range []string{OverridesPath, ReportPath} {
		got := httptest.NewRecorder()
		handler.ServeHTTP(got, httptest.NewRequest(http.MethodGet, "http://localhost"+path, nil))
		testenv.Equal(t, path, got.Code, http.StatusServiceUnavailable)
	}
}

func sitesOf(source *reload.Source, r *limitertest.Rig) func() []Site {
	store := &backend.Store{Counters: r.Store.(backend.Counters), Overrides: r.Overrides}
	return func() []Site { return []Site{SiteOf(source, store)} }
}
