package redisstore

import (
	"context"
	"fmt"
	"slices"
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

	// A call that was answered another way is still sent, so that Redis counts
	// it, unless it is unwanted, or optional and Redis is falling behind.
	optional, unwanted atomic.Bool

	answered bool // the caller has the results
	done     chan struct{}
	timer    *time.Timer
}

var callPool = sync.Pool{New: func() any {
	timer := time.NewTimer(time.Hour)
	timer.Stop()
	return &call{done: make(chan struct{}, 1), timer: timer}
}}

// start submits the ops of a request as one call, or if the keys are sharded
// as one for each tag, and appends them to calls.
func (s *Store) start(calls []*call, ops []op) []*call {
	first := len(calls)
	for i := range ops {
		at, group := first, s.groupOf(ops[i].tag)
		for at < len(calls) && s.groupOf(calls[at].tag()) != group {
			at++
		}
		if at == len(calls) {
			calls = append(calls, callPool.Get().(*call))
		}
		c := calls[at]
		c.ops, c.indices = append(c.ops, ops[i]), append(c.indices, i)
	}
	for _, c := range calls[first:] {
		s.routes.submit(c)
	}
	return calls
}

// groupOf returns the same number for tags that can share a script.
func (s *Store) groupOf(tag uint8) uint8 {
	if s.sharded.Load() {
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

// await waits for the results until giveUp or, if that is zero, until ctx is done.
func (c *call) await(ctx context.Context, giveUp time.Time) error {
	if giveUp.IsZero() {
		select {
		case <-c.done:
			return c.outcome()
		case <-ctx.Done():
			return unavailable(ctx.Err())
		}
	}
	c.timer.Reset(time.Until(giveUp))
	defer c.timer.Stop()
	select {
	case <-c.done:
	case <-c.timer.C:
		if len(c.done) == 0 {
			return errLate
		}
		<-c.done
	}
	return c.outcome()
}

func (c *call) outcome() error {
	c.answered = c.err == nil
	return c.err
}

// abandon tells the shard that the request was answered without this call.
func (c *call) abandon(allowed bool) {
	if !slices.ContainsFunc(c.ops, op.isUnconditional) {
		c.optional.Store(true)
		c.unwanted.Store(!allowed)
	}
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
func giveUpTime(ctx context.Context, checks []engine.Check) time.Time {
	deadline, ok := ctx.Deadline()
	if !ok {
		return time.Time{}
	}
	if !slices.ContainsFunc(checks, func(c engine.Check) bool { return c.OnFailure != engine.FallbackError }) {
		return deadline // An early error is no better than a late one.
	}
	return deadline.Add(-min(time.Until(deadline)/3, 50*time.Millisecond))
}
