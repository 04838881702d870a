// Package server wires the RLS server together and runs it.
package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/internal/core/reload"
	"github.com/weir-limiter/weir/internal/envoy/rls"
	"github.com/weir-limiter/weir/internal/envoy/settings"
	"github.com/weir-limiter/weir/internal/envoy/tracing"
	"github.com/weir-limiter/weir/internal/operator/admin"
	"github.com/weir-limiter/weir/internal/standin/hitstats"
	"github.com/weir-limiter/weir/internal/standin/xds"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

// The start waits this long to hear from Redis and then, if it has, to read the overrides.
const (
	firstContactWait = time.Second
	overridesWait    = 10 * time.Second
)

// Signals tell a running server what to do.
type Signals struct {
	// Reload reads the configuration again.
	Reload <-chan os.Signal
	// Drain stops after DrainDelay, and Stop without it. Both let the calls in
	// flight finish.
	Drain, Stop <-chan os.Signal
}

type server struct {
	settings.Settings
	log     *slog.Logger
	metrics *metrics.Metrics
	stats   *hitstats.Stats // nil unless asked for
	source  *reload.Source
	store   *backend.Store
	limiter *limiter.Limiter
	health  *health
	// served is the configuration that was last compared with the overrides.
	served *descriptors.Config
}

// Run serves until it is signalled to stop, or a listener fails.
func Run(cfg settings.Settings, log *slog.Logger, signals Signals) error {
	s := &server{Settings: cfg, log: log, metrics: metrics.New()}
	s.limiter = limiter.New(limiter.Options{
		Metrics: s.metrics, Log: log, Shadow: cfg.Shadow, SlotGrace: limiter.SlotGrace,
	})
	if cfg.Shadow {
		log.Warn("shadow mode is on, so no request will be denied")
	}
	if cfg.Stats != nil {
		s.stats = hitstats.New(*cfg.Stats, log)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var background sync.WaitGroup
	defer background.Wait()
	defer cancel()

	follow, err := s.loadConfig(signals.Reload)
	if err != nil {
		return err
	}
	if err := s.openStore(ctx); err != nil {
		return err
	}
	defer s.store.Close()
	s.health = newHealth(cfg.Health, s.source, s.store)

	opts := rls.Options{
		Limiter:      s.limiter,
		Store:        s.store.Counters,
		Overrides:    s.store.Overrides.Current,
		Config:       s.source.Config,
		LimitHeaders: cfg.LimitHeaders,
		EchoMetadata: cfg.EchoMetadata,
		HideShadows:  cfg.HideShadows,
	}
	if s.stats != nil {
		opts.OnAnswer = s.stats.CountAnswer
		opts.OnGRPC = s.stats.CountGRPC
	}
	if cfg.Tracing.Protocol != tracing.Off {
		tracer, err := tracing.New(ctx, cfg.Tracing, log)
		if err != nil {
			return err
		}
		defer tracer.Close()
		opts.Trace = tracer.Start
	}
	listeners, err := s.listen(rls.New(opts))
	defer listeners.stop()
	if err != nil {
		return err
	}

	background.Go(func() { follow(ctx) })
	background.Go(func() { s.health.publish(ctx) })
	if s.stats != nil && cfg.Stats.StatsDAddr != "" {
		background.Go(func() { s.stats.PushStatsD(ctx, log) })
	}
	return s.wait(signals, listeners.failed)
}

func (s *server) wait(signals Signals, failed <-chan error) error {
	defer s.limiter.ReleaseHeld()
	defer s.health.stop()
	select {
	case err := <-failed:
		return err
	case <-signals.Stop:
	case <-signals.Drain:
		s.health.stop()
		s.log.Info("draining", "delay", s.DrainDelay)
		select {
		case <-time.After(s.DrainDelay):
		case <-signals.Stop:
		}
	}
	s.log.Info("stopping")
	return nil
}

// loadConfig reads the first configuration, unless that comes by xDS, and
// returns the function that follows its changes.
func (s *server) loadConfig(force <-chan os.Signal) (follow func(context.Context), err error) {
	s.source = &reload.Source{Name: s.Config, Options: s.Load, Metrics: s.metrics, Log: s.log, OnLoad: s.onLoad}
	if s.Config == "" {
		s.source.Name = "xDS at " + s.XDS.Server
		client, err := xds.New(*s.XDS, s.source, s.log)
		return client.Run, err
	}
	watcher, err := reload.Load(s.source)
	if err == nil && len(s.source.Config().Domains()) == 0 {
		s.log.Warn("the directory is empty, so nothing is limited", "source", s.Config)
	}
	return func(ctx context.Context) { watcher.Run(ctx, force) }, err
}

func (s *server) onLoad(config *descriptors.Config, err error) {
	if s.stats != nil {
		s.stats.CountLoad(err)
	}
	if err != nil {
		return
	}
	s.metrics.KeepRulesOf(config)
	if s.store != nil {
		s.warnOfMisfits(config)
	}
}

func (s *server) warnOfMisfits(config *descriptors.Config) {
	s.store.WarnOfLostQuotas(config)
	for _, domain := range config.Domains() {
		s.store.WarnOfOrphans(domain)
	}
	for _, domain := range cmp.Or(s.served, config).Domains() {
		if config.Domain(domain.Name) == nil {
			s.store.WarnOfOrphans(&descriptors.Domain{Name: domain.Name})
		}
	}
	s.served = config
}

func (s *server) sites() []admin.Site { return []admin.Site{admin.SiteOf(s.source, s.store)} }

// openStore fails only for settings that can never work. A Redis that is merely
// down does not stop the start.
func (s *server) openStore(ctx context.Context) (err error) {
	if s.store, err = backend.Open(s.Store, s.metrics, s.log); err != nil {
		return err
	}
	s.metrics.WatchRedis(func() map[string]bool { return backend.Up(s.store) })
	s.metrics.WatchLeases(func() int { return backend.Leases(s.store) })
	admin.WatchOverrides(s.metrics, s.sites)
	contact, cancel := context.WithTimeout(ctx, firstContactWait)
	defer cancel()
	for _, shard := range s.store.AwaitShards(contact) {
		if errors.Is(shard.Err, redisstore.ErrWrongMode) {
			s.store.Close()
			return shard.Err
		}
	}
	s.store.AwaitOverrides(overridesWait)
	if config := s.source.Config(); config != nil {
		s.warnOfMisfits(config)
	}
	return nil
}
