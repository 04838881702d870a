// Package redisstore keeps an engine's counters in Redis: a single server, a
// master found through Sentinel, or a Cluster. It needs Redis 6.0 or later.
//
// Decisions are made by a Lua script on Redis's clock. Requests that arrive
// while a script is in flight go together in the next one, so a lone request
// waits for nothing and a busy store makes few round trips. A charge is never
// sent again once the script may have run.
//
// A request that was denied is denied again from memory until a retry could
// pass, for one second at most. A refund or reset made through another Store
// therefore takes up to a second to reach such a client.
//
// A check that has a Lease is answered from memory while its counter is busy, out of
// units that Redis was charged for ahead of need. What is left of those goes back
// when the lease ends, and on Close.
//
// When Redis cannot answer, each check's OnFailure decides. Calls then stop
// waiting for it until a probe finds it working again.
package redisstore

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/weir-limiter/weir/pkg/engine"
)

// DefaultTimeout is the Timeout of a Store whose options give none.
const DefaultTimeout = 100 * time.Millisecond

var (
	// ErrUnavailable is wrapped by errors that mean Redis gave no answer.
	ErrUnavailable = errors.New("counter store unavailable")
	// ErrWrongMode is wrapped by the error of a shard whose server is not the
	// kind that the URL's scheme names.
	ErrWrongMode = errors.New("wrong kind of Redis URL")
)

// Options configure a Store. The zero value is ready to use.
type Options struct {
	// Timeout is how long Redis may stay silent before it counts as down.
	Timeout time.Duration
	// KeyPrefix goes before every key. On a Cluster it cannot hold braces.
	KeyPrefix string
	// Replicas is how many processes share these counters. While Redis is
	// down, engine.FallbackLocal gives each that share of a limit, rounded up.
	// Zero means one.
	Replicas int
	// MaxLocalCounters bounds the memory of engine.FallbackLocal.
	MaxLocalCounters int
	// Logger gets one line each time a shard goes down or comes up.
	Logger *slog.Logger
	// OnRoundTrip is called after each exchange with Redis. It must not block.
	OnRoundTrip func(requests int, elapsed time.Duration, err error)

	// now, if set, replaces Redis's clock and this process's, for tests.
	now func() time.Time
}

// Store is an engine.Store on Redis.
//
// On a Cluster, the checks of one subject are atomic. A request with several
// subjects is charged to one after another, from the narrowest engine.Scope, and
// what the earlier ones took is given back if a later one denies it. It never
// admits too much, but for that moment it can deny a request that would have fitted.
type Store struct {
	opts     Options
	endpoint endpoint
	routes   routes
	denials  denials
	unfreed  unfreed
	leases   leases
	standby
	// sharded means that a script may touch the keys of only one tag.
	sharded atomic.Bool

	// strays are the postings that wait to be made apart from their counters.
	strays                     chan stray
	logStray, logLedgerRefusal rate.Sometimes

	closed    chan struct{}
	closeOnce sync.Once
	running   sync.WaitGroup
}

// New returns a store for the Redis at url, which has one of these forms:
//
//	redis://[[user]:password@]host[:port][/db]
//	unix://[[user]:password@]/path
//	redis+sentinel://[[user]:password@]host[:port][,host[:port]...]/master[/db]
//	redis+cluster://[[user]:password@]host[:port][,host[:port]...]
//
// With rediss in place of redis, it uses TLS. The query may set db, proxy,
// password_file, sentinel_username, sentinel_password, sentinel_password_file,
// tls_ca, tls_cert, tls_key, tls_server_name and tls_insecure. Files are read
// again for each connection.
//
// New connects in the background, and so succeeds while Redis is down.
func New(url string, opts Options) (*Store, error) {
	endpoint, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	if endpoint.mode == modeCluster && strings.ContainsAny(opts.KeyPrefix, "{}") {
		return nil, errors.New("key prefix: braces would put every key of a Redis Cluster in one slot; remove them")
	}
	if opts.Timeout <= 0 {
		opts.Timeout = DefaultTimeout
	}
	opts.Replicas = max(opts.Replicas, 1)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	endpoint.timeout = opts.Timeout

	s := &Store{
		opts:     opts,
		endpoint: endpoint,
		closed:   make(chan struct{}),
		strays:   make(chan stray, maxStrays),
	}
	s.logStray.Interval = time.Second
	s.local = engine.NewMemory(engine.MemoryOptions{MaxCounters: opts.MaxLocalCounters, Now: opts.now})
	s.sharded.Store(endpoint.mode == modeCluster || endpoint.proxy)
	s.leases.init(s)
	s.routes.init(s)
	if opts.now == nil { // A test that controls the clock says when to sweep.
		s.running.Go(s.leases.run)
	}
	s.running.Go(s.sweepDenials)
	s.running.Go(s.postStrays)
	s.running.Go(s.freeSlots)
	return s, nil
}

// Close gives back the leases, and releases the connections. Later calls find the store unavailable.
func (s *Store) Close() error {
	s.closeOnce.Do(func() {
		s.leases.close()
		s.payDebts(s.denials.expire(s.now().Add(maxDenialAge)))
		close(s.closed)
		s.routes.close()
	})
	s.running.Wait()
	return nil
}

// Reset implements engine.Store. It has no fallback.
func (s *Store) Reset(ctx context.Context, checks []engine.Check) error {
	if err := s.local.Reset(ctx, checks); err != nil {
		return err
	}
	ops := appendOps(nil, checks)
	for i := range ops {
		ops[i].charge = chargeForget
		ops[i].cost = 0
		if l := s.leases.find(ops[i].key); l != nil {
			l.surrender(s.now())
		}
	}
	defer s.denials.forget(ops)
	for _, c := range s.startEach(ops) {
		if err := c.await(ctx, time.Time{}); err != nil {
			return err
		}
	}
	return nil
}

// Leases returns how many counters are busy enough here to have a lease.
func (s *Store) Leases() int { return int(s.leases.size.Load()) }

// A ShardStatus describes one Redis master.
type ShardStatus struct {
	// Addr is its address, or its name under Sentinel.
	Addr string
	// Err is why it counts as down, or nil.
	Err error
	// EvictionPolicy is its maxmemory-policy if that may evict counters, and
	// otherwise empty.
	EvictionPolicy string
}

// Status returns the state of each master that holds counters, by address. It
// makes no call to Redis, but waits until ctx is done for a first contact that
// is still under way.
func (s *Store) Status(ctx context.Context) []ShardStatus {
	// A Cluster's first contact is what finds the other shards.
	for _, sh := range s.routes.inUse() {
		sh.awaitContact(ctx)
	}
	var status []ShardStatus
	for _, sh := range s.routes.inUse() {
		sh.awaitContact(ctx)
		status = append(status, sh.status())
	}
	return status
}

func (s *Store) now() time.Time {
	if s.opts.now != nil {
		return s.opts.now()
	}
	return time.Now()
}
