package server

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	grpchealth "google.golang.org/grpc/health"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/core/reload"
	"github.com/weir-limiter/weir/internal/envoy/settings"
)

// health answers probes. By default a Redis that is down fails none of them:
// taking every replica out of service would turn its outage into ours.
type health struct {
	needs  settings.Health
	source *reload.Source
	store  *backend.Store
	grpc   *grpchealth.Server

	stopping, redisSeen atomic.Bool
}

func newHealth(needs settings.Health, source *reload.Source, store *backend.Store) *health {
	h := &health{needs: needs, source: source, store: store, grpc: grpchealth.NewServer()}
	h.update()
	return h
}

// healthy returns why /healthcheck fails.
func (h *health) healthy() error {
	config := h.source.Config()
	redisErr := h.store.Err()
	if redisErr == nil {
		h.redisSeen.Store(true)
	}
	switch {
	case h.stopping.Load():
		return errors.New("stopping")
	case config == nil && (h.needs.Config || h.needs.SomeDomain), h.needs.SomeDomain && len(config.Domains()) == 0:
		return limiter.ErrNoConfig
	case h.needs.RedisNow, h.needs.RedisOnce && !h.redisSeen.Load():
		return redisErr
	}
	return nil
}

// ready returns why /readyz fails.
func (h *health) ready() error {
	if h.source.Config() == nil {
		return limiter.ErrNoConfig
	}
	return h.healthy()
}

// publish keeps gRPC health in step with /healthcheck until ctx is done.
func (h *health) publish(ctx context.Context) {
	ticker := time.NewTicker(250 * time.Millisecond)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			h.update()
		case <-ctx.Done():
			return
		}
	}
}

func (h *health) update() {
	status := healthv1.HealthCheckResponse_SERVING
	if h.healthy() != nil {
		status = healthv1.HealthCheckResponse_NOT_SERVING
	}
	for _, service := range []string{"", "ratelimit", rlsv3.RateLimitService_ServiceDesc.ServiceName} {
		h.grpc.SetServingStatus(service, status)
	}
}

func (h *health) stop() {
	h.stopping.Store(true)
	h.grpc.Shutdown()
}

// probe serves a check, failing with the given status.
func probe(check func() error, failure int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := check(); err != nil {
			http.Error(w, err.Error(), failure)
			return
		}
		_, _ = io.WriteString(w, "OK") // The prober has gone.
	}
}
