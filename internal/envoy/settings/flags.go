package settings

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/weir-limiter/weir/internal/config/limits"
	"github.com/weir-limiter/weir/internal/envoy/tracing"
)

// ErrHelp and ErrVersion mean that the command line asks for those instead of a server.
var (
	ErrHelp    = pflag.ErrHelp
	ErrVersion = errors.New("version requested")
)

const introduction = `envoy-rls answers Envoy's rate limit filter (RLS v3).

Usage:
  envoy-rls --config PATH [flags]

Try it, with counters in memory. Save this as policy.yaml:

  domain: api
  rules:
    - name: per-client
      limits: [5/minute]

  envoy-rls --config policy.yaml
  curl -i 127.0.0.1:8080/json -d \
    '{"domain":"api","descriptors":[{"entries":[{"key":"user","value":"alice"}]}]}'

The sixth call gets 429, and http://127.0.0.1:6070 shows the status page.
To share counters between replicas, add --redis redis://HOST:6379.

Flags:
`

const conclusion = `
Each flag can be set by a variable: WEIR_REDIS_TIMEOUT for --redis-timeout.
Prefer that for secrets, which a command line shows to other users.

With no --config, and with RUNTIME_ROOT or CONFIG_TYPE set, the server takes
envoyproxy/ratelimit's environment variables and defaults instead.

SIGHUP reloads the configuration. SIGTERM drains and stops.
`

func (s *Settings) flags() *pflag.FlagSet {
	f := pflag.NewFlagSet("envoy-rls", pflag.ContinueOnError)
	f.SortFlags = false
	f.Usage = func() {}
	f.StringVar(&s.Config, "config", s.Config,
		"policy or descriptor file, or a directory of them, at `PATH`; reloaded on change")
	f.BoolVar(&s.Load.MergeDomains, "merge-domains", s.Load.MergeDomains,
		"let several files of one format share a domain")
	f.BoolVar(&s.Shadow, "shadow", s.Shadow, "count and report, but let every request through")
	f.BoolVar(&s.EchoMetadata, "response-metadata", s.EchoMetadata, "return a descriptor file's metadata to Envoy")

	f.StringVar(&s.Store.RedisURL, "redis", s.Store.RedisURL,
		"`URL` of Redis: redis://HOST:PORT, unix:///PATH, "+
			"redis+sentinel://H1:P,H2:P/MASTER or redis+cluster://H1:P,H2:P, "+
			"with rediss for TLS (default: counters in memory)")
	f.DurationVar(&s.Store.RedisTimeout, "redis-timeout", s.Store.RedisTimeout,
		"after this long without an answer, Redis counts as down")
	f.Var((*leaseValue)(&s.Load.Lease), "lease",
		"spend busy counters from memory for up to this long, from 1ms to 1m, where the files give no lease "+
			"(default: exact)")
	f.StringVar(&s.Store.KeyPrefix, "key-prefix", s.Store.KeyPrefix, "`TEXT` to put before every Redis key")
	f.IntVar(&s.Store.Replicas, "replicas", s.Store.Replicas, "while Redis is down, enforce 1/`N` of each limit here")
	f.IntVar(&s.Store.MaxCounters, "max-counters", s.Store.MaxCounters, "keep at most `N` counters in memory")

	f.StringVar(&s.GRPCAddr, "grpc-addr", s.GRPCAddr, "`HOST:PORT` or unix:PATH for RLS v3, gRPC health and reflection")
	f.StringVar(&s.HTTPAddr, "http-addr", s.HTTPAddr, "`HOST:PORT` for /json, /healthcheck, /readyz and /metrics")
	f.StringVar(&s.AdminAddr, "admin-addr", s.AdminAddr,
		"`HOST:PORT` for the status page, admin API, /rlconfig and pprof")
	f.StringVar(&s.AdminToken, "admin-token", s.AdminToken, "bearer `TOKEN` for the admin API; required off loopback")
	f.StringVar(&s.TLS.Cert, "tls-cert", s.TLS.Cert, "serve gRPC over TLS with the certificate in `FILE`")
	f.StringVar(&s.TLS.Key, "tls-key", s.TLS.Key, "`FILE` with that certificate's key")
	f.StringVar(&s.TLS.CA, "tls-client-ca", s.TLS.CA, "require client certificates from the authorities in `FILE`")
	f.StringVar(&s.TLSClientName, "tls-client-name", s.TLSClientName,
		"require client certificates to be valid for `NAME`")
	f.DurationVar(&s.MaxConnectionAge, "max-connection-age", s.MaxConnectionAge,
		"ask gRPC clients to reconnect this often, so that load rebalances; 0 for never")
	f.DurationVar(&s.DrainDelay, "drain-delay", s.DrainDelay,
		"after SIGTERM, keep serving this long with readiness failed")

	f.TextVar(&s.LogLevel, "log-level", s.LogLevel, "`LEVEL`: debug, info, warn or error")
	f.StringVar((*string)(&s.LogFormat), "log-format", string(s.LogFormat), "`FORMAT`: text or json")
	f.StringVar((*string)(&s.Tracing.Protocol), "tracing", string(s.Tracing.Protocol),
		"export traces by OTLP over `PROTOCOL`: http or grpc; see the OTEL_EXPORTER_OTLP_ variables")
	f.Bool("version", false, "print the version")
	return f
}

// A leaseValue is a flag that is written as lease is in a file.
type leaseValue time.Duration

func (v *leaseValue) Type() string { return "duration" }

// String gives zero in the form that pflag leaves out of the help.
func (v *leaseValue) String() string {
	if *v == 0 {
		return "0"
	}
	return time.Duration(*v).String()
}

func (v *leaseValue) Set(text string) error {
	lease, err := limits.ParseLease(text)
	if err != nil {
		return fmt.Errorf("expected %w", err)
	}
	*v = leaseValue(lease)
	return nil
}

// Help returns the text for --help.
func Help() string {
	defaults := Default()
	return introduction + defaults.flags().FlagUsagesWrapped(100) + conclusion
}

// TakesNextArgument reports whether arg is a flag whose value must follow it.
func TakesNextArgument(arg string) bool {
	flag := new(Settings).flags().Lookup(strings.TrimLeft(arg, "-"))
	return strings.HasPrefix(arg, "-") && flag != nil && flag.NoOptDefVal == ""
}

// Parse applies WEIR_ variables, and then the command line, over s.
func (s *Settings) Parse(args []string, getenv func(string) string) error {
	f := s.flags()
	args = slices.Clone(args)
	for i, arg := range args { // Accept -config too, as Go programs do.
		name, _, _ := strings.Cut(arg, "=")
		if strings.HasPrefix(name, "-") && (f.Lookup(name[1:]) != nil || name == "-help") {
			args[i] = "-" + arg
		}
	}
	var errs []error
	f.VisitAll(func(flag *pflag.Flag) {
		name := "WEIR_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		// WEIR_VERSION is likelier to hold an image's tag.
		if value := getenv(name); value != "" && flag.Name != "version" && flag.Value.Set(value) != nil {
			errs = append(errs, fmt.Errorf("%s is %q; expected a %s: %s", name, value, flag.Value.Type(), flag.Usage))
		}
	})
	if err := f.Parse(args); err != nil {
		return err
	}
	if f.Changed("version") {
		return ErrVersion
	}
	if f.NArg() > 0 {
		errs = append(errs, errors.New("found an argument with no flag; name the policy with --config PATH"))
	}
	return errors.Join(append(errs, s.validate())...)
}

func (s *Settings) validate() error {
	switch {
	case s.Store.RedisTimeout <= 0:
		return fmt.Errorf("--redis-timeout is %v; expected a duration above zero, such as 100ms", s.Store.RedisTimeout)
	case s.Store.Replicas < 1:
		return fmt.Errorf("--replicas is %d; expected 1 or more", s.Store.Replicas)
	case s.Store.MaxCounters < 1:
		return fmt.Errorf("--max-counters is %d; expected 1 or more", s.Store.MaxCounters)
	case s.MaxConnectionAge < 0 || s.DrainDelay < 0:
		return errors.New("--max-connection-age and --drain-delay cannot be negative")
	case s.GRPCAddr == "":
		return errors.New("--grpc-addr is empty; expected HOST:PORT or unix:PATH")
	case s.LogFormat != LogText && s.LogFormat != LogJSON:
		return fmt.Errorf("--log-format is %q; expected text or json", s.LogFormat)
	case s.Tracing.Protocol != tracing.Off && s.Tracing.Protocol != tracing.HTTP && s.Tracing.Protocol != tracing.GRPC:
		return fmt.Errorf("--tracing is %q; expected http or grpc", s.Tracing.Protocol)
	}
	return nil
}

// Logger returns a logger that writes to w as s says.
func (s *Settings) Logger(w io.Writer) *slog.Logger {
	opts := &slog.HandlerOptions{Level: s.LogLevel}
	if s.LogFormat == LogJSON {
		return slog.New(slog.NewJSONHandler(w, opts))
	}
	return slog.New(slog.NewTextHandler(w, opts))
}
