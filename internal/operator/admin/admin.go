// Package admin serves the status page, and the JSON API that it and weirctl use.
package admin

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"mime"
	"net/http"
	"net/http/pprof"
	"strconv"
	"time"

	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/internal/core/top"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

// The routes of the API.
const (
	StatusPath  = "/api/status"
	TopPath     = "/api/top"
	ExplainPath = "/api/explain"
	UsagePath   = "/api/usage"
	ResetPath   = "/api/reset"
)

const maxQueryBytes = 1 << 20

//go:embed page
var page embed.FS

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
	Clients []top.Entry `json:"clients"`
}

// Failure is the body of an API error.
type Failure struct {
	Error string `json:"error"`
}

// Handler returns the listener's routes.
func (s *Server) Handler() http.Handler {
	assets, _ := fs.Sub(page, "page") // The name is valid.
	mux := http.NewServeMux()
	for _, route := range []string{"/{$}", "/page.css", "/page.js"} {
		mux.Handle("GET "+route, http.FileServerFS(assets))
	}
	mux.HandleFunc("GET "+StatusPath, func(w http.ResponseWriter, r *http.Request) {
		respond(w, http.StatusOK, s.status(s.isOperator(r)))
	})
	mux.HandleFunc("/rlconfig", s.serveRLConfig)

	mux.Handle("GET "+TopPath, s.guard(http.HandlerFunc(s.serveTop)))
	mux.Handle("POST "+ExplainPath, s.guard(query(inDomain(s, explain))))
	mux.Handle("POST "+UsagePath, s.guard(query(inDomain(s, usage))))
	mux.Handle("POST "+ResetPath, s.guard(query(inDomain(s, s.reset))))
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
	limit := 20
	if text := r.URL.Query().Get("limit"); text != "" {
		var err error
		if limit, err = strconv.Atoi(text); err != nil || limit < 1 {
			fail(w, http.StatusBadRequest, "limit must be a number above zero")
			return
		}
	}
	respond(w, http.StatusOK, TopList{s.Denied.Top(time.Now(), limit)})
}

// query adapts a function to a route that takes an inspect.Query.
func query[Reply any](answer func(context.Context, inspect.Query) (Reply, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		// No form can send this type, and no script can across origins.
		if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != "application/json" {
			fail(w, http.StatusUnsupportedMediaType, "send Content-Type: application/json")
			return
		}
		decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxQueryBytes))
		decoder.DisallowUnknownFields()
		var q inspect.Query
		if err := decoder.Decode(&q); err != nil {
			fail(w, http.StatusBadRequest,
				fmt.Sprintf(`%v; expected a body such as {"attributes":["user=alice"]}`, err))
			return
		}
		switch reply, err := answer(r.Context(), q); {
		case errors.Is(err, redisstore.ErrUnavailable):
			fail(w, http.StatusServiceUnavailable, err.Error())
		case err != nil:
			fail(w, http.StatusBadRequest, err.Error())
		default:
			respond(w, http.StatusOK, reply)
		}
	}
}

func fail(w http.ResponseWriter, code int, message string) { respond(w, code, Failure{message}) }

func respond[Body any](w http.ResponseWriter, code int, body Body) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // The caller has gone.
}
