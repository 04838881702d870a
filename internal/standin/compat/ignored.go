package compat

import (
	"regexp"
	"slices"
	"strings"
)

// ignored lists the variables that have no effect, by reason.
var ignored = []struct{ names, reason string }{
	{
		"REDIS_POOL_SIZE REDIS_POOL_ON_EMPTY_BEHAVIOR REDIS_PIPELINE_WINDOW REDIS_PIPELINE_LIMIT " +
			"REDIS_CLUSTER_PIPELINE_PARALLELISM",
		"calls are batched on one connection to each Redis master",
	},
	{"REDIS_CLOSE_CONNECTION_ON_READONLY_ERROR", "such a connection is always replaced"},
	{"LOCAL_CACHE_SIZE_IN_BYTES", "denials are always remembered, for up to a second"},
	{"EXPIRATION_JITTER_MAX_SECONDS", "a key expires when its window ends"},
	{
		"REDIS_STARTUP_INITIAL_INTERVAL REDIS_STARTUP_MAX_INTERVAL REDIS_STARTUP_MAX_ELAPSED_TIME",
		"Redis is tried four times a second for as long as it takes",
	},
	{
		`REDIS_PERSECOND_URL REDIS_PERSECOND_TYPE REDIS_PERSECOND_SOCKET_TYPE
		REDIS_PERSECOND_AUTH REDIS_PERSECOND_SENTINEL_AUTH REDIS_PERSECOND_TLS REDIS_PERSECOND_TIMEOUT
		REDIS_PERSECOND_POOL_SIZE REDIS_PERSECOND_POOL_ON_EMPTY_BEHAVIOR
		REDIS_PERSECOND_PIPELINE_WINDOW REDIS_PERSECOND_PIPELINE_LIMIT REDIS_PERSECOND_CLUSTER_PIPELINE_PARALLELISM`,
		"every counter is kept in the Redis at REDIS_URL",
	},
	{
		`MEMCACHE_HOST_PORT MEMCACHE_SRV MEMCACHE_SRV_REFRESH MEMCACHE_MAX_IDLE_CONNS
		MEMCACHE_TLS MEMCACHE_TLS_CACERT MEMCACHE_TLS_CLIENT_CERT MEMCACHE_TLS_CLIENT_KEY
		MEMCACHE_TLS_SKIP_HOSTNAME_VERIFICATION`,
		"memcache is not supported",
	},
	{"USE_DOG_STATSD_MOGRIFIERS", "DogStatsD names are sent unchanged"},
	{
		"XDS_CLIENT_BACKOFF_RANDOM_FACTOR XDS_CLIENT_BACKOFF_JITTER CONFIG_GRPC_XDS_SERVER_CONNECT_RETRY_INTERVAL",
		"the wait before reconnecting doubles, and is always randomised",
	},
	{
		"GRPC_SERVER_TLS_CA_CERT",
		"as in envoyproxy/ratelimit, it is GRPC_CLIENT_TLS_CACERT that requires client certificates",
	},
}

func (e *env) noteIgnored() {
	for _, group := range ignored {
		for name := range strings.FieldsSeq(group.names) {
			if e.get(name) != "" {
				e.notes = append(e.notes, name+" has no effect: "+group.reason)
			}
		}
	}
	if !e.boolean("RUNTIME_IGNOREDOTFILES", true) {
		e.notes = append(e.notes,
			"RUNTIME_IGNOREDOTFILES=false has no effect: names that start with a dot are always skipped")
	}
}

var (
	// Newer versions of envoyproxy/ratelimit keep adding variables with names like these.
	familiarName = regexp.MustCompile(`^(REDIS|MEMCACHE|GRPC|LIMIT|RUNTIME|CONFIG|XDS|USE|ENABLE|DISABLE|STATSD?|` +
		`DOG_STATSD|PROMETHEUS|TRACING|LOG|LOCAL_CACHE|CACHE_KEY|HEALTHY)_|RATE_?LIMIT|DESCRIPTOR|QUOTA|SHADOW|HITS`)
	// Kubernetes sets these for each Service, and gRPC's library and Weir read their own.
	foreignName = regexp.MustCompile(`_SERVICE_(HOST|PORT)|_PORT$|_PORT_\d+_|^GRPC_(GO|EXPERIMENTAL)_|^WEIR_`)
	// Every manifest has these, and nothing is lost where they are not read.
	harmlessNames = []string{"RUNTIME_ROOT", "RUNTIME_SUBDIRECTORY", "RUNTIME_WATCH_ROOT", "REDIS_SOCKET_TYPE"}
)

// noteUnread comes last, once every variable that has an effect has been read.
func (e *env) noteUnread(names []string) {
	for _, name := range slices.Sorted(slices.Values(names)) {
		seemsOurs := familiarName.MatchString(name) && !foreignName.MatchString(name)
		if seemsOurs && !e.read[name] && !slices.Contains(harmlessNames, name) && e.get(name) != "" {
			e.notes = append(e.notes, name+" has no effect: Weir does not know it, or the feature that it tunes is off")
		}
	}
}
