// Package admin serves the status page, and the JSON API that it and weirctl use.
package admin

import (
	"cmp"
	"context"
	"embed"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"net/http/pprof"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/internal/core/top"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/internal/operator/overrides"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// The routes of the API.
const (
	StatusPath  = "/api/status"
	TopPath     = "/api/top"
	ExplainPath = "/api/explain"
	UsagePath   = "/api/usage"
	ResetPath   = "/api/reset"

	OverridesPath = "/api/overrides"
	RemovePath    = "/api/overrides/remove"
	ImportPath    = "/api/overrides/import"
	ReportPath    = "/api/report"
	OpenAPIPath   = "/api/openapi.yaml"
)

//go:embed page
var page embed.FS

//go:embed openapi.yaml
var openAPI string

// A Server is what the admin listener looks into.
type Server struct {
	Sites   func() []Site
	Metrics *metrics.Metrics
	Log     *slog.Logger
	Denied  *top.Recent
	Ready   func() bool
	// Stats, if set, is served as /stats.
	Stats http.Handler

	// Loopback reports that only this machine can reach the listener.
	Loopback bool
	// Token, if set, guards whatever shows clients or changes state. Off
	// loopback, those routes are off without one.
	Token string
}

// TopList is the reply of TopPath.
type TopList struct {
	Clients []TopEntry `json:"clients"`
}

// A TopEntry is one of the most denied.
type TopEntry struct {
	top.Entry
	// OverrideClient is what an override would name to reach it, if any one client is meant.
	OverrideClient string `json:"override_client,omitempty"`
}

// Failure is the body of an API error.
type Failure struct {
	Error string `json:"error"`
	// Rows are those of a file that was not imported.
	Rows overrides.BadRows `json:"rows,omitempty"`
}

// A route is one of the API's.
type route struct {
	method, path string
	isOpen       bool
	handler      http.HandlerFunc
}

func (s *Server) routes() []route {
	return []route{
		{method: http.MethodGet, path: StatusPath, handler: s.serveStatus, isOpen: true},
		{method: http.MethodGet, path: OpenAPIPath, handler: serveOpenAPI, isOpen: true},
		{method: http.MethodGet, path: TopPath, handler: s.serveTop},
		{method: http.MethodPost, path: ExplainPath, handler: takingJSON(queryExample, inDomain(s, explain))},
		{method: http.MethodPost, path: UsagePath, handler: takingJSON(queryExample, inDomain(s, usage))},
		{method: http.MethodPost, path: ResetPath, handler: takingJSON(queryExample, inDomain(s, s.reset))},
		{method: http.MethodGet, path: OverridesPath, handler: s.listOverrides},
		{method: http.MethodPost, path: OverridesPath, handler: takingJSON(specExample, s.setOverride)},
		{method: http.MethodPost, path: RemovePath, handler: takingJSON(removalExample, s.removeOverride)},
		{method: http.MethodPost, path: ImportPath, handler: s.importOverrides},
		{method: http.MethodGet, path: ReportPath, handler: s.serveReport},
	}
}

// The bodies that errors give as examples.
const (
	queryExample   = `{"attributes":["user=alice"]}`
	specExample    = `{"client":"user=alice","tier":"pro"}`
	removalExample = `{"client":"user=alice"}`
)

// Handler returns the listener's routes.
func (s *Server) Handler() http.Handler {
	assets, _ := fs.Sub(page, "page") // The name is valid.
	mux := http.NewServeMux()
	for _, route := range []string{"/{$}", "/page.css", "/page.js", "/overrides.js"} {
		mux.Handle("GET "+route, http.FileServerFS(assets))
	}
	for _, r := range s.routes() {
		if r.isOpen {
			mux.Handle(r.method+" "+r.path, r.handler)
		} else {
			mux.Handle(r.method+" "+r.path, s.guard(r.handler))
		}
	}
	mux.HandleFunc("/rlconfig", s.serveRLConfig)
	if s.Stats != nil {
		mux.Handle("/stats", s.Stats)
	}

	// pprof's cmdline is left out, since flags may hold secrets.
	mux.Handle("/debug/pprof/", s.guard(http.HandlerFunc(pprof.Index)))
	mux.Handle("/debug/pprof/profile", s.guard(http.HandlerFunc(pprof.Profile)))
	mux.Handle("/debug/pprof/symbol", s.guard(http.HandlerFunc(pprof.Symbol)))
	mux.Handle("/debug/pprof/trace", s.guard(http.HandlerFunc(pprof.Trace)))
	return s.refuseOtherOrigins(mux)
}

func (s *Server) serveStatus(w http.ResponseWriter, r *http.Request) {
	respond(w, http.StatusOK, s.status(s.isOperator(r)))
}

func serveOpenAPI(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/yaml")
	fmt.Fprint(w, openAPI)
}

func explain(_ context.Context, domain placedDomain, q inspect.Query) (descriptors.Explanation, error) {
	return inspect.Explain(domain.config, q)
}

func usage(ctx context.Context, domain placedDomain, q inspect.Query) (inspect.Report, error) {
	return inspect.Usage(ctx, domain.config, domain.store, q)
}

func (s *Server) reset(ctx context.Context, domain placedDomain, q inspect.Query) (inspect.Report, error) {
	report, err := inspect.Reset(ctx, domain.config, domain.store, q)
	for _, c := range report.Counters {
		if c.Cleared && err == nil {
			s.Log.Info("counter reset", "domain", report.Domain, "rule", c.Rule, "client", c.Client, "used", c.Used)
		}
	}
	return report, err
}

func (s *Server) serveTop(w http.ResponseWriter, r *http.Request) {
	parameters := parametersOf(r)
	limit := cmp.Or(parameters.count("limit"), 20)
	if parameters.err != nil {
		answer(w, TopList{}, parameters.err)
		return
	}
	list := TopList{Clients: []TopEntry{}}
	domains := domainsOf(s.Sites())
	for _, denied := range s.Denied.Top(time.Now(), limit) {
		entry := TopEntry{Entry: denied}
		if at := slices.IndexFunc(domains, func(d placedDomain) bool { return d.Name == denied.Domain }); at >= 0 {
			entry.OverrideClient = overrides.ClientOf(domains[at].Domain, denied.Rule, denied.Client.Client)
		}
		list.Clients = append(list.Clients, entry)
	}
	answer(w, list, nil)
}
