package rules

import (
	"slices"

	"github.com/weir-limiter/weir/pkg/engine"
)

// A Plan is the checks that one call needs. Reusing one saves allocations.
type Plan struct {
	// Domain is nil if the call's is unknown.
	Domain *Domain
	// Tier is the request's tier under a policy.
	Tier string
	// Exempt reports that the request matched a policy's exempt list.
	Exempt bool
	// Matched reports whether anything in the domain matched, even if it
	// yields no check.
	Matched bool
	// Checks are for engine.Store.Decide. Matches says where each came from.
	Checks  []engine.Check
	Matches []Match
	// Unlimited lists the descriptors that matched a descriptor file's
	// unlimited rule.
	Unlimited []int

	// alternatives counts those of quota mode, with or without a limit.
	alternatives int
	afterwards   Afterwards
	overridden   Overridden
}

// Afterwards is what a plan has to do with the end of a response.
type Afterwards struct {
	// IsReport means that the call tells of one, and is no request.
	IsReport bool
	// Rules are those that await such a report, or that get it.
	Rules []*Rule
	// Unnamed is a rule that gave no slot, for want of a request_id, or nil.
	Unnamed *Rule
}

// AfterwardsOf returns what only the plan's format may change.
func AfterwardsOf(p *Plan) *Afterwards { return &p.afterwards }

// A Match is the origin of one check.
type Match struct {
	Rule *Rule
	// Descriptor is the index of the descriptor, under a descriptor file.
	Descriptor int
	// Shared reports that the counter is not one client's own.
	Shared bool

	role        Role
	alternative int
	mayBeSpared bool
	isBan       bool
}

// RoleOf returns the part that a match's check plays.
func RoleOf(m Match) Role { return m.role }

// IsBan reports that a match's check asks whether the client is banned.
func IsBan(m Match) bool { return m.isBan }

// SetIsBan is for the format that made m.
func SetIsBan(m *Match, isBan bool) { m.isBan = isBan }

// MayBeSpared reports that the limiter holds back a match's charge, though it is
// ChargeAlways, if its counter has room and another limit denies the request.
func MayBeSpared(m Match) bool { return m.mayBeSpared }

// SetMayBeSpared is for the format that made m.
func SetMayBeSpared(m *Match, may bool) { m.mayBeSpared = may }

// Allows reports whether the request passes, given the store's decision on
// p.Checks. It differs from d.Allowed for descriptors in quota mode, which
// deny only when every one of them is over its limit. Those that have the same
// backend_name and model_name_override are over if any of them is.
func (p *Plan) Allows(d engine.Decision) bool {
	if !d.Allowed || p.alternatives == 0 {
		return d.Allowed
	}
	hasRoom := slices.Repeat([]bool{true}, p.alternatives)
	for i, m := range p.Matches {
		if m.role == Alternative && !d.Results[i].Allowed {
			hasRoom[m.alternative] = false
		}
	}
	return slices.Contains(hasRoom, true)
}

// StatName returns the name under which envoyproxy/ratelimit counts a match of
// a descriptor file, less the domain. It is the rule's Name unless it is an
// override, or detailed_metric or value_to_metric put request values in it.
func (p *Plan) StatName(call *Call, m Match) string {
	detailed, _ := p.Domain.format.StatNames(call, m, false)
	return detailed
}

// A Builder is a plan that a Format is filling in.
type Builder struct{ *Plan }

// NewBuilder empties p, and keeps its room.
func NewBuilder(p *Plan) Builder {
	*p = Plan{
		Checks: p.Checks[:0], Matches: p.Matches[:0], Unlimited: p.Unlimited[:0],
		afterwards: Afterwards{Rules: p.afterwards.Rules[:0]},
		overridden: Overridden{Met: p.overridden.Met[:0], Applied: p.overridden.Applied[:0]},
	}
	return Builder{p}
}

// Add appends a check, which it sets up for its role.
func (b Builder) Add(check engine.Check, role Role, m Match) {
	role.prepare(&check)
	m.role = role
	b.Checks = append(b.Checks, check)
	b.Matches = append(b.Matches, m)
}
