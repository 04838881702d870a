package compat

import (
	"fmt"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/envoy/settings"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

// read starts the server as the stock image's command, with arguments.
func read(environment string, args ...string) (settings.Settings, []string, error) {
	return Read(append([]string{"/bin/ratelimit"}, args...), strings.Fields(environment))
}

func TestDefaults(t *testing.T) {
	s, notes, err := read("")
	testenv.Must(t, err)
	testenv.Equal(t, "settings",
		fmt.Sprintln(s.Config, s.GRPCAddr, s.HTTPAddr, s.AdminAddr,
			s.Store.RedisURL, s.Stats.StatsDAddr, s.LogLevel, s.MaxConnectionAge, notes),
		"/srv/runtime_data/current/config 0.0.0.0:8081 0.0.0.0:8080 0.0.0.0:6070 "+
			"unix:///var/run/nutcracker/ratelimit.sock localhost:8125 WARN 24h0m0s []\n")
}

func TestSwitches(t *testing.T) {
	s, notes, err := read(`HOST=:: GRPC_UDS=/run/rl.sock
		SHADOW_MODE=true QUOTA_MODE=1 MERGE_DOMAIN_CONFIG=True CACHE_KEY_PREFIX=p_
		STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT=true RESPONSE_DYNAMIC_METADATA=true
		LIMIT_RESPONSE_HEADERS_ENABLED=true LIMIT_RESET_HEADER=X-Reset
		USE_PROMETHEUS=true TRACING_ENABLED=true TRACING_EXPORTER_PROTOCOL=grpc
		REDIS_POOL_SIZE=4 MEMCACHE_HOST_PORT=m:1`)
	testenv.Must(t, err)
	testenv.Equal(t, "settings",
		fmt.Sprintln(s.HTTPAddr, s.GRPCAddr, s.Shadow, s.EchoMetadata,
			s.Load.QuotaMode, s.Load.MergeDomains, s.Load.SpareDenied,
			s.Store.KeyPrefix, *s.LimitHeaders.Response,
			s.Stats.PrometheusAddr, s.Stats.StatsDAddr == "", s.Tracing.Protocol),
		"[::]:8080 unix:/run/rl.sock true true true true true p_ "+
			"{RateLimit-Limit RateLimit-Remaining X-Reset} :9090 true grpc\n")
	testenv.Contains(t, strings.Join(notes, "\n"), "REDIS_POOL_SIZE has no effect", "MEMCACHE_HOST_PORT has no effect")
}

func TestRedisURL(t *testing.T) {
	a, b := testenv.FreeAddr(t), testenv.FreeAddr(t)
	addrs := strings.NewReplacer("<a>", a, "<b>", b)
	for _, c := range []struct{ env, want string }{
		{"REDIS_SOCKET_TYPE=tcp REDIS_URL=<a> REDIS_AUTH=p/w@?", "redis://:p%2Fw%40%3F@<a>"},
		{"REDIS_SOCKET_TYPE=tcp REDIS_URL=redis://<a>/2 REDIS_AUTH=u:p:w", "redis://u:p%3Aw@<a>/2"},
		{"REDIS_URL=/nonexistent/r.sock REDIS_AUTH=pw", "unix://:pw@/nonexistent/r.sock"},
		{
			"REDIS_TYPE=CLUSTER REDIS_URL=<a>,<b> REDIS_TLS=true REDIS_TLS_SKIP_HOSTNAME_VERIFICATION=true",
			"rediss+cluster://<a>,<b>?tls_insecure=true",
		},
		{
			"REDIS_TYPE=sentinel REDIS_URL=main,<a>,<b> REDIS_SENTINEL_AUTH=s:p&w",
			"redis+sentinel://<a>,<b>/main?sentinel_password=p%26w&sentinel_username=s",
		},
	} {
		s, _, err := read(addrs.Replace(c.env))
		testenv.Must(t, err)
		testenv.Equal(t, c.env, s.Store.RedisURL, addrs.Replace(c.want))
		store, err := redisstore.New(s.Store.RedisURL, redisstore.Options{})
		testenv.Must(t, err)
		testenv.Must(t, store.Close())
	}
}

func TestWhatStopsTheStart(t *testing.T) {
	for env, want := range map[string]string{
		"BACKEND_TYPE=memcache":             "not supported",
		"REDIS_PERSECOND=true":              "not supported",
		"REDIS_AWS_IAM_AUTH=true":           "not supported",
		"REDIS_AUTH=a REDIS_AUTH_FILE=/a":   "expected only one",
		"REDIS_URL=redis:6379":              "set it to tcp",
		"REDIS_TYPE=sentinel REDIS_URL=a:1": "MASTER,HOST:PORT",
		"PORT=http":                         `PORT is "http"; expected a port number`,
		"SHADOW_MODE=yes":                   "expected true or false",
		"CONFIG_TYPE=etcd":                  "expected one of file, grpc_xds_sotw",
		"GRPC_SERVER_USE_TLS=true":          "needs GRPC_SERVER_TLS_CERT",
	} {
		_, _, err := read(env)
		testenv.Contains(t, fmt.Sprint(err), want)
	}
}

func TestQuirks(t *testing.T) {
	root := t.TempDir()
	file := testenv.WriteFile(t, root, "config.yaml", "")
	s, _, err := read("STATSD_PROTOCOL=udp REDIS_TIMEOUT=0 RUNTIME_ROOT=" + root)
	testenv.Must(t, err)
	testenv.Equal(t, "settings", fmt.Sprint(s.Stats.UDP, s.Store.RedisTimeout, s.Config == file), "true 1s true")
}

func TestNewerVariables(t *testing.T) {
	s, notes, err := read(`USE_CALENDAR_MONTH_RATE_LIMIT=true SANITIZE_DESCRIPTOR_METRIC_DOTS=true
		LIMIT_REQUEST_HEADERS_ENABLED=true LIMIT_REQUEST_REMAINING_HEADER=X-Left LIMIT_PER_UNIT_HEADERS_ENABLED=true
		REDIS_URL=redis://cache REDIS_AUTH_FILE=/run/auth`)
	testenv.Must(t, err)
	testenv.Equal(t, "settings",
		fmt.Sprintln(s.Load.CalendarMonths, s.Stats.FlatNames, *s.LimitHeaders.Request, s.LimitHeaders.PerUnit,
			s.LimitHeaders.Response == nil, s.Store.RedisURL, notes),
		"true true {RateLimit-Limit X-Left RateLimit-Reset} true true redis://cache?auth_file=%2Frun%2Fauth []\n")
}

func TestVariablesWithNoEffectAreNamed(t *testing.T) {
	for name, named := range map[string]bool{
		"USE_CALENDAR_YEAR_RATE_LIMIT": true,
		"WEEK_RATE_LIMIT_RESET_DAY":    true,
		"GRPC_MAX_CONCURRENT_STREAMS":  true,
		"REDIS_PASSWORD":               true,
		"REDIS_TLS_CACERT":             true,
		"LIMIT_RESET_HEADER":           true,
		"CACHE_KEY_PREFIX":             false,
		"RUNTIME_WATCH_ROOT":           false,
		"HOME":                         false,
		"REDIS_PORT":                   false,
		"REDIS_PORT_6379_TCP_ADDR":     false,
		"RATELIMIT_SERVICE_PORT_GRPC":  false,
		"GRPC_GO_LOG_SEVERITY_LEVEL":   false,
	} {
		_, notes, err := read(name + "=hunter2")
		testenv.Must(t, err)
		testenv.Equal(t, name+" is named", strings.Contains(fmt.Sprint(notes), name+" has no effect"), named)
		testenv.Omits(t, fmt.Sprint(notes), "hunter2")
	}
}

func TestAnyArgumentIsTolerated(t *testing.T) {
	s, notes, err := read("", "--serviceAddr=hunter2", "--replicas", "3", "-v", "hunter2", "--log-level", "trace",
		"--", "-shadow", "--key-prefix")
	testenv.Must(t, err)
	testenv.Equal(t, "settings", fmt.Sprint(s.Store.Replicas, s.Shadow, s.LogLevel), "3 true WARN")
	for i, note := range notes {
		notes[i], _, _ = strings.Cut(note, " has no effect")
	}
	testenv.Equal(t, "notes", strings.Join(notes, ", "), "--serviceAddr, -v, argument 5, --log-level, --, --key-prefix")

	_, _, err = read("PORT=x", "--help")
	testenv.Equal(t, "asking for help", err, settings.ErrHelp)
}

func TestOwnConfigurationIsReadStrictly(t *testing.T) {
	s, notes, err := read("RUNTIME_ROOT=/data PORT=1", "--config", "policy.yaml")
	testenv.Must(t, err)
	testenv.Equal(t, "address", s.HTTPAddr, "127.0.0.1:8080")
	testenv.Contains(t, fmt.Sprint(notes), "variables have no effect, since --config is given")

	_, _, err = read("WEIR_CONFIG=policy.yaml", "--replica=3")
	testenv.Contains(t, fmt.Sprint(err), "unknown flag: --replica")
	_, _, err = Read([]string{"envoy-rls"}, nil)
	testenv.Equal(t, "with nothing", err, ErrNoConfig)
}
