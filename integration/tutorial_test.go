package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

const shadowWarning = "shadow mode is on"

func tutorialPath() string { return testenv.Root("docs", "tutorial.md") }

// TestTutorial follows the page from top to bottom. A yaml block edits a file, as
// its first line says. An sh block starts a server. A console block has commands
// with what they print, where … stands for any text.
func TestTutorial(t *testing.T) {
	r := newReader(t)
	for _, s := range snippetsOf(testenv.ReadFile(t, tutorialPath())) {
		s.text = r.relocate.Replace(s.text)
		switch s.language {
		case "yaml":
			r.edit(s)
		case "sh":
			r.startServer(s.text)
		case "console":
			r.runCommands(s.text)
		default:
			t.Fatalf("cannot follow a block of %q", s.language)
		}
	}
	expectLoadsCleanly(t, "policy.yaml", r.read("policy.yaml"))
	testenv.Omits(t, r.running["envoy-rls"].String(), shadowWarning)

	// The log format that the page recommends can be replayed as Envoy writes it.
	envoy := r.running["envoy"]
	envoy.Await(t, "its access log", func() bool { return strings.Count(envoy.String(), `"/login"`) >= 7 })
	r.write("live.log", envoy.String())
	r.runCommands("$ weirctl replay --config policy.yaml live.log\n… ip=127.0.0.1 api login …")
}

// A reader does what the tutorial says, in a copy of examples/tutorial. It
// departs from the page only in using free ports and long timeouts.
type reader struct {
	t         *testing.T
	dir       string
	env       []string
	relocate  *strings.Replacer
	listeners map[string]string // by program
	running   map[string]*testenv.Process
}

func newReader(t *testing.T) *reader {
	weir := newServer(t)
	envoy := testenv.FreeAddr(t)
	r := &reader{
		t:   t,
		dir: t.TempDir(),
		relocate: strings.NewReplacer(
			"port_value: 10000", "port_value: "+testenv.Port(envoy),
			"port_value: 9000", "port_value: "+testenv.Port(testenv.FreeAddr(t)),
			"port_value: 8081", "port_value: "+testenv.Port(weir.grpc),
			"127.0.0.1:10000", envoy,
			"127.0.0.1:8080", weir.http,
			"127.0.0.1:6379", testenv.StartRedis(t).Addr,
			"weirctl reset", "weirctl reset --admin "+weir.admin,
			"weirctl top", "weirctl top --admin "+weir.admin,
			"envoy -c", "envoy --disable-hot-restart --concurrency 1 --file-flush-interval-msec 10 -c",
			"timeout: 0.1s", "timeout: 20s",
		),
		listeners: map[string]string{"envoy": envoy, "envoy-rls": weir.http},
		running:   map[string]*testenv.Process{},
	}
	path := []string{filepath.Dir(binary(t, "weirctl")), filepath.Dir(testenv.Tool("envoy")), os.Getenv("PATH")}
	r.env = []string{
		"PATH=" + strings.Join(path, ":"),
		"GORACE=atexit_sleep_ms=0",
		"WEIR_GRPC_ADDR=" + weir.grpc,
		"WEIR_HTTP_ADDR=" + weir.http,
		"WEIR_ADMIN_ADDR=" + weir.admin,
		"WEIR_REDIS_TIMEOUT=10s",
	}
	testenv.Must(t, os.CopyFS(r.dir, os.DirFS(example("tutorial"))))
	r.write("envoy.yaml", r.relocate.Replace(r.read("envoy.yaml")))
	return r
}

func (r *reader) read(name string) string { return testenv.ReadFile(r.t, filepath.Join(r.dir, name)) }

func (r *reader) write(name, text string) { testenv.WriteFile(r.t, r.dir, name, text) }

func (r *reader) edit(s snippet) {
	if name, found := s.directive("Save as"); found {
		r.write(name, s.text)
	} else if name, found := s.directive("Append to"); found {
		r.write(name, r.read(name)+s.text)
	} else if place, found := s.directive("Add to"); found {
		r.addToEnvoy(place, s.text)
	} else if _, found := s.directive("From"); !found {
		r.t.Fatalf("the first line does not say where this goes:\n%s", s.text)
	}
}

func (r *reader) addToEnvoy(place, text string) {
	var config, addition yaml.Node
	testenv.Must(r.t, yaml.Unmarshal([]byte(r.read("envoy.yaml")), &config))
	testenv.Must(r.t, yaml.Unmarshal([]byte(text), &addition))
	added := addition.Content[0].Content
	switch place {
	case "clusters":
		clusters := firstValue(&config, "clusters")
		clusters.Content = append(clusters.Content, added...)
	case "http_filters, before the router":
		filters := firstValue(&config, "http_filters")
		filters.Content = slices.Insert(filters.Content, len(filters.Content)-1, added...)
	case "each virtual host, beside routes":
		for _, host := range firstValue(&config, "virtual_hosts").Content {
			host.Content = append(host.Content, added...)
		}
	default:
		r.t.Fatalf("cannot find %s", place)
	}
	edited, err := yaml.Marshal(&config)
	testenv.Must(r.t, err)
	r.write("envoy.yaml", string(edited))
}

// firstValue returns the value of the first such key at any depth, or nil.
func firstValue(n *yaml.Node, key string) *yaml.Node {
	for i, child := range n.Content {
		if n.Kind == yaml.MappingNode && i%2 == 0 && child.Value == key {
			return n.Content[i+1]
		}
		if value := firstValue(child, key); value != nil {
			return value
		}
	}
	return nil
}

func (r *reader) shell(script string) *testenv.Process {
	return testenv.Start(r.t, r.env, "bash", "-c", fmt.Sprintf("cd %q\n%s", r.dir, script))
}

// startServer first stops an earlier run of the same program, as Ctrl-C would.
func (r *reader) startServer(command string) {
	program, _, _ := strings.Cut(command, " ")
	if earlier := r.running[program]; earlier != nil {
		earlier.Signal(os.Interrupt)
		testenv.Equal(r.t, "exit code of "+program, earlier.Wait(r.t), 0)
	}
	r.running[program] = r.shell("exec " + command)
	r.running[program].AwaitListener(r.t, "tcp", r.listeners[program])
	if strings.Contains(command, "--shadow") {
		r.running[program].AwaitLog(r.t, shadowWarning)
	}
}

func (r *reader) runCommands(transcript string) {
	for _, step := range strings.Split("\n"+transcript, "\n$ ")[1:] {
		command, want, _ := strings.Cut(step, "\n")
		p := r.shell(command)
		code := p.Wait(r.t)
		pattern := strings.ReplaceAll(regexp.QuoteMeta(yamlfile.SingleSpaced(want)), "…", ".*")
		printed := yamlfile.SingleSpaced(p.String())
		if code != 0 || !regexp.MustCompile("^"+pattern+"$").MatchString(printed) {
			r.t.Fatalf("$ %s\nexited with %d, and printed\n%s\nwant\n%s", command, code, p, want)
		}
	}
}
