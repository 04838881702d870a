package compat

import (
	"fmt"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

func environment(text string) func(string) string {
	values := map[string]string{}
	for pair := range strings.FieldsSeq(text) {
		name, value, _ := strings.Cut(pair, "=")
		values[name] = value
	}
	return func(name string) string { return values[name] }
}

func TestDefaults(t *testing.T) {
	s, notes, err := Settings(environment(""))
	testenv.Must(t, err)
	testenv.Equal(t, "settings",
		fmt.Sprintln(s.Config, s.GRPCAddr, s.HTTPAddr, s.AdminAddr,
			s.Store.RedisURL, s.Stats.StatsDAddr, s.LogLevel, s.MaxConnectionAge, notes),
		"/srv/runtime_data/current/config 0.0.0.0:8081 0.0.0.0:8080 0.0.0.0:6070 "+
			"unix:///var/run/nutcracker/ratelimit.sock localhost:8125 WARN 24h0m0s []\n")
}

func TestSwitches(t *testing.T) {
	s, notes, err := Settings(environment(`HOST=:: GRPC_UDS=/run/rl.sock
		SHADOW_MODE=true QUOTA_MODE=1 MERGE_DOMAIN_CONFIG=True CACHE_KEY_PREFIX=p_
		STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT=true RESPONSE_DYNAMIC_METADATA=true
		LIMIT_RESPONSE_HEADERS_ENABLED=true LIMIT_RESET_HEADER=X-Reset
		USE_PROMETHEUS=true TRACING_ENABLED=true TRACING_EXPORTER_PROTOCOL=grpc
		REDIS_POOL_SIZE=4 MEMCACHE_HOST_PORT=m:1`))
	testenv.Must(t, err)
	testenv.Equal(t, "settings",
		fmt.Sprintln(s.HTTPAddr, s.GRPCAddr, s.Shadow, s.EchoMetadata,
			s.Load.QuotaMode, s.Load.MergeDomains, s.Load.SpareDenied,
			s.Store.KeyPrefix, *s.LimitHeaders, s.Stats.PrometheusAddr, s.Stats.StatsDAddr == "", s.Tracing.Protocol),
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
		s, _, err := Settings(environment(addrs.Replace(c.env)))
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
		"REDIS_URL=redis:6379":              "set it to tcp",
		"REDIS_TYPE=sentinel REDIS_URL=a:1": "MASTER,HOST:PORT",
		"PORT=http":                         `PORT is "http"; expected a port number`,
		"SHADOW_MODE=yes":                   "expected true or false",
		"CONFIG_TYPE=etcd":                  "expected one of file, grpc_xds_sotw",
		"GRPC_SERVER_USE_TLS=true":          "needs GRPC_SERVER_TLS_CERT",
	} {
		_, _, err := Settings(environment(env))
		testenv.Contains(t, fmt.Sprint(err), want)
	}
}

func TestQuirks(t *testing.T) {
	root := t.TempDir()
	file := testenv.WriteFile(t, root, "config.yaml", "")
	s, _, err := Settings(environment("STATSD_PROTOCOL=udp REDIS_TIMEOUT=0 RUNTIME_ROOT=" + root))
	testenv.Must(t, err)
	testenv.Equal(t, "settings", fmt.Sprint(s.Stats.UDP, s.Store.RedisTimeout, s.Config == file), "true 1s true")
}
