package redisstore

import (
	"context"
	"math"
	"time"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// What one process holds, another cannot use. So all of a counter's leases together, held
// or lost, must stay within a tenth of its limit, however many processes there are. Two
// rules see to that, and a grant needs to meet only one:
//
//   - It leaves the counter nearly empty. The sum of such grants is under that mark.
//   - It is a small part of what this process has spent of the counter. The sum of such
//     grants is that part of all that was spent.
//
// A bucket forgets what was spent as it refills, so it has only the first, with the whole tenth.
const (
	emptyWindowShare = 20 // a window is nearly empty up to 1/20 of its limit
	emptyBucketShare = 10
	spentShare       = 20
	// roomShare makes a grant at most this part of what is left, so the last units are charged one by one.
	roomShare = 16

	// busyCalls is how many calls in a grant's life make one worth its two trips to Redis.
	busyCalls = 4
	// The next grant is asked for in the last quarter of one: of its units, or of its life.
	lastPart = 4
)

// demand estimates how much was spent in the last period, as a sliding window does.
type demand struct {
	start             time.Time
	current, previous int64
}

// add may be given a time before the last, since requests read the clock before they get here.
func (d *demand) add(cost int64, period time.Duration, now time.Time) {
	switch elapsed := now.Sub(d.start); {
	case elapsed >= 2*period:
		*d = demand{start: now}
	case elapsed >= period:
		*d = demand{start: d.start.Add(period), previous: d.current}
	}
	d.current = min(d.current+cost, engine.MaxCount)
}

// recent needs an add at the same time.
func (d *demand) recent(period time.Duration, now time.Time) int64 {
	overlap := min(1, 1-float64(now.Sub(d.start))/float64(period))
	return d.current + int64(overlap*float64(d.previous))
}

func (d *demand) isOver(period time.Duration, now time.Time) bool {
	return now.Sub(d.start) >= 2*period
}

// wantLocked returns how much the demand calls for, or zero if enough is held.
func (l *lease) wantLocked(cost int64, now time.Time) int64 {
	var last *grant
	if len(l.grants) > 0 && l.grants[len(l.grants)-1].isLive(now) {
		last = l.grants[len(l.grants)-1]
	}
	runningOut := last == nil || last.left <= max(last.size/lastPart, cost)
	if !runningOut && now.Sub(last.asked) < l.life-l.life/lastPart {
		return 0
	}
	switch recent := l.demand.recent(l.life, now); {
	case recent/busyCalls < cost:
		return 0
	case runningOut:
		return 2 * recent
	default:
		return recent + recent/lastPart
	}
}

// An offer is a grant that the rules allow, provided that it leaves the counter at most at ceiling.
type offer struct{ size, ceiling int64 }

// offerLocked returns the largest. It leaves half of the room to spare, since other
// processes charge the counter too.
func (l *lease) offerLocked(want, own int64, now time.Time) offer {
	capacity := l.limit.Capacity()
	counted := l.seen.Used
	if algorithm.Of(l.limit.Algorithm).Refills {
		counted = max(0, counted-refilled(l.limit, now.Sub(l.seen.heard)))
		empty := capacity / emptyBucketShare
		return offer{size: min(want, (empty-counted)/2), ceiling: empty}
	}
	empty := capacity / emptyWindowShare
	free := offer{size: min(want, (empty-counted)/2), ceiling: empty}
	earned := min(want, own/spentShare-l.heldLocked(l.seen.at), (capacity-counted)/roomShare)
	if earned <= free.size {
		return free
	}
	return offer{size: earned, ceiling: capacity - earned*roomShare/2}
}

// refilled returns how many tokens a bucket gains in a time, rounded up.
func refilled(limit engine.Limit, elapsed time.Duration) int64 {
	tokens := float64(limit.Count) * float64(max(elapsed, 0)) / float64(limit.Window)
	return int64(min(math.Ceil(tokens), engine.MaxCount))
}

// ownLocked returns what the counter would hold from this process's spending alone.
func (l *lease) ownLocked(c engine.Check) int64 {
	c.Cost = l.unrecorded
	c.Charge = engine.ChargeAlways
	c.Account = nil
	l.unrecorded = 0
	d, _ := l.table.own.Decide(context.Background(), []engine.Check{c}) // The check was found valid.
	if d.Results[0].Used <= l.used {
		return d.Results[0].Used
	}
	// The counter was reset, or its window has ended before this clock's.
	l.table.own.Adopt(c, l.used, l.seen.Reset)
	return l.used
}
