package testenv

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

// Tool returns the path of a program: the one on PATH, else the one that
// `make tools` installs.
func Tool(name string) string {
	if path, err := exec.LookPath(name); err == nil {
		return path
	}
	return Root(".tools", "bin", name)
}

var socketAddress = regexp.MustCompile(`\{address: ([^,]+), port_value: (\d+)\}`)

// Relocate changes the socket addresses of an Envoy config, given as HOST:PORT.
// Each must have a replacement, so that none points off loopback.
func Relocate(t testing.TB, config string, addrs map[string]string) string {
	t.Helper()
	return socketAddress.ReplaceAllStringFunc(config, func(match string) string {
		addr, found := addrs[socketAddress.ReplaceAllString(match, "$1:$2")]
		if !found {
			t.Fatalf("no replacement for %s", match)
		}
		return "{address: 127.0.0.1, port_value: " + Port(addr) + "}"
	})
}

// StartEnvoy runs Envoy on a config that listens at addr.
func StartEnvoy(t testing.TB, config, addr string) {
	t.Helper()
	p := Start(t, nil, Tool("envoy"), "--disable-hot-restart", "--concurrency", "1",
		"-c", WriteFile(t, t.TempDir(), "envoy.yaml", config))
	p.AwaitLog(t, "starting workers")
	p.AwaitListener(t, "tcp", addr)
}

// StartUpstream runs examples/upstream.yaml, and returns its address.
func StartUpstream(t testing.TB) string {
	t.Helper()
	addr := FreeAddr(t)
	StartEnvoy(t, Relocate(t, ReadFile(t, Root("examples", "upstream.yaml")), map[string]string{"0.0.0.0:9000": addr}),
		addr)
	return addr
}

// KongOptions describe a DB-less Kong.
type KongOptions struct {
	// Plugin is the path of the plugin's binary, and Flags are its flags.
	Plugin, Flags string
	// Config is the declarative config.
	Config  string
	Workers int
	Env     []string
}

// Kong is the real Kong that KONG_BIN names.
type Kong struct {
	URL, AdminURL, Prefix string
	env                   []string
}

// StartKong returns once Kong and the plugin server are listening.
func StartKong(t testing.TB, opts KongOptions) *Kong {
	t.Helper()
	proxy := FreeAddr(t)
	admin := FreeAddr(t)
	prefix := ShortDir(t)
	k := &Kong{URL: "http://" + proxy, AdminURL: "http://" + admin, Prefix: prefix, env: append(opts.Env,
		"KONG_DATABASE=off", "KONG_ANONYMOUS_REPORTS=off", "KONG_ADMIN_GUI_LISTEN=off", "KONG_STATUS_LISTEN=off",
		"KONG_PROXY_ACCESS_LOG=off", "KONG_NGINX_DAEMON=off", fmt.Sprint("KONG_NGINX_WORKER_PROCESSES=", opts.Workers),
		"KONG_PROXY_LISTEN="+proxy+" reuseport", "KONG_ADMIN_LISTEN="+admin,
		"KONG_DECLARATIVE_CONFIG="+WriteFile(t, prefix, "declared.yaml", opts.Config),
		"KONG_PLUGINS=bundled,weir", "KONG_PLUGINSERVER_NAMES=weir",
		"KONG_PLUGINSERVER_WEIR_QUERY_CMD="+opts.Plugin+" -dump",
		"KONG_PLUGINSERVER_WEIR_START_CMD="+strings.TrimSpace(opts.Plugin+" -kong-prefix "+prefix+" "+opts.Flags),
	)}
	p := Start(t, k.env, os.Getenv("KONG_BIN"), "start", "-p", prefix)
	t.Cleanup(func() {
		if t.Failed() {
			log := k.Log(t)
			t.Logf("Kong's log:\n%s", log[max(0, len(log)-6000):])
		}
		Start(t, k.env, os.Getenv("KONG_BIN"), "stop", "-p", prefix).Wait(t)
		p.Signal(syscall.SIGTERM)
		p.Wait(t)
	})
	p.AwaitListener(t, "unix", k.Socket())
	p.Await(t, "Kong's config", func() bool {
		response, err := http.Get(k.AdminURL + "/status")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
	return k
}

// Socket returns the path of the plugin server's socket.
func (k *Kong) Socket() string { return filepath.Join(k.Prefix, "weir.socket") }

// Log returns Kong's error log, which is at its default level.
func (k *Kong) Log(t testing.TB) string {
	return ReadFile(t, filepath.Join(k.Prefix, "logs", "error.log"))
}

// Reload runs `kong reload`.
func (k *Kong) Reload(t testing.TB) {
	t.Helper()
	if p := Start(t, k.env, os.Getenv("KONG_BIN"), "reload", "-p", k.Prefix); p.Wait(t) != 0 {
		t.Fatalf("kong reload: %s", p)
	}
}
