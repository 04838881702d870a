package kong

import (
	"cmp"
	"context"
	"encoding/json"
	"log/slog"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/internal/core/reload"
	"github.com/weir-limiter/weir/internal/operator/admin"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// maxHold is well within the 60 seconds that Kong waits for a plugin.
const maxHold = 30 * time.Second

// An entry's first request waits this long to hear from Redis and then, if it has, to read the
// overrides. Otherwise each reload of Kong would let blocked clients through.
const (
	firstContactWait = 250 * time.Millisecond
	overridesWait    = 2 * time.Second
)

// A Plugin is what belongs to the process: the instances that Kong has started,
// and the policies and stores that they share.
type Plugin struct {
	Log     *slog.Logger
	Metrics *metrics.Metrics

	relay   relay
	limiter *limiter.Limiter
	// memory has, for each key_prefix, the store of its entries that have no Redis.
	// Those are never released, since they hold their only counters.
	memory   pool[string, *backend.Store]
	policies pool[policySource, *reload.Source]
	stores   pool[backend.Settings, *backend.Store]
	saved    *savedPolicies
	// changed has the policies saved without waiting for the next second.
	changed chan struct{}

	mu        sync.RWMutex
	instances map[int32]*Handler
}

type policySource struct {
	file, text string
	options    descriptors.Options
}

func newPlugin(log *slog.Logger, relay relay) *Plugin {
	p := &Plugin{
		Log:       log,
		Metrics:   metrics.New(),
		relay:     relay,
		changed:   make(chan struct{}, 1),
		instances: map[int32]*Handler{},
	}
	p.limiter = limiter.New(limiter.Options{
		Metrics: p.Metrics, Log: p.Log, MaxHold: maxHold, SlotGrace: limiter.SlotGrace,
	})
	p.Metrics.WatchRedis(func() map[string]bool { return backend.Up(p.stores.values()...) })
	p.Metrics.WatchLeases(func() int { return backend.Leases(p.stores.values()...) })
	admin.WatchOverrides(p.Metrics, p.sites)
	return p
}

// start returns the id of a new instance. It never fails, because Kong would
// answer 500 to every request; it logs, and the instance does the best it can.
func (p *Plugin) start(config []byte) int32 {
	h := &Handler{plugin: p, started: time.Now()}
	h.logOpen.Interval = time.Minute
	h.lastUsed.Store(time.Now().Unix())
	p.configure(h, config)
	if h.current.Load() == nil {
		p.inherit(h)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case p.changed <- struct{}{}:
	default:
	}
	p.warnOfSharedDomainLocked(h)
	for {
		// A random id cannot be mistaken for one of the server that a reload replaces.
		if id := 1 + rand.Int32N(math.MaxInt32); p.instances[id] == nil {
			p.instances[id] = h
			return id
		}
	}
}

func (p *Plugin) configure(h *Handler, config []byte) {
	defer func() {
		if cause := recover(); cause != nil {
			p.limiter.ReportPanic(cause)
		}
	}()
	h.invalid = json.Unmarshal(config, &h.entry)
	h.store = p.memoryFor(h.entry.KeyPrefix)
	if h.invalid == nil {
		h.invalid = h.entry.validate()
	}
	if h.invalid != nil {
		p.Log.Error("the plugin's config is not valid", "plugin_id", h.entry.EntryID, "problem", h.invalid)
		return
	}
	source := policySource{h.entry.PolicyFile, h.entry.Policy, h.entry.LoadOptions()}
	policy, release, _ := p.policies.acquire(source, func() (*reload.Source, func(), error) {
		policy, stop := p.openPolicy(&h.entry)
		return policy, stop, nil
	})
	h.policy = policy
	h.release = append(h.release, release)
	p.attachRedis(h)
	h.bound()
}

// latest returns the binding of an entry's latest instance that has one, or
// nil. Kong starts an edited entry's instance before it closes the old one.
func (p *Plugin) latest(entryID string) *binding {
	p.mu.RLock()
	defer p.mu.RUnlock()
	var latest *Handler
	for _, h := range p.instances {
		if h.entry.EntryID == entryID && h.current.Load() != nil && (latest == nil || h.started.After(latest.started)) {
			latest = h
		}
	}
	if latest == nil || entryID == "" {
		return nil
	}
	return latest.current.Load()
}

// inherit gives h the entry's last good policy, if it has had one.
func (p *Plugin) inherit(h *Handler) {
	b := p.latest(h.entry.EntryID)
	if b == nil {
		var err error
		if b, err = p.saved.load(h.entry.EntryID, p.Log); err != nil {
			reload.LogProblems(p.Log, "cannot use the entry's saved policy", err)
		}
	}
	if b != nil {
		h.current.Store(b)
		p.Log.Error("keeping the entry's last good policy", "plugin_id", h.entry.EntryID)
	}
}

// handlersInUse returns the instance of each entry that had a request last, by entry.
func (p *Plugin) handlersInUse() []*Handler {
	p.mu.RLock()
	defer p.mu.RUnlock()
	byEntry := map[string]*Handler{}
	for _, h := range p.instances {
		if other := byEntry[h.entry.EntryID]; !h.closed.Load() && (other == nil || h.isUsedAfter(other)) {
			byEntry[h.entry.EntryID] = h
		}
	}
	return slices.SortedFunc(maps.Values(byEntry), func(a, b *Handler) int {
		return cmp.Compare(a.entry.EntryID, b.entry.EntryID)
	})
}

func (p *Plugin) savePolicies() {
	if err := p.saved.update(p.handlersInUse(), time.Now()); err != nil {
		p.Log.Warn("cannot save the policy, so a bad edit would lift its limits at the next reload", "error", err)
	}
}

// warnOfSharedDomainLocked logs if another entry's policy would share h's counters.
func (p *Plugin) warnOfSharedDomainLocked(h *Handler) {
	own := h.current.Load()
	for _, other := range p.instances {
		b := other.current.Load()
		if own != nil && b != nil && other.entry.EntryID != h.entry.EntryID && !other.closed.Load() &&
			other.policy != h.policy && other.store == h.store && b.domain.Name == own.domain.Name {
			p.Log.Warn("two entries have different policies for one domain, "+
				"so rules of the same name share counters; to part them, change domain or key_prefix",
				"domain", own.domain.Name, "plugin_id", h.entry.EntryID, "other_plugin_id", other.entry.EntryID)
			return
		}
	}
}

func (p *Plugin) openPolicy(entry *Config) (source *reload.Source, stop func()) {
	source = &reload.Source{Name: entry.source(), Options: entry.LoadOptions(), Metrics: p.Metrics, Log: p.Log}
	if previous := p.latest(entry.EntryID); previous != nil {
		source.Options.Previous = previous.config
	}
	source.OnLoad = func(_ *descriptors.Config, err error) {
		if err != nil && source.Config() == nil {
			reload.LogProblems(p.Log, "policy not loaded", err)
		}
	}
	if entry.PolicyFile == "" {
		_ = source.Apply([]descriptors.File{{Name: source.Name, Text: []byte(entry.Policy)}}) // OnLoad reports it.
		return source, source.Close
	}
	watcher, _ := reload.Load(source)
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		defer source.Close()
		watcher.Run(ctx, nil)
	}()
	return source, cancel
}

// attachRedis leaves h on its memory store unless it has a usable Redis URL.
func (p *Plugin) attachRedis(h *Handler) {
	if h.entry.RedisURL == "" {
		if h.entry.References["redis_url"] != "" {
			p.Log.Error("Kong could not resolve redis_url, so counters are kept in memory",
				"plugin_id", h.entry.EntryID)
		}
		return
	}
	settings := h.entry.storeSettings()
	store, release, err := p.stores.acquire(settings, func() (*backend.Store, func(), error) {
		store, err := backend.Open(settings, p.Metrics, p.Log)
		if err != nil {
			return nil, nil, err
		}
		go func() {
			store.AwaitShards(context.Background())
			if h.policy.Config() != nil {
				store.WarnOfLostQuotas(h.policy.Config())
			}
		}()
		return store, store.Close, nil
	})
	if err != nil {
		p.Log.Error("redis_url is not usable, so counters are kept in memory",
			"plugin_id", h.entry.EntryID, "problem", err)
		return
	}
	h.store = store
	h.release = append(h.release, release)
	contact, cancel := context.WithTimeout(context.Background(), firstContactWait)
	defer cancel()
	store.AwaitShards(contact)
	store.AwaitOverrides(overridesWait)
}

// instance returns the handler with that id, or nil.
func (p *Plugin) instance(id int32) *Handler {
	p.mu.RLock()
	defer p.mu.RUnlock()
	h := p.instances[id]
	if h != nil {
		h.lastUsed.Store(time.Now().Unix())
	}
	return h
}

// sweep drops the instances that are unused, and whatever only they held.
func (p *Plugin) sweep(unused func(*Handler) bool) {
	var dropped []*Handler
	kept := map[*descriptors.Config]bool{}
	p.mu.Lock()
	for id, h := range p.instances {
		if unused(h) {
			dropped = append(dropped, h)
			delete(p.instances, id)
		} else if b := h.current.Load(); b != nil {
			kept[b.config] = true
		}
	}
	p.mu.Unlock()
	for _, h := range dropped {
		for _, release := range h.release {
			release()
		}
	}
	if len(dropped) > 0 {
		p.Metrics.KeepRulesOf(slices.Collect(maps.Keys(kept))...)
	}
}

// memoryFor returns the in-memory store that entries with this key prefix share.
func (p *Plugin) memoryFor(prefix string) *backend.Store {
	store, _, _ := p.memory.acquire(prefix, func() (*backend.Store, func(), error) {
		return backend.InMemory(engine.NewMemory(engine.MemoryOptions{}), p.Log), nil, nil
	})
	return store
}
