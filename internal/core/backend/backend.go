// Package backend opens the store of counters and overrides that a process's settings describe.
package backend

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/weir-limiter/weir/internal/core/keeper"
	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/internal/core/redislink"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

// Settings describe a store. With no RedisURL, counters are kept in memory.
type Settings struct {
	RedisURL     string
	RedisTimeout time.Duration
	KeyPrefix    string
	Replicas     int
	MaxCounters  int
}

// Counters are what both kinds of store offer.
type Counters interface {
	engine.Store
	Totals(ctx context.Context, ledger, period string) iter.Seq2[engine.Total, error]
}

// A Store is in memory or on Redis.
type Store struct {
	Counters
	Overrides *keeper.Keeper

	redis   *redisstore.Store // nil in memory
	log     *slog.Logger
	orphans orphanLog
}

// InMemory returns a store whose overrides, like its counters, end with the process.
func InMemory(counters Counters, log *slog.Logger) *Store {
	return &Store{Counters: counters, Overrides: keeper.Open(keeper.Options{Log: log}), log: log}
}

// Open does not wait for Redis.
func Open(s Settings, m *metrics.Metrics, log *slog.Logger) (*Store, error) {
	if s.RedisURL == "" {
		return InMemory(engine.NewMemory(engine.MemoryOptions{MaxCounters: s.MaxCounters}), log), nil
	}
	store, err := redisstore.New(s.RedisURL, redisstore.Options{
		Timeout:          s.RedisTimeout,
		KeyPrefix:        s.KeyPrefix,
		Replicas:         s.Replicas,
		MaxLocalCounters: s.MaxCounters,
		Logger:           log,
		OnRoundTrip:      m.ObserveRoundTrip,
	})
	if err != nil {
		return nil, err
	}
	overrides := keeper.Open(keeper.Options{Link: redislink.Open(store), Log: log})
	return &Store{Counters: store, Overrides: overrides, redis: store, log: log}, nil
}

// Close releases the store's connections.
func (s *Store) Close() {
	s.Overrides.Close()
	if s.redis != nil {
		_ = s.redis.Close() // It has no errors to report.
	}
}

// Shards returns the state of each Redis master now, or nil in memory.
func (s *Store) Shards() []redisstore.ShardStatus {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return s.AwaitShards(ctx)
}

// AwaitShards is Shards after the first contact with Redis.
func (s *Store) AwaitShards(ctx context.Context) []redisstore.ShardStatus {
	if s.redis == nil {
		return nil
	}
	return s.redis.Status(ctx)
}

// AwaitOverrides waits for their first reading, unless no master is answering.
func (s *Store) AwaitOverrides(patience time.Duration) {
	if slices.ContainsFunc(s.Shards(), func(shard redisstore.ShardStatus) bool { return shard.Err == nil }) {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		s.Overrides.AwaitFirstRead(ctx)
	}
}

// Err returns why any shard is down.
func (s *Store) Err() error {
	var errs []error
	for _, shard := range s.Shards() {
		errs = append(errs, shard.Err)
	}
	return errors.Join(errs...)
}

// Up reports which masters of the given stores are up, by address.
func Up(stores ...*Store) map[string]bool {
	up := map[string]bool{}
	for _, s := range stores {
		for _, shard := range s.Shards() {
			up[shard.Addr] = shard.Err == nil
		}
	}
	return up
}

// Leases returns how many counters of the given stores have a lease.
func Leases(stores ...*Store) (count int) {
	for _, s := range stores {
		if s.redis != nil {
			count += s.redis.Leases()
		}
	}
	return count
}

// WarnOfLostQuotas logs if config has quotas that the store may forget.
func (s *Store) WarnOfLostQuotas(config *descriptors.Config) {
	if !hasQuota(config) {
		return
	}
	if s.redis == nil {
		s.log.Info("quotas are kept in memory, and start afresh when this process does")
	}
	for _, shard := range s.Shards() {
		if shard.EvictionPolicy != "" {
			s.log.Warn("Redis may evict quotas when it is full; set maxmemory-policy noeviction",
				"redis", shard.Addr, "maxmemory-policy", shard.EvictionPolicy)
		}
	}
}

func hasQuota(config *descriptors.Config) bool {
	for _, domain := range config.Domains() {
		for _, rule := range domain.Rules {
			for _, limits := range rule.Limits {
				for _, limit := range limits {
					if limit.Period != engine.NoPeriod {
						return true
					}
				}
			}
		}
	}
	return false
}

// QuietDriver sends go-redis's own messages to log at debug level. They repeat
// with every probe, and the store reports each change of state once. It affects
// the whole process, so only main calls it.
func QuietDriver(log *slog.Logger) { redis.SetLogger(driverLog{log}) }

type driverLog struct{ *slog.Logger }

func (l driverLog) Printf(ctx context.Context, format string, args ...any) {
	l.DebugContext(ctx, fmt.Sprintf(format, args...))
}
