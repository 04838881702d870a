package descriptors

import (
	"fmt"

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

	quotas  int // descriptors in quota mode
	request request
	rules   []matchedRule
	leaves  []leaf
}

// A Match is the origin of one check.
type Match struct {
	Rule *Rule
	// Descriptor is the index of the descriptor, under a descriptor file.
	Descriptor int
	// Shared reports that the counter is not one client's own.
	Shared bool
}

// Plan replaces the contents of p with the plan for call. An error means that
// the call is malformed. The plan refers to the call until it is next used.
func (c *Config) Plan(call *Call, p *Plan) error {
	*p = Plan{
		Checks: p.Checks[:0], Matches: p.Matches[:0], Unlimited: p.Unlimited[:0],
		request: p.request, rules: p.rules[:0], leaves: p.leaves[:0],
	}
	if err := call.validate(); err != nil {
		return err
	}
	switch p.Domain = c.domains[call.Domain]; {
	case p.Domain == nil:
		return nil
	case call.hasLongValue():
		return ErrValueTooLong
	case p.Domain.tree != nil:
		return p.Domain.tree.plan(call, p)
	}
	p.Domain.policy.plan(call, p)
	if len(p.Checks) > engine.MaxChecks {
		return fmt.Errorf("the request meets more than %d limits", engine.MaxChecks)
	}
	return nil
}

func (p *Plan) add(check engine.Check, match Match) {
	p.Checks, p.Matches = append(p.Checks, check), append(p.Matches, match)
}

// Allows reports whether the request passes, given the store's decision on
// p.Checks. It differs from d.Allowed for descriptors in quota mode, which
// deny only when every one of them is over its limit.
func (p *Plan) Allows(d engine.Decision) bool {
	if !d.Allowed || p.quotas == 0 {
		return d.Allowed
	}
	over := 0
	for i, m := range p.Matches {
		if m.Rule.QuotaMode && !m.Rule.Shadow && !d.Results[i].Allowed {
			over++
		}
	}
	return over < p.quotas
}
