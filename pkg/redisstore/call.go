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
	// errStraddles means that a call's keys are not all on one node just now.
	errStraddles = fmt.Errorf("%w: a slot is being moved", ErrUnavailable)
)

// A call is those checks of one request that are decided atomically, each as
// an [op]. It belongs to a shard from submit until finish.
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
	// divisible means that the caller can deal with errStraddles.
	divisible bool
	// postsApart means that its ledger is on another node than its counter.
	postsApart bool
	// aheadOf is the call that this one makes needless if it has room: see earlyCall.
	aheadOf *call

	// A call that was answered another way is still sent, so that Redis counts
	// it, unless it is unwanted, or optional and Redis is falling behind.
	optional, unwanted atomic.Bool

	// inDoubt means that it failed, and yet Redis may have run it.
	inDoubt bool

	// then, if set, takes the place of a caller that waits. It must not block, nor
	// submit anything if the call failed.
	then func(*call)

	answered bool // the caller has the results
	done     chan struct{}
	timer    *time.Timer
}

var callPool = sync.Pool{New: func() any {
	timer := time.NewTimer(time.Hour)
	timer.Stop()
	return &call{done: make(chan struct{}, 1), timer: timer}
}}

// start submits ops whose order does not matter: as one call or, if the keys
// are sharded, as one for each tag. It appends them to calls.
func (s *Store) start(calls []*call, ops []op) []*call {
	first := len(calls)
	for i := range ops {
		calls = place(calls, first, ops[i], i, func(a, b op) bool { return s.groupOf(a.tag) == s.groupOf(b.tag) })
	}
	for _, c := range calls[first:] {
		s.routes.submit(c)
	}
	return calls
}

// startEach submits a call for each op, since a slot in motion serves any one key.
func (s *Store) startEach(ops []op) (calls []*call) {
	for one := range slices.Chunk(ops, 1) {
		calls = s.start(calls, one)
	}
	return calls
}

// place adds a request's op to the call, from calls[first] on, whose ops it goes
// together with, or else to a new one.
func place(calls []*call, first int, o op, index int, together func(a, b op) bool) []*call {
	at := first
	for at < len(calls) && !together(calls[at].ops[0], o) {
		at++
	}
	if at == len(calls) {
		calls = append(calls, callPool.Get().(*call))
	}
	calls[at].add(o, index)
	return calls
}

func (c *call) add(o op, index int) {
	c.ops = append(c.ops, o)
	c.indices = append(c.indices, index)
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
	if c.then != nil {
		c.then(c)
		return
	}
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
		c.recycle()
	}
}

func (c *call) recycle() {
	*c = call{ops: c.ops[:0], indices: c.indices[:0], results: c.results[:0], done: c.done, timer: c.timer}
	callPool.Put(c)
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
