package redisstore

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/weir-limiter/weir/internal/core/redislink"
	"github.com/weir-limiter/weir/pkg/engine"
)

func init() {
	redislink.Open = func(store engine.Store) redislink.Link { return store.(*Store).newLink() }
}

// minLinkTimeout is for work that is larger than a batch, and less urgent.
const minLinkTimeout = time.Second

// A link runs scripts on one key each, apart from the batches. It implements redislink.Link.
type link struct {
	store    *Store
	endpoint endpoint
	clients  map[string]*redis.Client // by address
}

func (s *Store) newLink() *link {
	l := &link{store: s, endpoint: s.endpoint, clients: map[string]*redis.Client{}}
	l.endpoint.timeout = max(l.endpoint.timeout, minLinkTimeout)
	return l
}

func (l *link) Run(ctx context.Context, script *redis.Script, name string, args ...any) *redis.Cmd {
	const tag = 0
	return l.run(ctx, script, tag, l.store.opts.KeyPrefix+name+"{"+tags[tag]+"}", args...)
}

// Close leaves the link fit to connect again.
func (l *link) Close() {
	for addr, client := range l.clients {
		_ = client.Close() // Nothing is in flight.
		delete(l.clients, addr)
	}
}

func (l *link) run(ctx context.Context, script *redis.Script, tag uint8, key string, args ...any) *redis.Cmd {
	routes := &l.store.routes
	routes.byTag[tag].Load().awaitContact(ctx) // That finds a Cluster's layout.
	sh := routes.byTag[tag].Load()
	cmd := l.follow(ctx, script, tag, []string{key}, args)
	switch err := cmd.Err(); {
	case err == nil:
	case notPermitted.MatchString(err.Error()):
		cmd.SetErr(unavailable(fmt.Errorf("%w: %w", redislink.ErrNotPermitted, err)))
	default:
		// The next run looks up names, credentials and masters again.
		l.Close()
		if ctx.Err() == nil {
			routes.discover(sh)
		}
		cmd.SetErr(unavailable(sh.explain(err)))
	}
	return cmd
}

// follow sends a script again only if a Cluster says that it belongs elsewhere.
func (l *link) follow(
	ctx context.Context, script *redis.Script, tag uint8, keys []string, args []any,
) (cmd *redis.Cmd) {
	routes := &l.store.routes
	for range maxRedirections {
		addr := routes.byTag[tag].Load().addr
		cmd = script.Run(ctx, l.client(addr), keys, args...)
		if l.endpoint.mode != modeCluster {
			break
		}
		if owner, moved := redis.IsMovedError(cmd.Err()); moved {
			routes.move(tag, dialable(owner, addr))
		} else if importer, ask := redis.IsAskError(cmd.Err()); ask {
			pipe := l.client(dialable(importer, addr)).Pipeline()
			pipe.Do(ctx, "asking")
			cmd = script.Eval(ctx, pipe, keys, args...)
			if _, err := pipe.Exec(ctx); cmd.Err() == nil && cmd.Val() == nil {
				cmd.SetErr(err)
			}
		}
		if !isRedirection(cmd.Err()) {
			break
		}
		time.Sleep(migrationDelay)
	}
	return cmd
}

func (l *link) client(addr string) *redis.Client {
	if l.clients[addr] == nil {
		l.clients[addr] = l.endpoint.newClient(addr)
	}
	return l.clients[addr]
}
