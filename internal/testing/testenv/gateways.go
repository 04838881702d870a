package testenv

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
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
	// Sidecar has the plugin run beside Kong, and not by it.
	Sidecar bool
	// Reports gives the plugin its log phase.
	Reports bool
	// Config is the declarative config.
	Config  string
	Workers int
	Env     []string
}

// Kong is the real Kong that KONG_BIN names.
type Kong struct {
	URL, AdminURL, Prefix string
	// HTTP2Addr takes HTTP/2 in plain text.
	HTTP2Addr string

	env    []string
	master *Process
}

// StartKong installs the plugin as docs/kong.md says, and returns once Kong and
// the plugin server are listening.
func StartKong(t testing.TB, opts KongOptions) *Kong {
	t.Helper()
	proxy := FreeAddr(t)
	admin := FreeAddr(t)
	k := &Kong{URL: "http://" + proxy, AdminURL: "http://" + admin, HTTP2Addr: FreeAddr(t), Prefix: ShortDir(t)}
	Must(t, os.Chmod(k.Prefix, 0o777)) // The workers may be another user.
	k.env = append(slices.Clone(opts.Env),
		"KONG_DATABASE=off", "KONG_ANONYMOUS_REPORTS=off", "KONG_ADMIN_GUI_LISTEN=off", "KONG_STATUS_LISTEN=off",
		"KONG_PROXY_ACCESS_LOG=off", "KONG_NGINX_DAEMON=off", fmt.Sprint("KONG_NGINX_WORKER_PROCESSES=", opts.Workers),
		"KONG_PROXY_LISTEN="+proxy+" reuseport, "+k.HTTP2Addr+" http2", "KONG_ADMIN_LISTEN="+admin,
		"KONG_DECLARATIVE_CONFIG="+k.Declare(t, opts.Config), "KONG_PLUGINS=bundled,weir")
	query := fmt.Sprint(opts.Plugin, " -dump -reports=", opts.Reports)
	if opts.Sidecar {
		k.env = append(k.env, "KONG_PLUGINSERVER_NAMES=sidecar",
			"KONG_PLUGINSERVER_SIDECAR_QUERY_CMD="+query,
			"KONG_PLUGINSERVER_SIDECAR_SOCKET="+k.Socket())
		if os.Geteuid() == 0 { // The sidecar must be the user of Kong's workers.
			k.env = append(k.env, "KONG_NGINX_USER=root root")
		}
		if KongIsOld(t) {
			k.env = append(k.env, "KONG_PLUGINSERVER_SIDECAR_START_CMD=sleep infinity")
		}
		Start(t, []string{"KONG_PREFIX=" + k.Prefix}, opts.Plugin, strings.Fields(opts.Flags)...).AwaitLog(t, "serving")
	} else {
		k.env = append(k.env, "KONG_PLUGINSERVER_NAMES=weir",
			"KONG_PLUGINSERVER_WEIR_QUERY_CMD="+query,
			"KONG_PLUGINSERVER_WEIR_START_CMD="+strings.TrimSpace(opts.Plugin+" "+opts.Flags),
			"KONG_PLUGINSERVER_WEIR_SOCKET="+k.Socket())
	}
	k.start(t)
	return k
}

// KongIsOld reports whether KONG_BIN is from before 3.8.
func KongIsOld(t testing.TB) bool {
	version, err := exec.Command(os.Getenv("KONG_BIN"), "version").Output()
	Must(t, err)
	return regexp.MustCompile(`^3\.[0-7]\.`).Match(version)
}

// Declare writes the config that Kong reads when it starts or reloads, and returns its path.
func (k *Kong) Declare(t testing.TB, config string) string {
	return WriteFile(t, k.Prefix, "declared.yaml", config)
}

func (k *Kong) start(t testing.TB) {
	t.Helper()
	p := Start(t, k.env, os.Getenv("KONG_BIN"), "start", "-p", k.Prefix)
	k.master = p
	t.Cleanup(func() {
		if k.master != p {
			return
		}
		if t.Failed() {
			log := k.Log(t)
			t.Logf("Kong's log:\n%s", log[max(0, len(log)-6000):])
		}
		k.Stop(t)
	})
	p.Await(t, "Kong's config", func() bool {
		response, err := http.Get(k.AdminURL + "/status")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
	p.AwaitListener(t, "unix", k.Socket())
	time.Sleep(300 * time.Millisecond) // Kong 3.4 skips a plugin until a poll has found its socket.
}

// Stop runs `kong stop`.
func (k *Kong) Stop(t testing.TB) {
	Start(t, k.env, os.Getenv("KONG_BIN"), "stop", "-p", k.Prefix).Wait(t)
	k.master.Signal(syscall.SIGTERM)
	k.master.Wait(t)
	k.master = nil
}

// Restart stops Kong and starts it again.
func (k *Kong) Restart(t testing.TB) {
	t.Helper()
	k.Stop(t)
	k.start(t)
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
