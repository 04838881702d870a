// Package settings holds what configures the RLS server, and reads it from
// flags and WEIR_ variables.
package settings

import (
	"log/slog"
	"time"

	"github.com/weir-limiter/weir/internal/base/certs"
	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/envoy/rls"
	"github.com/weir-limiter/weir/internal/envoy/tracing"
	"github.com/weir-limiter/weir/internal/standin/hitstats"
	"github.com/weir-limiter/weir/internal/standin/xds"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

// A LogFormat is a way of writing log lines.
type LogFormat string

// The values of --log-format.
const (
	LogText LogFormat = "text"
	LogJSON LogFormat = "json"
)

// Settings configure the server.
type Settings struct {
	// Config is a file or directory. XDS, if set, takes its place.
	Config string
	XDS    *xds.Options
	Load   descriptors.Options
	Store  backend.Settings

	// An empty address turns its listener off. "unix:PATH" is a socket.
	GRPCAddr, HTTPAddr, AdminAddr string
	AdminToken                    string

	TLS           certs.Files
	TLSClientName string

	MaxConnectionAge, MaxConnectionAgeGrace time.Duration
	DrainDelay                              time.Duration

	Shadow       bool
	EchoMetadata bool
	// HideShadows and LimitHeaders are as in rls.Options.
	HideShadows  bool
	LimitHeaders rls.LimitHeaders
	Health       Health

	LogLevel  slog.Level
	LogFormat LogFormat
	Tracing   tracing.Options
	// Stats, if set, turns on envoyproxy/ratelimit's statistics.
	Stats *hitstats.Options
}

// Health lists what /healthcheck and gRPC health require, besides not stopping.
type Health struct {
	// RedisOnce is that Redis has answered since the start; RedisNow, that it is up.
	RedisOnce, RedisNow bool
	// Config is that a configuration has loaded; SomeDomain, that it is not empty.
	Config, SomeDomain bool
}

// Default returns the settings that no flag has changed.
func Default() Settings {
	return Settings{
		Store: backend.Settings{
			RedisTimeout: redisstore.DefaultTimeout,
			Replicas:     1,
			MaxCounters:  engine.DefaultMaxCounters,
		},
		GRPCAddr:              "127.0.0.1:8081",
		HTTPAddr:              "127.0.0.1:8080",
		AdminAddr:             "127.0.0.1:6070",
		MaxConnectionAge:      10 * time.Minute,
		MaxConnectionAgeGrace: time.Minute,
		DrainDelay:            2 * time.Second,
		LogFormat:             LogText,
		Tracing:               tracing.Options{ServiceName: "weir", SamplingRate: 1},
	}
}
