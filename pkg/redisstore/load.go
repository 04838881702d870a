package redisstore

import (
	"slices"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

const (
	// maxScriptWeight caps the ops of one script run, since Redis does nothing
	// else meanwhile. A single request that weighs more runs alone.
	maxScriptWeight = 128
	// logEntriesPerWeight is how much of a sliding log takes as long to read as an op.
	logEntriesPerWeight = 512
)

// logWeight returns what reading the counter may cost beyond the op itself.
func (o *op) logWeight() int {
	if !algorithm.Of(o.limit.Algorithm).KeepsLog {
		return 0
	}
	return int(o.limit.Count / logEntriesPerWeight)
}

// A load is the work that some calls give Redis. A script reads a long log once,
// however many of its calls meet it.
type load struct {
	ops, logWeight int
	logs           []engine.Key
}

func (l *load) add(c *call) {
	l.ops += len(c.ops)
	read := l.logs
	for i := range c.ops {
		if o := &c.ops[i]; o.logWeight() > 0 && !slices.Contains(read, o.key) {
			l.logWeight += o.logWeight()
			l.logs = append(l.logs, o.key)
		}
	}
}

// weighLogs returns the weight of the logs that c would add.
func (l *load) weighLogs(c *call) (weight int) {
	for i := range c.ops {
		if o := &c.ops[i]; o.logWeight() > 0 && !slices.Contains(l.logs, o.key) {
			weight += o.logWeight()
		}
	}
	return weight
}

// fits reports whether one script has room for c too.
func (l *load) fits(c *call) bool {
	return l.ops+len(c.ops)+l.logWeight+l.weighLogs(c) <= maxScriptWeight
}

// fairShare returns the calls to send now. A subject gets one script's worth of
// long logs in a round trip, and its other calls go to the back of the queue, so
// that nobody else waits for them.
func (sh *shard) fairShare(calls []*call) []*call {
	var byOwner map[uint64]*load
	var later []*call
	calls = slices.DeleteFunc(calls, func(c *call) bool {
		at := slices.IndexFunc(c.ops, func(o op) bool { return o.logWeight() > 0 })
		if at < 0 {
			return false
		}
		if byOwner == nil {
			byOwner = map[uint64]*load{}
		}
		owner := c.ops[at].owner
		if byOwner[owner] == nil {
			byOwner[owner] = &load{}
		} else if taken := byOwner[owner]; taken.logWeight >= maxScriptWeight && taken.weighLogs(c) > 0 {
			later = append(later, c)
			return true
		}
		byOwner[owner].add(c)
		return false
	})
	if len(later) > 0 {
		sh.mu.Lock()
		defer sh.mu.Unlock()
		sh.queue = append(sh.queue, later...)
	}
	return calls
}
