package limiter

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A gateway reports the end of a response after the client has it, so the client's next
// request can overtake that report. It must not be denied, or banned, for a slot that
// it has given up. So a request that lacks only a slot waits a moment, and asks again.

// SlotGrace is the pauses that the front-ends give such a request.
var SlotGrace = []time.Duration{2 * time.Millisecond, 8 * time.Millisecond, 30 * time.Millisecond}

// A slotWaiter is a store that decides one request in that way.
type slotWaiter struct {
	engine.Store
	limiter *Limiter
}

func takesSlot(c engine.Check) bool {
	return algorithm.Of(c.Limit.Algorithm).HasSlots && c.Cost > 0 && c.Charge == engine.ChargeIfRoom
}

func (w slotWaiter) Decide(ctx context.Context, checks []engine.Check) (engine.Decision, error) {
	d, err := w.Store.Decide(ctx, checks)
	full := fullSlots(checks, d)
	if err != nil || full == nil || !w.limiter.waiting.join(full) {
		return d, err
	}
	defer w.limiter.waiting.leave(full)
	for _, pause := range w.limiter.opts.SlotGrace {
		if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < 3*pause {
			break
		}
		time.Sleep(pause)
		if d, err = w.Store.Decide(ctx, checks); err != nil || fullSlots(checks, d) == nil {
			break
		}
	}
	return d, err
}

// fullSlots returns a limit on requests in flight that denied the request, if only such
// limits did, and asking again would charge nothing twice.
func fullSlots(checks []engine.Check, d engine.Decision) (full *engine.Check) {
	isCharged := func(c engine.Check) bool { return c.Cost < 0 || c.Charge == engine.ChargeAlways }
	if d.Allowed || d.Degraded || slices.ContainsFunc(checks, isCharged) {
		return nil
	}
	for i, r := range d.Results {
		switch c := &checks[i]; {
		case r.Allowed || c.Shadow:
		case takesSlot(*c):
			full = c
		default:
			return nil
		}
	}
	return full
}

// waiters counts them by counter. No more wait than there are slots to be freed, so
// a flood is denied at once.
type waiters struct {
	mu    sync.Mutex
	byKey map[engine.Key]int64
}

func (w *waiters) join(c *engine.Check) bool {
	key := c.Key()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byKey[key] >= c.Limit.Count {
		return false
	}
	if w.byKey == nil {
		w.byKey = map[engine.Key]int64{}
	}
	w.byKey[key]++
	return true
}

func (w *waiters) leave(c *engine.Check) {
	key := c.Key()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byKey[key]--; w.byKey[key] == 0 {
		delete(w.byKey, key)
	}
}
