package admin

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/core/reload"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

type operation struct {
	Security   []map[string][]string
	Parameters []struct{ Name string }
}

func operations(t *testing.T) map[string]operation {
	var description struct {
		Paths map[string]map[string]operation
	}
	testenv.Must(t, yaml.Unmarshal([]byte(openAPI), &description))
	byRoute := map[string]operation{}
	for path, methods := range description.Paths {
		for method, o := range methods {
			byRoute[strings.ToUpper(method)+" "+path] = o
		}
	}
	return byRoute
}

// closeObjects has each object refuse a field that is not described. Clients are told no such thing.
func closeObjects(value any) {
	object, isObject := value.(map[string]any)
	if _, hasFields := object["properties"]; hasFields {
		object["additionalProperties"] = false
	}
	if isObject {
		for _, inner := range object {
			closeObjects(inner)
		}
	}
}

// schemas returns a function that checks JSON against the schema at a place in the description.
func schemas(t *testing.T) func(text string, place ...string) {
	var description any
	testenv.Must(t, yaml.Unmarshal([]byte(openAPI), &description))
	closeObjects(description)
	asJSON, err := json.Marshal(description)
	testenv.Must(t, err)
	document, err := jsonschema.UnmarshalJSON(bytes.NewReader(asJSON))
	testenv.Must(t, err)
	compiler := jsonschema.NewCompiler()
	compiler.AssertFormat()
	testenv.Must(t, compiler.AddResource("openapi.json", document))
	return func(text string, place ...string) {
		t.Helper()
		for i := range place {
			place[i] = strings.ReplaceAll(place[i], "/", "~1")
		}
		pointer := strings.Join(place, "/") + "/content/application~1json/schema"
		schema, err := compiler.Compile("openapi.json#/" + pointer)
		testenv.Must(t, err)
		value, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
		testenv.Must(t, err)
		if err := schema.Validate(value); err != nil {
			t.Errorf("%v\nin %s", err, text)
		}
	}
}

func TestOpenAPIDescribesEveryRoute(t *testing.T) {
	described := operations(t)
	for _, r := range (&Server{}).routes() {
		name := r.method + " " + r.path
		o, isDescribed := described[name]
		testenv.Equal(t, name+" is described", isDescribed, true)
		testenv.Equal(t, name+" is open", len(o.Security) > 0 && len(o.Security[0]) == 0, r.isOpen)
		delete(described, name)
	}
	testenv.Equal(t, "described, but no route", fmt.Sprint(slices.Collect(maps.Keys(described))), "[]")
}

func TestRoutesDoAsOpenAPISays(t *testing.T) {
	const policy = "{domain: api, rules: [{name: plan, tiers: {pro: 9/s}, limits: {quota: 1/day, report: true}}]}"
	r := limitertest.New(t, policy)
	source := &reload.Source{Metrics: r.Metrics, Log: r.Logger()}
	testenv.Must(t, source.Apply([]descriptors.File{{Text: []byte(policy)}}))
	r.Ask(2, "user=a")
	handler := (&Server{
		Sites: sitesOf(source, r), Log: r.Logger(), Metrics: r.Metrics, Denied: &r.Limiter.Denied,
		Ready: func() bool { return true }, Loopback: true,
	}).Handler()
	send := func(line, body string) *httptest.ResponseRecorder {
		method, target, _ := strings.Cut(line, " ")
		request := httptest.NewRequest(method, "http://localhost"+target, strings.NewReader(body))
		request.Header.Set("Content-Type", "application/json")
		if request.URL.Path == ImportPath {
			request.Header.Set("Content-Type", "text/csv")
		}
		got := httptest.NewRecorder()
		handler.ServeHTTP(got, request)
		return got
	}

	check := schemas(t)
	untried := operations(t)
	const query = `{"domain":"api","attributes":["user=a"],"rules":["plan"]}`
	for _, c := range []struct{ line, body, want string }{
		{"POST " + OverridesPath, `{"domain":"api","client":"user=a","tier":"pro","rule":"plan","rate":"5/s",` +
			`"quota":["7/day"],"deny":true,"for":"1h","reason":"r"}`, `"kind":"quota"`},
		{"POST " + OverridesPath, `{"client":"user=a","exempt":true,"rule":"plan","expires":"2030-01-01"}`,
			`"others":[{`},
		{"POST " + RemovePath, `{"domain":"api","client":"user=a","only":"exempt","rule":"plan"}`, `"removed":[{`},
		{"POST " + ImportPath + "?dry_run=true&replace=true&domain=api", "user,tier\nb,pro", `"removed":4`},
		{"GET " + OverridesPath + "?client=user%3Da&newest=3&orphaned=false", "", `"total":4`},
		{"POST " + ExplainPath, query, `"effect":"blocked"`},
		{"POST " + UsagePath, query, `"limit":7,"used":1`},
		{"POST " + ResetPath, query, `"cleared":true`},
		{"GET " + ReportPath + "?period=2026-01-01&rule=plan", "", `"used":1`},
		{"GET " + TopPath + "?limit=1", "", `"override_client":"user=a"`},
		{"GET " + StatusPath, "", `"active":4`},
	} {
		got := send(c.line, c.body)
		testenv.Equal(t, c.line, got.Code, http.StatusOK)
		testenv.Contains(t, got.Body.String(), c.want)
		route, _, _ := strings.Cut(c.line, "?")
		method, path, _ := strings.Cut(route, " ")
		check(got.Body.String(), "paths", path, strings.ToLower(method), "responses", "200")
		if c.body == query {
			check(c.body, "components", "requestBodies", "Query")
		} else if strings.HasPrefix(c.body, "{") {
			check(c.body, "paths", path, "post", "requestBody")
		}
		delete(untried, route)
	}
	testenv.Equal(t, "untried", fmt.Sprint(slices.Collect(maps.Keys(untried))), "[GET "+OpenAPIPath+"]")
	testenv.Equal(t, "served", send("GET "+OpenAPIPath, "").Body.String(), openAPI)
	testenv.Contains(t, send("GET "+ReportPath+"?format=csv", "").Body.String(), `"user=a",1,1,0`)

	failure := send("POST "+ImportPath, "user,tier\nb,gold")
	testenv.Equal(t, "status of a bad file", failure.Code, http.StatusBadRequest)
	testenv.Contains(t, failure.Body.String(), `"row":2`)
	check(failure.Body.String(), "components", "responses", "Failure")

	// These routes refuse an unknown parameter, and list those that they read.
	for _, route := range []string{"GET " + OverridesPath, "POST " + ImportPath, "GET " + ReportPath} {
		var described []string
		for _, p := range operations(t)[route].Parameters {
			described = append(described, p.Name)
		}
		var refusal Failure
		testenv.Must(t, json.Unmarshal(send(route+"?nonsense=1", "").Body.Bytes(), &refusal))
		_, list, _ := strings.Cut(refusal.Error, "expected one of ")
		read := slices.Sorted(strings.SplitSeq(list, ", "))
		testenv.Equal(t, route, fmt.Sprint(read), fmt.Sprint(slices.Sorted(slices.Values(described))))
	}
}
