package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/core/keeper"
	"github.com/weir-limiter/weir/internal/operator/overrides"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

// This file reads the API's requests, and writes its replies.

const maxBodyBytes = 1 << 20

// takingJSON adapts a function to a route.
func takingJSON[Body, Reply any](example string, serve func(context.Context, Body) (Reply, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if !requireType(w, r, "application/json") {
			return
		}
		decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBodyBytes))
		decoder.DisallowUnknownFields()
		var body Body
		err := decoder.Decode(&body)
		if err == nil && decoder.More() {
			err = errors.New("more follows the first value")
		}
		if err != nil {
			fail(w, http.StatusBadRequest, fmt.Sprintf("%v; expected a body such as %s", err, example))
			return
		}
		reply, err := serve(r.Context(), body)
		answer(w, reply, err)
	}
}

// requireType is for types that no form can send, and no script can across origins.
func requireType(w http.ResponseWriter, r *http.Request, types ...string) bool {
	kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	if !slices.Contains(types, kind) {
		fail(w, http.StatusUnsupportedMediaType, "send Content-Type: "+strings.Join(types, " or "))
	}
	return slices.Contains(types, kind)
}

// parameters read a query, and keep the first mistake in it.
type parameters struct {
	values url.Values
	read   []string
	err    error
}

func parametersOf(r *http.Request) *parameters {
	values, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		err = errors.New("the query is malformed; percent-encode its values")
	}
	return &parameters{values: values, err: err}
}

func (p *parameters) text(name string) string {
	p.read = append(p.read, name)
	return p.values.Get(name)
}

// count returns zero if the parameter is absent.
func (p *parameters) count(name string) int {
	text := p.text(name)
	n, err := strconv.Atoi(text)
	if text != "" && (err != nil || n < 1) {
		p.err = cmp.Or(p.err, fmt.Errorf("%s must be a number above zero", name))
	}
	return n
}

func (p *parameters) flag(name string) bool {
	text := p.text(name)
	if p.values.Has(name) && text != "true" && text != "false" {
		p.err = cmp.Or(p.err, fmt.Errorf("%s must be true or false", name))
	}
	return text == "true"
}

// done also refuses a parameter that was not read: a misspelt dry_run must not be a real one.
func (p *parameters) done() error {
	for _, name := range slices.Sorted(maps.Keys(p.values)) {
		if !slices.Contains(p.read, name) {
			return fmt.Errorf("unknown parameter %s; %s", yamlfile.QuoteChoice(name, p.read),
				yamlfile.ExpectedOneOf(name, p.read))
		}
	}
	return p.err
}

// answer sends a reply, or the error that took its place.
func answer[Reply any](w http.ResponseWriter, reply Reply, err error) {
	rows, _ := errors.AsType[overrides.BadRows](err)
	switch {
	case errors.Is(err, redisstore.ErrUnavailable), errors.Is(err, keeper.ErrUnavailable),
		errors.Is(err, errNoEntry), errors.Is(err, errNoConfig):
		fail(w, http.StatusServiceUnavailable, err.Error())
	case err != nil:
		respond(w, http.StatusBadRequest, Failure{Error: err.Error(), Rows: rows})
	default:
		respond(w, http.StatusOK, reply)
	}
}

func fail(w http.ResponseWriter, code int, message string) { respond(w, code, Failure{Error: message}) }

func respond[Body any](w http.ResponseWriter, code int, body Body) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // The caller has gone.
}
