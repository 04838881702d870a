package redisstore

import (
	"cmp"
	"slices"

	"github.com/weir-limiter/weir/pkg/engine"
)

// A request that no one script can decide is divided into calls. Charging them
// all at once would let a client that its own limit denies use up a shared one
// until the refund arrives. So they go in stages, the narrowest first.

const (
	// maxStages bounds a request's round trips. The last stage takes all that is left.
	maxStages = 5
	// A counter is ample for a request if it has room for this many of them.
	ampleRequests = 10_000
)

// divide returns the calls of a request, in the order in which to send them.
func (s *Store) divide(calls []*call, ops []op) []*call {
	together := func(op, op) bool { return true }
	if s.sharded.Load() && slices.ContainsFunc(ops, func(o op) bool { return o.tag != ops[0].tag }) {
		together = func(a, b op) bool { return a.tag == b.tag && a.scope == b.scope }
	}
	for i := range ops {
		calls = place(calls, 0, ops[i], i, together)
	}
	for _, c := range calls {
		c.divisible = len(c.ops) > 1
	}
	slices.SortStableFunc(calls, compareCalls)
	return calls
}

// divideByKey replaces a call that straddles two nodes with one for each key,
// among those that are still to be sent.
func divideByKey(c *call, waiting []*call) []*call {
	var parts []*call
	for i := range c.ops {
		parts = place(parts, 0, c.ops[i], c.indices[i], sameKey)
	}
	parts = append(parts, waiting...)
	slices.SortStableFunc(parts, compareCalls)
	return parts
}

// compareCalls puts first the calls that will need no refund, then the rest by
// scope. Of two with the same scope, the smaller limit is likelier to be one client's.
func compareCalls(a, b *call) int {
	return cmp.Or(
		cmp.Compare(boolByte(a.mayNeedRefund()), boolByte(b.mayNeedRefund())),
		cmp.Compare(a.ops[0].scope, b.ops[0].scope),
		cmp.Compare(a.ops[0].limit.Count, b.ops[0].limit.Count),
	)
}

// mayNeedRefund reports whether c can take something that another call's denial must undo.
func (c *call) mayNeedRefund() bool {
	return slices.ContainsFunc(c.ops, op.isConditional) && !slices.ContainsFunc(c.ops, op.neverFits)
}

// stageSize returns how many of the waiting calls can go together.
func stageSize(waiting []*call) int {
	first := slices.IndexFunc(waiting, (*call).mayNeedRefund)
	if first < 0 {
		return len(waiting)
	}
	return max(first, 1)
}

// earlyCall returns a call that can go ahead of c's stage, or nil. It charges
// ample counters, and only while they stay under half used, where a charge that
// must be given back is far from denying anybody or setting off a warning.
func (s *Store) earlyCall(c *call) *call {
	if slices.ContainsFunc(c.ops, func(o op) bool {
		ample := o.isConditional() && o.limit.Capacity()/ampleRequests >= o.cost
		return !ample || s.copied[startOf(o.key)].Load() // It was over half when last seen.
	}) {
		return nil
	}
	early := callPool.Get().(*call)
	early.divisible = true
	early.aheadOf = c
	for i, o := range c.ops {
		o.ceiling = o.limit.Capacity() / 2
		o.shadow = false
		o.charge = engine.ChargeIfRoom
		early.add(o, c.indices[i])
	}
	return early
}

// onlyTest keeps a call from charging for a request that is already denied. Its
// results are still needed, since one of them may have the longest wait.
func (c *call) onlyTest() {
	for i := range c.ops {
		if c.ops[i].isConditional() {
			c.ops[i].charge = engine.ChargeNever
		}
	}
}
