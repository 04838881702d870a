package redisstore

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
)

// When Redis does not answer, it may still hold a slot that nothing will free: one whose
// refund never got there, or one that a fallback's request took after all. A holder's
// slots can be freed twice to no harm, so both are freed once Redis is back.

const maxUnfreed = 16_384

// unfreed are the refunds that are still to be made.
type unfreed struct {
	mu      sync.Mutex
	refunds []op
}

// note takes the ops of a request, and which of them Redis did not decide.
func (u *unfreed) note(ops []op, unreached []int) {
	for _, i := range unreached {
		o := ops[i]
		if algorithm.Of(o.limit.Algorithm).HasSlots && o.holder != 0 && (o.cost < 0 || o.isConditional()) {
			o.cost = min(o.cost, -o.cost)
			u.add(o)
		}
	}
}

// add keeps the earliest, since an outage's later requests never reached Redis.
func (u *unfreed) add(refunds ...op) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.refunds = append(u.refunds, refunds[:min(len(refunds), maxUnfreed-len(u.refunds))]...)
}

// take removes the refunds that pass a test, and returns them.
func (u *unfreed) take(test func(op) bool) (taken []op) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.refunds = slices.DeleteFunc(u.refunds, func(o op) bool {
		if test(o) {
			taken = append(taken, o)
			return true
		}
		return false
	})
	return taken
}

func (s *Store) freeSlots() {
	ticker := time.NewTicker(probeInterval)
	defer ticker.Stop()
	isUp := func(o op) bool { return s.routes.isUp(o.tag) }
	for {
		select {
		case <-ticker.C:
		case <-s.closed:
			return
		}
		for some := range slices.Chunk(s.unfreed.take(isUp), maxScriptWeight) {
			for _, c := range s.startEach(some) {
				if c.await(context.Background(), time.Time{}) != nil {
					s.unfreed.add(c.ops...)
				}
			}
		}
	}
}
