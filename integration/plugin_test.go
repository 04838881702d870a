package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/kongtest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestPluginReadsOnlyWhatThePolicyUses(t *testing.T) {
	prefix := testenv.ShortDir(t)
	metrics := testenv.FreeAddr(t)
	plugin := startPlugin(t, prefix, "-metrics-addr", metrics)
	peer := kongtest.Start(t, prefix+"/weir.socket")
	peer.Configure(entries{"": inline("api", "{name: r, by: ip, match: {method: GET}, limits: 9/hour}")})
	send(t, "GET "+peer.URL+"/")
	testenv.Equal(t, "calls", peer.Calls.String(),
		"kong.client.get_forwarded_ip\nkong.request.get_method\nkong.response.set_headers\n")
	testenv.Equal(t, "calls that did not wait", peer.Pipelined.Load(), 2)
	plugin.AwaitListener(t, "tcp", metrics)
	testenv.ExpectLines(t, send(t, "GET http://"+metrics+"/metrics").body,
		`weir_decisions_total{domain="api",result="allowed",rule="r",tier="anonymous"} 1`)
}

func TestPluginAsksForTheAddressOnlyIfItStandsIn(t *testing.T) {
	prefix := testenv.ShortDir(t)
	startPlugin(t, prefix)
	peer := kongtest.Start(t, prefix+"/weir.socket")
	peer.Configure(entries{"": with(inline("api", "{name: c, limits: 9/hour}, {name: t, by: tenant, limits: 1/hour}"),
		"attributes", map[string]string{"tenant": "header:X-Tenant"})})
	request := "GET " + peer.URL + "/"
	expectAllowed(t, 1, 2, request, "Host: auth.test", "apikey: demo-alice", "X-Tenant: a")
	testenv.Omits(t, peer.Calls.String(), "get_forwarded_ip")
	for _, from := range []string{"From: 127.0.2.1", "From: 127.0.2.2"} {
		expectAllowed(t, 1, 2, request, "Host: auth.test", "apikey: demo-alice", from)
	}
}

func TestPluginServerIsReplaced(t *testing.T) {
	prefix := testenv.ShortDir(t)
	first := startPlugin(t, prefix)
	peer := kongtest.Start(t, prefix+"/weir.socket")
	peer.Configure(entries{"": onRedis(testenv.StartRedis(t), inline("api", "{name: r, limits: 9/hour}"))})
	remaining := func() string { return send(t, "GET "+peer.URL+"/").Get("RateLimit-Remaining") }
	testenv.Equal(t, "remaining", remaining(), "8")

	second := startPlugin(t, prefix) // As in a reload, both run at once.
	first.Signal(syscall.SIGTERM)
	testenv.Equal(t, "exit code", first.Wait(t), 0)
	testenv.Equal(t, "remaining after a reload", remaining(), "7")

	second.Kill()
	startPlugin(t, prefix)
	testenv.Equal(t, "remaining after a crash", remaining(), "6")
}

func TestDump(t *testing.T) {
	p := testenv.Start(t, nil, binary(t, "kong-plugin"), "-dump")
	testenv.Equal(t, "exit code", p.Wait(t), 0)
	var dump struct {
		Protocol string
		Plugins  []struct {
			Name, Version string
			Priority      int
			Phases        []string
		}
	}
	testenv.Must(t, json.Unmarshal([]byte(p.String()), &dump))
	want := regexp.MustCompile(`^\{ProtoBuf:1 \[\{weir \d+\.\d+\.\d+ 910 \[access\]\}\]\}$`)
	if got := fmt.Sprint(dump); !want.MatchString(got) {
		t.Errorf("dump is %s", got)
	}
	testenv.Contains(t, p.String(), `"referenceable":true`, `"default":100,"between":[1,10000]`)
}

const (
	twoAnHour = "{domain: api, rules: [{name: r, by: tenant, limits: 2/hour}]}"
	misspelt  = "{domain: api, rules: [{name: r, limts: 2/hour}]}"
)

func awaitSavedPolicy(t *testing.T, prefix string) (path string) {
	t.Helper()
	testenv.Eventually(t, "the saved policy", func() bool {
		paths, _ := filepath.Glob(prefix + "/weir-policies/*.json")
		path = strings.Join(paths, "")
		return path != ""
	})
	return path
}

func TestLastGoodPolicyOutlastsThePlugin(t *testing.T) {
	file := tempFile(t, twoAnHour)
	tenant := map[string]string{"tenant": "header:X-Tenant"}
	for name, c := range map[string]struct{ good, bad kongtest.Entry }{
		"inline":       {kongtest.Entry{"policy": twoAnHour}, kongtest.Entry{"policy": misspelt}},
		"missing file": {kongtest.Entry{"policy_file": file}, kongtest.Entry{"policy_file": file + ".gone"}},
		"wrong domain": {kongtest.Entry{"policy_file": file}, kongtest.Entry{"policy_file": file, "domain": "apj"}},
	} {
		t.Run(name, func(t *testing.T) {
			prefix := testenv.ShortDir(t)
			plugin := startPlugin(t, prefix)
			peer := kongtest.Start(t, prefix+"/weir.socket")
			request := "GET " + peer.URL + "/"
			redis := testenv.StartRedis(t, "--requirepass", "s3cret")
			c.good["attributes"] = tenant
			c.good["redis_url"] = "redis://:s3cret@" + redis.Addr
			peer.Configure(entries{"": c.good})
			send(t, request)
			saved := awaitSavedPolicy(t, prefix)
			info, err := os.Stat(saved)
			testenv.Must(t, err)
			testenv.Equal(t, "mode", info.Mode().Perm(), 0o600)
			testenv.Omits(t, testenv.ReadFile(t, saved), "s3cret")

			peer.Configure(entries{"": c.bad})
			for range 2 { // What was inherited is not lost in turn.
				plugin.Kill()
				plugin = startPlugin(t, prefix)
				expectAllowed(t, 2, 3, request, "X-Tenant: a")
				expectAllowed(t, 2, 3, request, "X-Tenant: b")
			}
			testenv.Contains(t, peer.Log.String(), "keeping the entry's last good policy")

			plugin.Kill()
			testenv.Must(t, os.WriteFile(saved, []byte("{"), 0o600))
			startPlugin(t, prefix)
			expectAllowed(t, 3, 3, request)
			testenv.Contains(t, peer.Log.String(), "is not a saved policy", "requests pass unlimited")
		})
	}
}

// startUnderWorker runs the plugin, with no flag, beneath processes that have nginx's
// titles. It returns the ids of the worker and the plugin.
func startUnderWorker(t *testing.T, prefix, socket string) (worker, plugin int) {
	// A shell that reads its script from standard input has no arguments after its title.
	const script = `exec -a "nginx: master process /usr/sbin/nginx -p $PREFIX -c nginx.conf" bash <<'MASTER'
(exec -a "nginx: worker process" bash <<<'"$PLUGIN" & echo "ids $$ $!."; wait') & wait
exec sleep 60
MASTER`
	p := testenv.Start(t, []string{"PREFIX=" + prefix, "PLUGIN=" + binary(t, "kong-plugin")}, "bash", "-c", script)
	p.AwaitListener(t, "unix", socket)
	p.AwaitLog(t, "ids ")
	_, err := fmt.Sscan(firstGroups(`ids (\d+ \d+)\.`, p.String())[0], &worker, &plugin)
	testenv.Must(t, err)
	t.Cleanup(func() { _ = syscall.Kill(worker, syscall.SIGKILL) }) // It may be gone already.
	return worker, plugin
}

func awaitExit(t *testing.T, pid int) {
	t.Helper()
	testenv.Eventually(t, "the plugin to end", func() bool {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		return err != nil || strings.Contains(string(status), "(zombie)")
	})
}

func TestPluginFindsKongsPrefixAndEndsWithItsWorker(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it needs /proc")
	}
	prefix := testenv.ShortDir(t) + "/a prefix"
	testenv.Must(t, os.Mkdir(prefix, 0o755))
	worker, plugin := startUnderWorker(t, prefix, prefix+"/weir.socket")
	testenv.Must(t, syscall.Kill(worker, syscall.SIGKILL))
	awaitExit(t, plugin)

	testenv.WriteFile(t, prefix, ".kong_env",
		"prefix = x\npluginserver_weir_socket = "+prefix+"/a\\#b\nplugins = weir\n")
	startUnderWorker(t, prefix, prefix+"/a#b")
}

func TestPortsAndConnectionsFollowTheNewestPlugin(t *testing.T) {
	prefix := testenv.ShortDir(t)
	metrics, admin := testenv.FreeAddr(t), testenv.FreeAddr(t)
	flags := []string{"-metrics-addr", metrics, "-admin-addr", admin}
	old := startPlugin(t, prefix, flags...)
	peer := kongtest.Start(t, prefix+"/weir.socket")
	peer.Configure(entries{"": inline("api", "{name: r, limits: 99/hour}")})
	expectCounted := func(n int) {
		t.Helper()
		expectAllowed(t, n, n, "GET "+peer.URL+"/")
		awaitBody(t, "http://"+metrics+"/metrics",
			fmt.Sprintf(`weir_requests_total{domain="api",result="allowed"} %d`, n))
		awaitBody(t, "http://"+admin+"/api/status", fmt.Sprintf(`"allowed":%d,`, n))
	}
	expectCounted(1)

	newer := startPlugin(t, prefix, flags...) // The old one lives on, as it does while a WebSocket is open.
	old.AwaitLog(t, "taken over")
	expectCounted(2)

	newer.Kill()
	old.AwaitListener(t, "unix", prefix+"/weir.socket")
	expectCounted(3)

	testenv.Must(t, os.Remove(prefix+"/weir.socket")) // As Kong does when it starts.
	old.AwaitListener(t, "unix", prefix+"/weir.socket")
	testenv.Equal(t, "left", send(t, "GET "+peer.URL+"/").Get("RateLimit-Remaining"), "95")
}

// awaitBody waits out a port that is changing hands.
func awaitBody(t *testing.T, url, want string) {
	t.Helper()
	testenv.Eventually(t, want, func() bool {
		r, err := http.Get(url)
		if err != nil {
			return false
		}
		defer r.Body.Close()
		body, _ := io.ReadAll(r.Body)
		return strings.Contains(string(body), want)
	})
}

func TestPluginsAdminListener(t *testing.T) {
	prefix, admin := testenv.ShortDir(t), testenv.FreeAddr(t)
	plugin := startPlugin(t, prefix, "-admin-addr", admin, "-admin-token-file", tempFile(t, "t0ken\n"))
	plugin.AwaitListener(t, "tcp", admin)
	ctl := func(command string) string {
		p := testenv.Start(t, []string{"WEIR_ADMIN_TOKEN=t0ken"}, binary(t, "weirctl"),
			append(strings.Fields(command), "--admin", admin)...)
		return fmt.Sprint("exit ", p.Wait(t), "\n", p)
	}
	testenv.Contains(t, ctl("status"), "exit 0", "until a request meets")
	testenv.Contains(t, ctl("usage ip=127.0.0.1"), "exit 1", "no entry is in use")
	testenv.Equal(t, "top with no token", send(t, "GET http://"+admin+"/api/top").status, http.StatusUnauthorized)

	peer := kongtest.Start(t, prefix+"/weir.socket")
	redis := testenv.StartRedis(t)
	config := entries{
		"":           onRedis(redis, inline("site", "{name: all, match: {route: open}, limits: 1/hour}")),
		"route.test": inline("other", "{name: own, limits: 5/hour}"),
	}
	peer.Configure(config)
	expectAllowed(t, 1, 4, "GET "+peer.URL+"/")
	expectAllowed(t, 2, 2, "GET "+peer.URL+"/", "Host: route.test")
	testenv.Contains(t, ctl("status"), "exit 0", "is up", "config.policy, 2 rules")
	testenv.Contains(t, ctl("top"), "ip=127.0.0.1  site    all   3")
	testenv.Contains(t, ctl("explain route=open"), "exit 1", `name a domain; the configuration has ["other" "site"]`)
	testenv.Contains(t, ctl("explain --domain site route=open"), "exit 0", "all")
	testenv.Contains(t, ctl("usage --json --domain other ip=127.0.0.1"), `"used": 2,`)
	testenv.Contains(t, ctl("reset --domain site route=open ip=127.0.0.1"), "exit 0")
	expectAllowed(t, 1, 2, "GET "+peer.URL+"/")

	config["service.test"] = with(inline("other", "{name: own, limits: 5/hour}"), "key_prefix", "apart")
	config["auth.test"] = kongtest.Entry{"policy": misspelt}
	peer.Configure(config)
	send(t, "GET "+peer.URL+"/", "Host: service.test")
	send(t, "GET "+peer.URL+"/", "Host: auth.test")
	testenv.Contains(t, ctl("usage --domain other ip=127.0.0.1"), "2 entries have the domain")
	testenv.Contains(t, ctl("status"), "exit 1", `unknown key "limts"`)
	testenv.Omits(t, send(t, "GET http://"+admin+"/api/status").body, "limts")
}

func TestPluginServesKongWithoutItsAdminToken(t *testing.T) {
	prefix, admin := testenv.ShortDir(t), testenv.FreeAddr(t)
	startPlugin(t, prefix, "-admin-addr", admin, "-admin-token-file", prefix+"/none").AwaitLog(t, "listener is off")
	peer := kongtest.Start(t, prefix+"/weir.socket")
	peer.Configure(entries{"": inline("api", "{name: r, limits: 1/hour}")})
	expectAllowed(t, 1, 2, "GET "+peer.URL+"/")
	if _, err := net.Dial("tcp", admin); err == nil {
		t.Error("the admin listener is open")
	}
}
