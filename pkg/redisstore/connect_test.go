package redisstore

import (
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/base/certs"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

func TestParseURL(t *testing.T) {
	for url, want := range map[string]endpoint{
		"redis://cache": {mode: modeSingle, network: "tcp", addrs: []string{"cache:6379"}},
		"redis://u:p%2F@ss@[::1]:7/2": {
			mode:    modeSingle,
			network: "tcp",
			addrs:   []string{"[::1]:7"},
			db:      2,
			auth:    credentials{username: "u", password: "p/@ss"},
		},
		"unix://:p@/run/r.sock?db=3": {
			mode:    modeSingle,
			network: "unix",
			addrs:   []string{"/run/r.sock"},
			db:      3,
			auth:    credentials{password: "p"},
		},
		"rediss+cluster://a:1,b": {
			mode:    modeCluster,
			network: "tcp",
			addrs:   []string{"a:1", "b:6379"},
			tls:     &tlsFiles{},
		},
		"redis+sentinel://a,b:2/main/1?sentinel_password=s": {
			mode:         modeSentinel,
			network:      "tcp",
			addrs:        []string{"a:26379", "b:2"},
			master:       "main",
			db:           1,
			sentinelAuth: credentials{password: "s"},
		},
	} {
		if got, err := parseURL(url); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v; want %+v", url, got, err, want)
		}
	}
}

func TestBadURLIsExplainedWithoutItsPassword(t *testing.T) {
	for url, want := range map[string]string{
		"localhost:6379":                        "expected redis://",
		"http://:hunter2@cache":                 "expected redis://",
		"redis://:hunter2@a,b":                  "redis+cluster://",
		"redis://:hunter2@a/main":               "redis+sentinel://",
		"redis+sentinel://:hunter2@a":           "no master name",
		"redis+cluster://a/1":                   "only database 0",
		"redis://:x/hunter2@a":                  "%2F",
		"redis://:x?hunter2@a":                  "percent-encoded",
		"redis://:hunter2%@a":                   "%25",
		"redis://a?hunter2":                     "password_file",
		"redis://a?tls_ca=ca.crt":               "rediss",
		"rediss://a?tls_ca=/nonexistent/ca.crt": "/nonexistent/ca.crt",
		"redis://a?password_file=/nonexistent":  "password file",
	} {
		if _, err := parseURL(url); err == nil || !strings.Contains(err.Error(), want) ||
			strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want an error about %q", url, err, want)
		}
	}
}

func TestWrongModeNamesTheRightOne(t *testing.T) {
	t.Parallel()
	sentinel := testenv.StartSentinel(t)
	servers := map[mode]string{
		modeSingle:   sentinel.Master.Addr,
		modeSentinel: sentinel.Sentinel.Addr,
		modeCluster:  testenv.StartCluster(t).Masters[0].Addr,
	}
	for actual, addr := range servers {
		for claimed, url := range map[mode]string{
			modeSingle:   "redis://" + addr,
			modeSentinel: "redis+sentinel://" + addr + "/weir",
			modeCluster:  "redis+cluster://" + addr,
		} {
			err := open(t, url, Options{}).Status(t.Context())[0].Err
			if claimed == actual && err != nil ||
				claimed != actual && (!errors.Is(err, ErrWrongMode) ||
					!strings.Contains(err.Error(), modeForms[actual])) {
				t.Errorf("%s on a %s server: %v", url, actual, err)
			}
		}
	}
}

// startTLSRedis returns the address of a server that wants a client certificate, and the files of one.
func startTLSRedis(t *testing.T) (r *testenv.Redis, addr string, client certs.Files) {
	if strings.Contains(testenv.RedisProgram(), "valkey") {
		t.Skip("PyPI's Valkey is built without TLS; this runs on Redis")
	}
	ca := testenv.NewCA(t)
	server := ca.Issue(t, t.TempDir(), "redis")
	addr = testenv.FreeAddr(t)
	r = testenv.StartRedis(t, "--tls-port", testenv.Port(addr),
		"--tls-cert-file", server.Cert, "--tls-key-file", server.Key, "--tls-ca-cert-file", server.CA)
	r.AwaitListener(t, "tcp", addr)
	return r, addr, ca.Issue(t, t.TempDir(), "weir")
}

func TestConnectionClosedWhileIdleCostsNoCall(t *testing.T) {
	r, addr, client := startTLSRedis(t)
	secure := "rediss://" + addr + "?tls_cert=" + client.Cert + "&tls_key=" + client.Key + "&tls_ca=" + client.CA
	for _, url := range []string{r.URL(), secure} {
		s := open(t, url, Options{})
		c := newClient(nil)
		for i := range int64(5) {
			r.Do(t, "client", "kill", "type", "normal")
			if d := decide(t, s, c); d.Degraded || d.Results[0].Used != i+1 {
				t.Errorf("%s: got %+v", url, d)
			}
		}
	}
}

func TestMutualTLS(t *testing.T) {
	_, addr, client := startTLSRedis(t)
	identity := "tls_cert=" + client.Cert + "&tls_key=" + client.Key
	for query, works := range map[string]bool{
		identity + "&tls_ca=" + client.CA:                            true,
		identity + "&tls_ca=" + client.CA + "&tls_server_name=other": false,
		identity + "&tls_insecure=true":                              true,
		identity:                                                     false,
		"tls_ca=" + client.CA:                                        false,
	} {
		if d := decide(t, open(t, "rediss://"+addr+"?"+query, Options{}), newClient(nil)); d.Degraded == works {
			t.Errorf("%s: degraded = %v", query, d.Degraded)
		}
	}
}

func TestUnixSocketAndDatabase(t *testing.T) {
	socket := filepath.Join(testenv.ShortDir(t), "redis.sock")
	r := testenv.StartRedis(t, "--unixsocket", socket)
	r.AwaitListener(t, "unix", socket)
	decide(t, open(t, "unix://"+socket+"?db=3", Options{}), newClient(nil))
	if keyspace := r.Do(t, "info", "keyspace"); !strings.Contains(keyspace, "db3:keys=1") {
		t.Errorf("keyspace is %q", keyspace)
	}
}

// addUser runs the manual's ACL command with the password "first", and then changes.
func addUser(t *testing.T, r *testenv.Redis, changes ...string) {
	manual := testenv.ReadFile(t, testenv.Root("docs", "redis.md"))
	acl := regexp.MustCompile(`(?m)^ACL SETUSER weir .*`).FindString(manual)
	r.Do(t, "acl", "deluser", "weir")
	r.Do(t, append(strings.Fields(strings.Replace(acl, ">PASSWORD", ">first", 1)), changes...)...)
}

func asUser(url string) string { return strings.Replace(url, "://", "://weir:first@", 1) }

func TestDocumentedACLAndRotatedPassword(t *testing.T) {
	r := testenv.StartRedis(t)
	dir := t.TempDir()
	addUser(t, r)
	s := open(t, "redis://weir@"+r.Addr+"/1?password_file="+testenv.WriteFile(t, dir, "password", "first\n"), Options{})
	c := newClient(nil)
	if d := decide(t, s, c); d.Degraded {
		t.Fatal(s.Status(t.Context()))
	}
	testenv.Must(t, s.Reset(t.Context(), []engine.Check{c}))

	r.Do(t, "acl", "setuser", "weir", "resetpass", ">second")
	r.Do(t, "client", "kill", "user", "weir")
	awaitLimit(t, true, nil, s)
	testenv.WriteFile(t, dir, "password", "second\r\n")
	awaitLimit(t, false, nil, s)
}

func TestAuthFileMayNameTheUser(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	dir := t.TempDir()
	addUser(t, r)
	s := open(t, r.URL()+"?auth_file="+testenv.WriteFile(t, dir, "auth", "weir:wrong"), Options{})
	awaitLimit(t, true, nil, s)
	testenv.WriteFile(t, dir, "auth", " weir:first\n")
	awaitLimit(t, false, nil, s)
	testenv.Contains(t, r.Do(t, "client", "list"), "user=weir")

	user, password, err := credentials{authFile: testenv.WriteFile(t, dir, "bare", "first\n")}.load()
	testenv.Equal(t, "with no user", fmt.Sprintf("%q %q %v", user, password, err), `"" "first" <nil>`)
}

func TestFailoverBehindOneAddress(t *testing.T) {
	t.Parallel()
	old := testenv.StartRedis(t, "--protected-mode", "no")
	promoted := testenv.StartRedis(t, "--protected-mode", "no")
	service := testenv.StartLossyProxy(t, old.Addr)
	s := open(t, "redis://"+service.Addr, Options{})
	awaitLimit(t, false, nil, s)

	service.Repoint(promoted.Addr)
	old.Do(t, "replicaof", "127.0.0.1", testenv.Port(promoted.Addr)) // Its connections stay open.
	testenv.Eventually(t, "a counter on the new master", func() bool {
		return !decide(t, s, newClient(nil)).Degraded && len(promoted.Keys(t)) > 0
	})
}
