package redisstore

import "github.com/weir-limiter/weir/pkg/engine"

// plainness finds out whether a batch may try the script's short way, plain.lua. That
// takes each op as a charge that is made if its counter has room.
type plainness struct {
	isSpoilt bool
	// latest has, for each key of the batch so far, the op that last met it.
	latest []callOp
}

type callOp struct {
	call *call
	op   *op
}

func (p *plainness) reset() {
	clear(p.latest)
	*p = plainness{latest: p.latest[:0]}
}

// add takes an op with its key's index in KEYS.
func (p *plainness) add(c *call, o *op, key uint16) {
	p.isSpoilt = p.isSpoilt || !o.isPlain()
	if int(key) > len(p.latest) {
		p.latest = append(p.latest, callOp{c, o})
		return
	}
	before := &p.latest[key-1]
	// One request's ops see each other's costs, and a key's expiry must suit all of its limits.
	p.isSpoilt = p.isSpoilt || before.call == c || before.op.limit != o.limit
	*before = callOp{c, o}
}

// holds is false for a probe, which has no ops.
func (p *plainness) holds() bool { return !p.isSpoilt && len(p.latest) > 0 }

func (o *op) isPlain() bool {
	switch o.limit.Algorithm {
	case engine.SlidingWindow, engine.TokenBucket, engine.FixedWindow:
		isRequest := o.purpose == forRequest || o.purpose == forRequestIfRoom
		return isRequest && o.cost > 0 && o.charge < engine.ChargeNever && o.limit.Count > 0 && !o.hasAccount()
	}
	return false
}
