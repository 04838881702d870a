package integration

import (
	"maps"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/envoy/settings"
	"github.com/weir-limiter/weir/internal/standin/compat"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

// The files under testdata/promises list the names that users rely on. A line
// may be added to them, but never changed or removed.

func promises(path ...string) string {
	return testenv.Root("integration", "testdata", "promises", filepath.Join(path...))
}

func promised(t *testing.T, file string) []string {
	return strings.Split(strings.TrimSpace(testenv.ReadFile(t, promises(file))), "\n")
}

// expectPromised fails the test unless a file lists exactly the names found.
func expectPromised(t *testing.T, file string, found []string) {
	t.Helper()
	want := promised(t, file)
	for _, name := range want {
		if !slices.Contains(found, name) {
			t.Errorf("%s promises %q, which is gone", file, name)
		}
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(found))) {
		if !slices.Contains(want, name) {
			t.Errorf("add to %s: %s", file, name)
		}
	}
}

// firstGroups returns what the first group of pattern matches, each time.
func firstGroups(pattern, text string) (groups []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		groups = append(groups, match[1])
	}
	return groups
}

func TestPromisedFlags(t *testing.T) {
	commands := []string{"envoy-rls", "kong-plugin", "weirctl"}
	for _, parent := range []string{"", "override"} {
		_, list, _ := strings.Cut(weirctl(t, strings.Fields(parent+" --help")...), "Available Commands:")
		for _, name := range firstGroups(`(?m)^  ([a-z]+) `, list) {
			commands = append(commands, strings.TrimSpace("weirctl "+parent)+" "+name)
		}
	}
	var found []string
	for _, command := range commands {
		words := strings.Fields(command + " --help")
		for _, names := range firstGroups(`(?m)^ +((?:-\w, )?--?[a-z][a-z-]*)`, outputOf(t, words[0], words[1:]...)) {
			for name := range strings.SplitSeq(names, ", ") {
				found = append(found, command+" "+name)
			}
		}
	}
	expectPromised(t, "flags.txt", found)
}

func TestPromisedVariables(t *testing.T) {
	read := map[string]bool{}
	// Some variables are read only if others are set.
	for _, environment := range []string{
		"LIMIT_REQUEST_HEADERS_ENABLED=true",
		"REDIS_TYPE=sentinel REDIS_TLS=true GRPC_SERVER_USE_TLS=true LIMIT_RESPONSE_HEADERS_ENABLED=true",
		"CONFIG_TYPE=GRPC_XDS_SOTW CONFIG_GRPC_XDS_SERVER_USE_TLS=true TRACING_ENABLED=true USE_PROMETHEUS=true",
	} {
		getenv := func(name string) string {
			read[name] = true
			return strings.Join(firstGroups(`\b`+name+`=(\S+)`, environment), "")
		}
		_, _, _ = compat.Settings(getenv, nil) // What is wrong with the values does not matter here.
		s := settings.Default()
		testenv.Must(t, s.Parse(nil, getenv))
	}
	expectPromised(t, "variables.txt", slices.Collect(maps.Keys(read)))

	s := startServer(t, "--config", example("policy.yaml"), "--admin-token", "t0ken")
	p := testenv.Start(t, []string{"WEIR_ADMIN_TOKEN=t0ken"}, binary(t, "weirctl"), "top", "--admin", s.admin)
	testenv.Equal(t, "exit code of weirctl with WEIR_ADMIN_TOKEN", p.Wait(t), 0)
}

func TestPromisedKeys(t *testing.T) {
	weirctl(t, "validate", "--strict", promises("keys.yaml"))

	fields := firstGroups(`\{"(\w+)":\{"type"`, outputOf(t, "kong-plugin", "-dump", "-reports"))
	expectPromised(t, "kong-config.txt", fields)

	_, err := redisstore.New("redis://127.0.0.1?unknown=1", redisstore.Options{})
	if err == nil {
		t.Fatal("an unknown option was accepted")
	}
	_, options, _ := strings.Cut(err.Error(), "expected one of ")
	expectPromised(t, "redis-url-options.txt", strings.Split(options, ", "))
}

func TestPromisedRoutes(t *testing.T) {
	root := t.TempDir()
	testenv.WriteFile(t, root, "config/policy.yaml", fivePerUser)
	s := startAsRatelimit(t, "RUNTIME_ROOT="+root+" USE_STATSD=false REDIS_URL="+testenv.StartRedis(t).URL())
	listeners := map[string]string{"http": s.http, "admin": s.admin, "kong-plugin": testenv.FreeAddr(t)}
	listeners["kong-admin"] = testenv.FreeAddr(t)
	plugin := startPlugin(t, testenv.ShortDir(t),
		"-metrics-addr", listeners["kong-plugin"], "-admin-addr", listeners["kong-admin"])
	plugin.AwaitListener(t, "tcp", listeners["kong-admin"])
	plugin.AwaitListener(t, "tcp", listeners["kong-plugin"])

	exists := func(route string) bool {
		words := strings.Fields(route)
		status := send(t, words[1]+" http://"+listeners[words[0]]+words[2]).status
		return status != http.StatusNotFound && status != http.StatusMethodNotAllowed
	}
	for _, route := range promised(t, "routes.txt") {
		testenv.Equal(t, route+" exists", exists(route), true)
	}
	for listener := range listeners {
		testenv.Equal(t, "a made-up route exists on "+listener, exists(listener+" GET /api/made-up"), false)
	}
}

func TestPromisedMetrics(t *testing.T) {
	var found []string
	values := regexp.MustCompile(`="[^"]*"`)
	for _, series := range firstGroups(`(?m)^(weir_\S+) `, scrapeEveryMetric(t)) {
		found = append(found, values.ReplaceAllString(series, ""))
	}
	expectPromised(t, "metrics.txt", found)
}
