package rules

import (
	"github.com/weir-limiter/weir/pkg/engine"
)

// A Role is the part that a check plays in a request's answer.
type Role uint8

const (
	// Enforced denies the request if it has no room.
	Enforced Role = iota
	// Alternative is a descriptor in quota mode. It denies the request only if no
	// alternative has room.
	Alternative
	// Shadow counts and is reported as if it were enforced, but never denies.
	Shadow
	// Overage never denies, and goes on counting past its limit.
	Overage
	// Report records an amount that a meter was told of. It judges no request.
	Report
)

// CanDeny reports whether the role has a say in the verdict.
func (r Role) CanDeny() bool { return r == Enforced || r == Alternative }

// prepare puts the role in the terms of a store, to which a check either can
// deny by itself or is a shadow.
func (r Role) prepare(check *engine.Check) {
	check.Shadow = r != Enforced
	switch r {
	case Overage:
		check.Charge = engine.ChargeIfAllowed
	case Report:
		check.Charge = engine.ChargeAlways // The amount is spent already.
	}
}
