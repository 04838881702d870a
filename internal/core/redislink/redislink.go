// Package redislink lets Weir's own packages keep a key in a store's Redis. It
// exists so that redisstore need not export, and so promise, a way to do that.
package redislink

import (
	"context"
	"errors"

	"github.com/redis/go-redis/v9"

	"github.com/weir-limiter/weir/pkg/engine"
)

// ErrNotPermitted is wrapped by the error for a command that Redis's ACL refuses.
var ErrNotPermitted = errors.New("not permitted by Redis")

// A Link is a connection of its own, which no request waits for. It follows
// failovers and moving slots, and is not safe for concurrent use.
type Link interface {
	// Run runs a script on one key: the store's prefix, then name, then a hash tag.
	// Any error wraps redisstore.ErrUnavailable.
	Run(ctx context.Context, script *redis.Script, name string, args ...any) *redis.Cmd
	Close()
}

// Open takes a *redisstore.Store. That package sets it.
var Open func(engine.Store) Link
