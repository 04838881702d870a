package redisstore

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// maxQueue bounds the calls waiting for a shard. Further ones fall back.
	maxQueue = 32_768
	// maxRoundTrip bounds the calls sent in one pipeline, so that a long queue
	// cannot make one exchange outlast the timeout.
	maxRoundTrip = 1024
)

// A shard is the queue of calls for one Redis master, and the goroutine that
// sends them, one round trip at a time.
type shard struct {
	store *Store
	addr  string

	// Owned by run.
	client  *redis.Client
	encoder *encoder
	// toldOfAppend means that the log has said why long logs are written whole.
	toldOfAppend bool

	wake      chan struct{}
	retired   chan struct{}
	contacted chan struct{} // closed after the first probe

	mu             sync.Mutex
	queue          []*call
	down           error
	stopped        bool
	evictionPolicy string
}

func newShard(s *Store, addr string) *shard {
	return &shard{
		store:     s,
		addr:      addr,
		encoder:   newEncoder(&s.opts),
		wake:      make(chan struct{}, 1),
		retired:   make(chan struct{}),
		contacted: make(chan struct{}),
	}
}

// submit queues c, or fails it at once if the shard is down or swamped. It
// reports false, leaving c alone, if the shard has stopped.
func (sh *shard) submit(c *call) bool {
	stopped, err := sh.enqueue(c)
	if err != nil {
		c.finish(err)
	}
	return !stopped
}

func (sh *shard) enqueue(c *call) (stopped bool, err error) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	switch {
	case sh.stopped:
		return true, nil
	case sh.down != nil:
		return false, sh.down
	case len(sh.queue) >= maxQueue:
		return false, errQueueFull
	}
	sh.queue = append(sh.queue, c)
	if len(sh.queue) == 1 {
		select {
		case sh.wake <- struct{}{}:
		default:
		}
	}
	return false, nil
}

// take moves up to limit calls from the queue to calls.
func (sh *shard) take(calls []*call, limit int) []*call {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	n := min(len(sh.queue), limit)
	calls = append(calls, sh.queue[:n]...)
	rest := copy(sh.queue, sh.queue[n:])
	clear(sh.queue[rest:])
	sh.queue = sh.queue[:rest]
	return calls
}

func (sh *shard) takeAll() []*call { return sh.take(nil, math.MaxInt) }

func (sh *shard) run() {
	defer sh.stop()
	idle := time.NewTicker(idleProbeInterval)
	defer idle.Stop()
	var calls []*call
	used := false // since the last tick
	for up := sh.connect(); up; {
		retired := isClosed(sh.retired) // What is queued by then is still sent.
		var err error
		calls = sh.take(calls[:0], maxRoundTrip)
		switch {
		case len(calls) > 0:
			err = sh.send(sh.fairShare(calls))
			used = true
		case retired:
			return
		default:
			select {
			case <-sh.wake:
			case <-sh.retired:
			case <-idle.C:
				if !used {
					err = sh.probe(oneTag)
				}
				used = false
			}
		}
		if err != nil {
			sh.setDown(sh.explain(err))
			up = sh.pause(firstProbeDelay) && sh.connect()
		}
	}
}

// stop hands the calls still queued to whichever shard serves them now.
func (sh *shard) stop() {
	sh.mu.Lock()
	sh.stopped = true
	sh.mu.Unlock()
	sh.disconnect()
	for _, c := range sh.takeAll() {
		c.asking = false
		sh.store.routes.submit(c)
	}
}

// send finishes or redirects each call. An error means that Redis is down.
func (sh *shard) send(calls []*call) error {
	batches := sh.split(calls)
	source := false
	// A batch is sent again only when the script is known not to have run:
	// once for a missing script, and once more for each stale calendar period.
	for attempt := 0; len(batches) > 0; attempt++ {
		start := time.Now()
		sh.exchange(batches, source)
		elapsed := time.Since(start)

		var again []batch
		var failure error
		requests := 0
		for _, b := range batches {
			requests += len(b.calls)
			ran, err := sh.receive(b)
			missing := redis.HasErrorPrefix(err, "NOSCRIPT")
			switch {
			case ran:
				sh.store.postApart(b.calls)
				finishAll(b.calls, nil)
			case (err == nil || missing) && attempt < 4:
				again = append(again, b)
				source = source || missing
			case err == nil:
				finishAll(b.calls, fmt.Errorf("%w: Redis's clock keeps jumping", ErrUnavailable))
			case !sh.redirect(b.calls, err):
				failure = err
				if redis.HasErrorPrefix(err, "CROSSSLOT") {
					sh.store.sharded.Store(true)
				}
				for _, c := range b.calls {
					c.inDoubt = !isRefusal(err)
				}
				finishAll(b.calls, unavailable(err))
			}
		}
		if observe := sh.store.opts.OnRoundTrip; observe != nil {
			observe(requests, elapsed, failure)
		}
		if failure != nil {
			for _, b := range again {
				finishAll(b.calls, unavailable(failure))
			}
			return failure
		}
		batches = again
	}
	if sh.encoder.cannotPost {
		sh.encoder.cannotPost = false
		sh.store.warnOfLedgerRefusal()
	}
	if sh.encoder.cannotAppend && !sh.toldOfAppend {
		sh.toldOfAppend = true
		sh.store.opts.Logger.Warn(
			"Redis refuses APPEND or EXPIRE, so long sliding logs are written whole; give the user +append +expire",
			"redis", sh.addr)
	}
	return nil
}

// split groups calls into batches, keeping the order of those that share a key.
func (sh *shard) split(calls []*call) []batch {
	var batches []batch
	var open [tagCount]int // index in batches, plus one
	behind := len(calls) == maxRoundTrip
	for _, c := range calls {
		if c.unwanted.Load() || behind && c.optional.Load() || sh.reroute(c) {
			continue
		}
		group := sh.store.groupOf(c.tag())
		if c.alone {
			batches = append(batches, batch{calls: []*call{c}})
			continue
		}
		if open[group] == 0 || !batches[open[group]-1].load.fits(c) {
			batches = append(batches, batch{})
			open[group] = len(batches)
		}
		b := &batches[open[group]-1]
		b.calls = append(b.calls, c)
		b.load.add(c)
	}
	return batches
}

// exchange runs the batches in one pipeline, leaving each reply in its cmd.
func (sh *shard) exchange(batches []batch, source bool) {
	ctx := context.Background()
	pipe := sh.client.Pipeline()
	for i := range batches {
		b := &batches[i]
		if b.calls[0].asking {
			pipe.Do(ctx, "asking")
		}
		b.cmd = sh.encoder.command(ctx, b.calls, source)
		_ = pipe.Process(ctx, b.cmd) // It only queues.
	}
	_, err := pipe.Exec(ctx)
	for _, b := range batches {
		markUnanswered(b.cmd, err)
	}
}

// markUnanswered gives a pipeline's error, if any, to a command that has no reply.
func markUnanswered(cmd *redis.StringCmd, err error) {
	if cmd.Err() == nil && cmd.Val() == "" {
		cmd.SetErr(err)
	}
}

func (sh *shard) receive(b batch) (ran bool, err error) {
	reply, err := b.cmd.Bytes()
	if err != nil {
		return false, err
	}
	return sh.encoder.decode(reply, b.calls)
}

// isRefusal reports whether err shows that a script changed nothing.
func isRefusal(err error) bool {
	if network, ok := errors.AsType[*net.OpError](err); ok {
		return network.Op == "dial"
	}
	return redis.IsOOMError(err) || redis.IsReadOnlyError(err) || redis.IsLoadingError(err) ||
		redis.IsClusterDownError(err)
}

func finishAll(calls []*call, err error) {
	for _, c := range calls {
		c.finish(err)
	}
}

func unavailable(cause error) error { return fmt.Errorf("%w: %w", ErrUnavailable, cause) }
