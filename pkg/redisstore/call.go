package redisstore

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
)

var (
	errLate      = fmt.Errorf("%w: no answer before the caller's deadline", ErrUnavailable)
	errQueueFull = fmt.Errorf("%w: too many calls are waiting", ErrUnavailable)
	errClosed    = fmt.Errorf("%w: closed", ErrUnavailable)
)

// A call is the ops of one request that are decided atomically. It belongs to
// a shard from submit until finish.
type call struct {
	ops     []op
	indices []int // of each op in the request

	// Set by the shard.
	results []engine.Result
	at      time.Time
	err     error

	// Cluster redirection: see redirect.
	attempts      int
	alone, asking bool

	// abandoned spares Redis a call that was answered another way.
	abandoned atomic.Bool
	answered  bool // the caller has the results
	done      chan struct{}
	timer     *time.Timer
}

var callPool = sync.Pool{New: func() any {
	timer := time.NewTimer(time.Hour)
	timer.Stop()
	return &call{done: make(chan struct{}, 1), timer: timer}
}}

// start submits the ops of a request as one call, or on a Cluster as one for
// each tag, and appends them to calls.
func (s *Store) start(calls []*call, ops []op) []*call {
	var byTag [tagCount]*call
	first := len(calls)
	for i := range ops {
		group := s.groupOf(ops[i].tag)
		c := byTag[group]
		if c == nil {
			c = callPool.Get().(*call)
			byTag[group] = c
			calls = append(calls, c)
		}
		c.ops, c.indices = append(c.ops, ops[i]), append(c.indices, i)
	}
	for _, c := range calls[first:] {
		s.routes.submit(c)
	}
	return calls
}

// groupOf returns the same number for tags that can share a script.
func (s *Store) groupOf(tag uint8) uint8 {
	if s.endpoint.mode == modeCluster {
		return tag
	}
	return 0
}

func (c *call) tag() uint8 { return c.ops[0].tag }

// finish hands the call back to its caller.
func (c *call) finish(err error) {
	c.err = err
	c.done <- struct{}{}
}

// await waits for the results until ctx is done or, if it is not zero, giveUp.
func (c *call) await(ctx context.Context, giveUp time.Time) error {
	var late <-chan time.Time
	if !giveUp.IsZero() {
		c.timer.Reset(time.Until(giveUp))
		defer c.timer.Stop()
		late = c.timer.C
	}
	var err error
	select {
	case <-c.done:
		c.answered = c.err == nil
		return c.err
	case <-late:
		err = errLate
	case <-ctx.Done():
		err = fmt.Errorf("%w: %w", ErrUnavailable, ctx.Err())
	}
	if len(c.done) > 0 {
		return c.await(context.Background(), time.Time{})
	}
	return err
}

// release recycles a call that was answered. Any other may still be with a shard.
func (c *call) release() {
	if c.answered {
		*c = call{ops: c.ops[:0], indices: c.indices[:0], results: c.results[:0], done: c.done, timer: c.timer}
		callPool.Put(c)
	}
}

// giveUpTime returns when to stop waiting for Redis so that a fallback answer
// still reaches the caller in time, or zero if ctx has no deadline.
func giveUpTime(ctx context.Context) time.Time {
	deadline, ok := ctx.Deadline()
	if !ok {
		return time.Time{}
	}
	return deadline.Add(-min(time.Until(deadline)/3, 50*time.Millisecond))
}
