package policy

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/engine"
)

// This file plans the checks whose charge is settled after the response, or after a denial.

// useSlot takes a slot for a request, and frees it for that request's report.
func (pl *planner) useSlot(m *metRule, l limit) {
	if !pl.isRequest && !pl.isStatusReport || pl.hits < 0 {
		return
	}
	id := pl.Get(rules.AttrRequestID)
	l.Holder = int64(xxhash.Sum64String(id) % engine.MaxCount)
	switch {
	case pl.isStatusReport:
		pl.awaits(m)
		if id != "" {
			pl.use(m, asReport(l, -1))
		}
	case pl.hits == 0:
		pl.use(m, asGate(l))
	case id == "": // Nothing could free its slot.
		pl.afterwards.Unnamed = &m.Rule
		pl.use(m, asGate(l))
	default:
		pl.awaits(m)
		l.Cost = 1
		pl.use(m, l)
	}
}

// useCounted lets a request pass while anything is left, and charges it by its report.
func (pl *planner) useCounted(m *metRule, l limit, cost int64) {
	switch {
	case pl.isStatusReport:
		pl.awaits(m)
		if rules.DetailsOf(&m.Rule).Count.Has(pl.status) && !pl.mayBeOwnDenial() && cost != 0 {
			pl.use(m, asReport(l, cost))
		}
	case !pl.isRequest:
	case cost < 0:
		l.Cost = cost
		pl.use(m, l)
	default:
		pl.awaits(m)
		pl.use(m, asGate(l))
	}
}

// mayBeOwnDenial is for a gateway that reports the requests that Weir denied, too.
func (pl *planner) mayBeOwnDenial() bool {
	return pl.status == pl.denialStatus && pl.Get(rules.AttrAdmitted) == ""
}

func (pl *planner) awaits(m *metRule) {
	if !slices.Contains(pl.afterwards.Rules, &m.Rule) {
		pl.afterwards.Rules = append(pl.afterwards.Rules, &m.Rule)
	}
}

// useBan tests whether the client is banned. With no address either, it cannot be told from others.
func (pl *planner) useBan(m *metRule) {
	if m.ban != nil && pl.isRequest && pl.hits >= 0 && m.counter.scope != engine.ScopeEveryone {
		pl.use(m, *m.ban)
	}
}

// asReport returns a limit that records an amount, whatever is left.
func asReport(l limit, amount int64) limit {
	l.role = rules.Report
	l.Cost = amount
	l.OnFailure = engine.FallbackLocal
	return l
}
