// Package compat maps envoyproxy/ratelimit's environment variables, with their
// defaults, onto Weir's settings.
package compat

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/base/certs"
	"github.com/weir-limiter/weir/internal/envoy/rls"
	"github.com/weir-limiter/weir/internal/envoy/settings"
	"github.com/weir-limiter/weir/internal/envoy/tracing"
	"github.com/weir-limiter/weir/internal/standin/hitstats"
	"github.com/weir-limiter/weir/internal/standin/xds"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// Settings returns what the environment asks for, and a note for each of the
// named variables that seems meant for this server but has no effect.
func Settings(getenv func(string) string, names []string) (s settings.Settings, notes []string, err error) {
	e := &env{getenv: getenv, read: map[string]bool{}}
	s = settings.Default()
	e.listeners(&s)
	e.config(&s)
	e.store(&s)
	e.replies(&s)
	e.telemetry(&s)
	e.noteIgnored()
	e.noteUnread(names)
	return s, e.notes, errors.Join(e.errs...)
}

func (e *env) listeners(s *settings.Settings) {
	const everywhere = "0.0.0.0"
	s.HTTPAddr = e.addr("HOST", everywhere, "PORT", 8080)
	s.GRPCAddr = e.addr("GRPC_HOST", everywhere, "GRPC_PORT", 8081)
	s.AdminAddr = e.addr("DEBUG_HOST", everywhere, "DEBUG_PORT", 6070)
	if path := e.get("GRPC_UDS"); path != "" {
		s.GRPCAddr = "unix:" + path
	}
	s.MaxConnectionAge = e.duration("GRPC_MAX_CONNECTION_AGE", 24*time.Hour)
	s.MaxConnectionAgeGrace = e.duration("GRPC_MAX_CONNECTION_AGE_GRACE", time.Hour)
	if e.boolean("GRPC_SERVER_USE_TLS", false) {
		s.TLS = certs.Files{
			Cert: e.get("GRPC_SERVER_TLS_CERT"),
			Key:  e.get("GRPC_SERVER_TLS_KEY"),
			CA:   e.get("GRPC_CLIENT_TLS_CACERT"),
		}
		s.TLSClientName = e.get("GRPC_CLIENT_TLS_SAN")
		if s.TLS.Cert == "" || s.TLS.Key == "" {
			e.failf("GRPC_SERVER_USE_TLS needs GRPC_SERVER_TLS_CERT and GRPC_SERVER_TLS_KEY")
		}
	}
	s.Health = settings.Health{
		RedisOnce:  true,
		RedisNow:   e.boolean("REDIS_HEALTH_CHECK_ACTIVE_CONNECTION", false),
		Config:     !e.boolean("FORCE_START_WITHOUT_INITIAL_CONFIG", false),
		SomeDomain: e.boolean("HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED", false),
	}
}

func (e *env) config(s *settings.Settings) {
	s.Load = descriptors.Options{
		EveryFile:      true,
		MergeDomains:   e.boolean("MERGE_DOMAIN_CONFIG", false),
		QuotaMode:      e.boolean("QUOTA_MODE", false),
		SpareDenied:    e.boolean("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT", false),
		CalendarMonths: e.boolean("USE_CALENDAR_MONTH_RATE_LIMIT", false),
	}
	if e.choice("CONFIG_TYPE", "file", "grpc_xds_sotw") == "file" {
		s.Config = filepath.Join(e.text("RUNTIME_ROOT", "/srv/runtime_data/current"), e.get("RUNTIME_SUBDIRECTORY"),
			e.text("RUNTIME_APPDIRECTORY", "config"))
		if _, err := os.Stat(s.Config); err != nil {
			if beside, _ := filepath.Glob(s.Config + ".*"); len(beside) == 1 {
				s.Config = beside[0] // That server takes config.yaml for config/.
			}
		}
		return
	}
	const prefix = "CONFIG_GRPC_XDS_"
	s.XDS = &xds.Options{
		Server:          e.text(prefix+"SERVER_URL", "localhost:18000"),
		NodeID:          e.text(prefix+"NODE_ID", "default"),
		NodeMetadata:    e.pairs(prefix+"NODE_METADATA", "="),
		Headers:         e.pairs(prefix+"CLIENT_ADDITIONAL_HEADERS", ":"),
		MinBackoff:      e.duration("XDS_CLIENT_BACKOFF_INITIAL_INTERVAL", time.Second),
		MaxBackoff:      e.duration("XDS_CLIENT_BACKOFF_MAX_INTERVAL", time.Minute),
		MaxMessageBytes: int(e.number("XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES", 0)),
	}
	if e.boolean(prefix+"SERVER_USE_TLS", false) {
		s.XDS.TLS = &certs.Files{
			Cert: e.get(prefix + "CLIENT_TLS_CERT"),
			Key:  e.get(prefix + "CLIENT_TLS_KEY"),
			CA:   e.get(prefix + "SERVER_TLS_CACERT"),
		}
		s.XDS.ServerName = e.get(prefix + "SERVER_TLS_SAN")
	}
}

func (e *env) replies(s *settings.Settings) {
	s.Shadow = e.boolean("SHADOW_MODE", false)
	s.EchoMetadata = e.boolean("RESPONSE_DYNAMIC_METADATA", false)
	s.HideShadows = true
	s.LimitHeaders = rls.LimitHeaders{
		Response: e.headerNames("LIMIT_RESPONSE_HEADERS_ENABLED", "LIMIT_"),
		Request:  e.headerNames("LIMIT_REQUEST_HEADERS_ENABLED", "LIMIT_REQUEST_"),
		PerUnit:  e.boolean("LIMIT_PER_UNIT_HEADERS_ENABLED", false),
	}
}

// headerNames returns nil unless the variable called enabled is true.
func (e *env) headerNames(enabled, prefix string) *rls.HeaderNames {
	if !e.boolean(enabled, false) {
		return nil
	}
	return &rls.HeaderNames{
		Limit:     e.text(prefix+"LIMIT_HEADER", "RateLimit-Limit"),
		Remaining: e.text(prefix+"REMAINING_HEADER", "RateLimit-Remaining"),
		Reset:     e.text(prefix+"RESET_HEADER", "RateLimit-Reset"),
	}
}

func (e *env) telemetry(s *settings.Settings) {
	switch e.choice("LOG_LEVEL", "warn", "warning", "trace", "debug", "info", "error", "fatal", "panic") {
	case "trace", "debug":
		s.LogLevel = slog.LevelDebug
	case "info":
		s.LogLevel = slog.LevelInfo
	case "warn", "warning":
		s.LogLevel = slog.LevelWarn
	default:
		s.LogLevel = slog.LevelError
	}
	if strings.EqualFold(e.get("LOG_FORMAT"), "json") {
		s.LogFormat = settings.LogJSON
	}
	if e.boolean("TRACING_ENABLED", false) {
		s.Tracing = tracing.Options{
			Protocol:         tracing.Protocol(e.choice("TRACING_EXPORTER_PROTOCOL", "http", "grpc")),
			ServiceName:      e.text("TRACING_SERVICE_NAME", "RateLimit"),
			ServiceNamespace: e.get("TRACING_SERVICE_NAMESPACE"),
			InstanceID:       e.get("TRACING_SERVICE_INSTANCE_ID"),
			SamplingRate:     e.number("TRACING_SAMPLING_RATE", 1),
		}
	}
	if !e.boolean("DISABLE_STATS", false) {
		s.Stats = e.stats()
	}
}

func (e *env) stats() *hitstats.Options {
	o := &hitstats.Options{
		NearLimitRatio: float32(e.number("NEAR_LIMIT_RATIO", 0.8)),
		FlatNames:      e.boolean("SANITIZE_DESCRIPTOR_METRIC_DOTS", false),
		Tags:           e.pairs("EXTRA_TAGS", ":"),
		DogStatsD:      e.boolean("USE_DOG_STATSD", false),
		FlushInterval:  max(e.duration("STATS_FLUSH_INTERVAL", 10*time.Second), 10*time.Millisecond),
	}
	if e.boolean("USE_PROMETHEUS", false) {
		o.PrometheusAddr = e.text("PROMETHEUS_ADDR", ":9090")
		o.PrometheusPath = e.text("PROMETHEUS_PATH", "/metrics")
		o.MapperFile = e.get("PROMETHEUS_MAPPER_YAML")
		o.Milliseconds = e.boolean("PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS", false)
	}
	if o.DogStatsD || e.boolean("USE_STATSD", o.PrometheusAddr == "") {
		o.StatsDAddr = e.addr("STATSD_HOST", "localhost", "STATSD_PORT", 8125)
		o.UDP = o.DogStatsD || e.choice("STATSD_PROTOCOL", "tcp", "udp") == "udp"
	}
	return o
}
