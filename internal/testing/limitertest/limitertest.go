// Package limitertest sets up a limiter on a controlled clock, for the tests of
// what is built on one.
package limitertest

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/keeper"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/internal/operator/overrides"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A Rig is a limiter with one configuration and a memory store.
type Rig struct {
	*testenv.Clock
	Limiter *limiter.Limiter
	Config  *descriptors.Config
	Store   engine.Store
	// Overrides are in memory, whatever the Store.
	Overrides *keeper.Keeper
	Metrics   *metrics.Metrics
	Log       *testenv.Log
	t         testing.TB
}

// New returns a rig for the text of a configuration file.
func New(t testing.TB, text string) *Rig {
	t.Helper()
	r := &Rig{Clock: testenv.NewClock(), Metrics: metrics.New(), Log: &testenv.Log{}, t: t}
	r.Load(text)
	r.Store = engine.NewMemory(engine.MemoryOptions{Now: r.Now})
	r.Overrides = keeper.Open(keeper.Options{Log: r.Logger(), Now: r.Now})
	t.Cleanup(r.Overrides.Close)
	r.Limiter = limiter.New(limiter.Options{Metrics: r.Metrics, Log: r.Logger()})
	return r
}

// Load replaces the configuration.
func (r *Rig) Load(text string) {
	r.t.Helper()
	var err error
	r.Config, err = descriptors.Parse([]descriptors.File{{Name: "test.yaml", Text: []byte(text)}},
		descriptors.Options{})
	testenv.Must(r.t, err)
}

// Logger returns a logger that writes to Log.
func (r *Rig) Logger() *slog.Logger { return slog.New(slog.NewTextHandler(r.Log, nil)) }

// Call builds a call to the domain "api". Descriptors are split by ";", and
// their key=value entries by spaces.
func Call(attributes string) *descriptors.Call {
	call := &descriptors.Call{Domain: "api"}
	for descriptor := range strings.SplitSeq(attributes, ";") {
		var d descriptors.Descriptor
		for entry := range strings.FieldsSeq(descriptor) {
			key, value, _ := strings.Cut(entry, "=")
			d.Entries = append(d.Entries, descriptors.Entry{Key: key, Value: value})
		}
		call.Descriptors = append(call.Descriptors, d)
	}
	return call
}

// Decide returns the answer to a call, which must not fail.
func (r *Rig) Decide(ctx context.Context, call *descriptors.Call) *limiter.Answer {
	r.t.Helper()
	var a limiter.Answer
	rules.SetOverrides(call, r.Overrides.Current())
	testenv.Must(r.t, r.Limiter.Decide(ctx, r.Config, r.Store, call, &a))
	return &a
}

// Ask is Decide for Call(attributes), made the given number of times. It
// returns the last answer.
func (r *Rig) Ask(times int, attributes string) (a *limiter.Answer) {
	r.t.Helper()
	for range times {
		a = r.Decide(context.Background(), Call(attributes))
	}
	return a
}

// Desk returns what operators use to change the rig's overrides.
func (r *Rig) Desk() overrides.Desk {
	return overrides.Desk{Keeper: r.Overrides, Domains: r.Config.Domains()}
}

// Override imports lines of CSV, which must be good.
func (r *Rig) Override(lines ...string) overrides.Imported {
	r.t.Helper()
	result, err := r.Desk().Import(context.Background(), strings.NewReader(strings.Join(lines, "\n")),
		overrides.ImportOptions{})
	if rows, areBad := errors.AsType[overrides.BadRows](err); areBad {
		r.t.Fatalf("%+v", []overrides.BadRow(rows))
	}
	testenv.Must(r.t, err)
	return result
}

// Get returns the body with which a handler answers GET /.
func Get(handler http.Handler) string {
	recorder := httptest.NewRecorder()
	handler.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, "/", nil))
	return recorder.Body.String()
}

// ExpectMetrics fails the test unless the metrics have each of the lines.
func (r *Rig) ExpectMetrics(lines ...string) {
	r.t.Helper()
	testenv.ExpectLines(r.t, Get(r.Metrics.Handler()), lines...)
}

// A PanickingStore stands for a bug.
type PanickingStore struct{ *engine.Memory }

// Decide panics.
func (PanickingStore) Decide(context.Context, []engine.Check) (engine.Decision, error) {
	panic("a bug")
}
