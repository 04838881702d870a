package redisstore

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// While a slot is being moved, a call is tried this many times, this far
	// apart, before it falls back.
	maxRedirections = 16
	migrationDelay  = 3 * time.Millisecond
)

// routes knows which shard serves each tag. Outside a Cluster, one serves all.
//
// It follows a Cluster itself because go-redis's ClusterClient sends a command
// again after a network error, which would charge twice.
type routes struct {
	store *Store
	byTag [tagCount]atomic.Pointer[shard]

	mu     sync.Mutex
	shards map[string]*shard // nil once closed
	nodes  []string          // every Cluster node last heard of
}

func (r *routes) init(s *Store) {
	r.store = s
	r.shards = map[string]*shard{}
	r.mu.Lock()
	defer r.mu.Unlock()
	first := r.shardLocked(cmp.Or(s.endpoint.master, s.endpoint.addrs[0]))
	for tag := range r.byTag {
		r.byTag[tag].Store(first)
	}
}

// shardLocked returns the shard for addr, starting it if need be.
func (r *routes) shardLocked(addr string) *shard {
	sh := r.shards[addr]
	if sh == nil {
		sh = newShard(r.store, addr)
		r.shards[addr] = sh
		r.store.running.Go(sh.run)
	}
	return sh
}

func (r *routes) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, sh := range r.shards {
		close(sh.retired)
	}
	r.shards = nil
}

func (r *routes) submit(c *call) {
	// Unless the store is closed, a shard stops only after its tags have moved.
	for !isClosed(r.store.closed) {
		if r.byTag[c.tag()].Load().submit(c) {
			return
		}
	}
	c.finish(errClosed)
}

func (r *routes) isUp(tag uint8) bool { return r.byTag[tag].Load().status().Err == nil }

// inUse returns the shards that serve a tag, by address.
func (r *routes) inUse() []*shard {
	var shards []*shard
	for tag := range r.byTag {
		if sh := r.byTag[tag].Load(); !slices.Contains(shards, sh) {
			shards = append(shards, sh)
		}
	}
	slices.SortFunc(shards, func(a, b *shard) int { return cmp.Compare(a.addr, b.addr) })
	return shards
}

func (r *routes) tagsOf(sh *shard) (served []uint8) {
	r.mu.Lock() // Not halfway through an update.
	defer r.mu.Unlock()
	for tag := range r.byTag {
		if r.byTag[tag].Load() == sh {
			served = append(served, uint8(tag))
		}
	}
	return served
}

// discover asks a Cluster for its layout, when it is not yet known or asker is
// down. If no node answers, the routes stay as they are.
func (r *routes) discover(asker *shard) {
	endpoint := &r.store.endpoint
	r.mu.Lock()
	nodes := slices.Clone(r.nodes)
	r.mu.Unlock()
	if endpoint.mode != modeCluster || nodes != nil && !isClosed(asker.contacted) {
		return
	}
	rand.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
	nodes = append(slices.DeleteFunc(nodes, func(addr string) bool { return addr == asker.addr }), endpoint.addrs...)
	for _, addr := range nodes {
		client := endpoint.newClient(addr)
		//nolint:staticcheck // Its successor needs Redis 7.
		slots, err := client.ClusterSlots(context.Background()).Result()
		_ = client.Close()
		if err == nil && len(slots) > 0 {
			r.update(addr, slots)
			return
		}
	}
}

// update adopts the layout that the node at source reported.
func (r *routes) update(source string, slots []redis.ClusterSlot) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.shards == nil {
		return
	}
	r.nodes = []string{}
	for _, span := range slots {
		for _, node := range span.Nodes {
			if addr := dialable(node.Addr, source); !slices.Contains(r.nodes, addr) {
				r.nodes = append(r.nodes, addr)
			}
		}
		for tag := range r.byTag {
			if slot := slotOf(tag); span.Start <= slot && slot <= span.End && len(span.Nodes) > 0 {
				r.byTag[tag].Store(r.shardLocked(dialable(span.Nodes[0].Addr, source)))
			}
		}
	}
	inUse := r.inUse()
	for addr, sh := range r.shards {
		if !slices.Contains(inUse, sh) {
			if isClosed(sh.contacted) && sh.status().Err != nil {
				r.store.opts.Logger.Warn("Redis is back; other nodes have taken over this one's slots", "redis", addr)
			}
			close(sh.retired)
			delete(r.shards, addr)
		}
	}
}

// dialable returns an address that the node at source announced, as Dial takes
// it. Redirections give IPv6 addresses no brackets, and by no host a node means
// its own.
func dialable(addr, source string) string {
	colon := strings.LastIndexByte(addr, ':')
	if colon < 0 {
		return addr
	}
	host := strings.Trim(addr[:colon], "[]")
	if host == "" {
		host, _, _ = net.SplitHostPort(source)
	}
	return net.JoinHostPort(host, addr[colon+1:])
}

// reroute passes c on if its tag has moved since it was queued.
func (sh *shard) reroute(c *call) bool {
	routes := &sh.store.routes
	if c.asking || routes.byTag[c.tag()].Load() == sh {
		return false
	}
	routes.submit(c)
	return true
}

func isRedirection(err error) bool {
	_, moved := redis.IsMovedError(err)
	_, ask := redis.IsAskError(err)
	return moved || ask || redis.IsTryAgainError(err)
}

// redirect takes over the calls of a batch if err says that their slot has
// moved or is moving. The script has not run in that case.
//
// A slot in motion serves a script only if its keys are all on one node, so
// the calls then go alone. One that is still refused is divided by its caller.
func (sh *shard) redirect(calls []*call, err error) bool {
	if sh.store.endpoint.mode != modeCluster || !isRedirection(err) {
		return false
	}
	routes := &sh.store.routes
	owner, moved := redis.IsMovedError(err)
	importer, ask := redis.IsAskError(err)
	if moved {
		routes.move(calls[0].tag(), dialable(owner, sh.addr))
	}
	for _, c := range calls {
		wasAlone := c.alone
		c.alone = !moved
		c.asking = ask
		c.attempts++
		switch {
		case c.attempts > maxRedirections:
			c.finish(unavailable(err))
		case wasAlone && c.divisible && redis.IsTryAgainError(err):
			c.finish(errStraddles)
		case wasAlone && !c.postsApart && redis.IsTryAgainError(err) && slices.ContainsFunc(c.ops, op.hasAccount):
			c.postsApart = true
			routes.submit(c)
		case ask:
			routes.ask(dialable(importer, sh.addr), c)
		case moved && c.attempts <= 2 || !moved && !wasAlone:
			routes.submit(c)
		default:
			time.AfterFunc(migrationDelay, func() { routes.submit(c) })
		}
	}
	return true
}

func (r *routes) move(tag uint8, addr string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.shards != nil {
		r.byTag[tag].Store(r.shardLocked(addr))
	}
}

// ask sends c to the node that is importing its slot.
func (r *routes) ask(addr string, c *call) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.shards == nil || !r.shardLocked(addr).submit(c) {
		c.finish(errClosed)
	}
}
