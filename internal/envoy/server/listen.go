package server

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"

	"github.com/weir-limiter/weir/internal/base/certs"
	"github.com/weir-limiter/weir/internal/base/listen"
	"github.com/weir-limiter/weir/internal/base/version"
	"github.com/weir-limiter/weir/internal/envoy/rls"
	"github.com/weir-limiter/weir/internal/operator/admin"
)

// stopGrace bounds the wait for calls in flight. With the default drain delay,
// it fits the ten seconds that Docker gives a container.
const stopGrace = 7 * time.Second

type listeners struct {
	log    *slog.Logger
	grpc   *grpc.Server
	http   []*http.Server
	failed chan error
}

// listen opens every listener. Even after an error, the result must be stopped.
func (s *server) listen(service *rls.Service) (*listeners, error) {
	l := &listeners{log: s.log, failed: make(chan error, 4)}
	opts := []grpc.ServerOption{
		grpc.KeepaliveParams(keepalive.ServerParameters{
			MaxConnectionAge:      s.MaxConnectionAge,
			MaxConnectionAgeGrace: s.MaxConnectionAgeGrace,
		}),
		// By default, gRPC hangs up on an Envoy that is set to send keep-alives.
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Second, PermitWithoutStream: true}),
	}
	if s.TLS != (certs.Files{}) || s.TLSClientName != "" {
		config, err := s.TLS.Server(s.TLSClientName, s.log)
		if err != nil {
			return l, err
		}
		opts = append(opts, grpc.Creds(credentials.NewTLS(config)))
	}
	l.grpc = service.NewGRPCServer(opts...)
	healthv1.RegisterHealthServer(l.grpc, s.health.grpc)
	reflection.Register(l.grpc)
	socket, err := listen.On(s.GRPCAddr)
	if err != nil {
		return l, fmt.Errorf("gRPC listener: %w", err)
	}
	go func() { l.failed <- l.grpc.Serve(socket) }()

	adminAddr, err := l.serveHTTP("admin", s.AdminAddr, s.adminRoutes)
	if err != nil {
		return l, err
	}
	if err := s.listenForStats(l); err != nil {
		return l, err
	}
	// This one is last, so that a probe that passes means that all are open.
	httpAddr, err := l.serveHTTP("HTTP", s.HTTPAddr, func(net.Addr) http.Handler { return s.httpRoutes(service) })
	if err != nil {
		return l, err
	}
	s.log.Info("serving", "version", version.String(), "grpc", socket.Addr().String(), "http", httpAddr,
		"admin", adminAddr, "redis", s.Store.RedisURL != "")
	return l, nil
}

func (s *server) httpRoutes(service *rls.Service) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/json", http.NewCrossOriginProtection().Handler(service))
	mux.Handle("/healthcheck", probe(s.health.healthy, http.StatusInternalServerError))
	mux.Handle("/readyz", probe(s.health.ready, http.StatusServiceUnavailable))
	mux.Handle("/metrics", s.metrics.Handler())
	return mux
}

func (s *server) adminRoutes(addr net.Addr) http.Handler {
	a := &admin.Server{
		Sites:    s.sites,
		Log:      s.log,
		Metrics:  s.metrics,
		Denied:   &s.limiter.Denied,
		Ready:    func() bool { return s.health.ready() == nil },
		Loopback: admin.IsLoopback(addr),
		Token:    s.AdminToken,
	}
	if s.stats != nil {
		a.Stats = s.stats
	}
	return a.Handler()
}

// listenForStats serves envoyproxy/ratelimit's metrics along with our own.
func (s *server) listenForStats(l *listeners) error {
	if s.stats == nil || s.Stats.PrometheusAddr == "" {
		return nil
	}
	metrics := promhttp.HandlerFor(prometheus.Gatherers{s.stats, s.metrics.Registry},
		promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
	_, err := l.serveHTTP("Prometheus", s.Stats.PrometheusAddr, func(net.Addr) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == s.Stats.PrometheusPath {
				metrics.ServeHTTP(w, r)
			} else {
				http.NotFound(w, r)
			}
		})
	})
	return err
}

// serveHTTP returns the address bound. An empty addr serves nothing.
func (l *listeners) serveHTTP(name, addr string, routes func(net.Addr) http.Handler) (string, error) {
	if addr == "" {
		return "off", nil
	}
	socket, err := listen.On(addr)
	if err != nil {
		return "", fmt.Errorf("%s listener: %w", name, err)
	}
	server := listen.NewHTTPServer(routes(socket.Addr()), l.log)
	l.http = append(l.http, server)
	go func() { l.failed <- server.Serve(socket) }()
	return socket.Addr().String(), nil
}

// stop refuses new calls, and waits for those in flight.
func (l *listeners) stop() {
	ctx, cancel := context.WithTimeout(context.Background(), stopGrace)
	defer cancel()
	var stopping sync.WaitGroup
	if l.grpc != nil {
		defer context.AfterFunc(ctx, l.grpc.Stop)()
		stopping.Go(l.grpc.GracefulStop)
	}
	for _, server := range l.http {
		stopping.Go(func() {
			if server.Shutdown(ctx) != nil {
				_ = server.Close() // The grace is over.
			}
		})
	}
	stopping.Wait()
}
