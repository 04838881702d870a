package rls

import (
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/weir-limiter/weir/pkg/engine"
)

const day = 24 * time.Hour

// A unit is numbered alike in calls and in answers.
type unit = rlsv3.RateLimitResponse_RateLimit_Unit

// unitLengths is indexed by the unit, of which zero is unknown.
var unitLengths = [...]time.Duration{0, time.Second, time.Minute, time.Hour, day, 30 * day, 365 * day, 7 * day}

// A period is a window as the protocol gives it: so many of a unit.
type period struct {
	unit       unit
	multiplier uint32
}

// periodOf uses the longest unit that divides a window. If none does, the unit is unknown.
func periodOf(window time.Duration) period {
	p := period{multiplier: 1}
	for u, length := range unitLengths {
		if length > unitLengths[p.unit] && length <= window && window%length == 0 {
			p = period{unit(u), uint32(window / length)}
		}
	}
	return p
}

// window returns zero for a period that no limit can have.
func (p period) window() time.Duration {
	if p.unit <= 0 || int(p.unit) >= len(unitLengths) {
		return 0
	}
	length := unitLengths[p.unit]
	if time.Duration(p.multiplier) > engine.MaxWindow/length {
		return 0
	}
	return time.Duration(p.multiplier) * length
}
