package policy

import (
	"fmt"
	"slices"
	"sync"

	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A planner works out one request's checks.
type planner struct {
	*Policy
	match.Request
	spending
	afterwards *rules.Afterwards
	overridden *rules.Overridden

	givenTier      string // as the gateway sent it
	overriddenTier string // empty unless an override gives one
	// madeLimits is room for the limits of rules that are overridden.
	madeLimits []limit
	// met holds the rules that the request met, under one reading after another.
	met  []metRule
	uses []use
	// firstOfQuery is where those that were met under the present reading of the query start.
	firstOfQuery int
	// matched reports that an exemption, or a rule for the request's tier, was met.
	matched bool

	// Most rules count the same caller, so its subject is kept.
	caller        rules.Entry
	callerSubject string
}

// A metRule is a rule whose match a request met.
type metRule struct {
	*rule
	path match.Captor
	// reading is the path under which it was met.
	reading string
	// hasTier is false if the rule says nothing of the request's tier.
	hasTier    bool
	tierLimits []limit
	counter    counter

	// replacer is the rule that takes its place, if any, once settled is true.
	replacer *rule
	settled  bool
}

// A use is a limit as one request meets it, with its subject and cost.
type use struct {
	limit
	rule      *rule
	qualifier string
}

var planners = sync.Pool{New: func() any { return new(planner) }}

// Plan implements rules.Format.
func (p *Policy) Plan(call *rules.Call, b rules.Builder) error {
	pl := planners.Get().(*planner)
	defer planners.Put(pl)
	return pl.plan(p, call, b)
}

func (pl *planner) plan(p *Policy, call *rules.Call, b rules.Builder) error {
	pl.Policy = p
	pl.Read(call, p.needs)
	pl.spending = spendingOf(call, p.meters)
	pl.afterwards = rules.AfterwardsOf(b.Plan)
	pl.afterwards.IsReport = pl.isStatusReport
	pl.givenTier = pl.Tier
	pl.met = pl.met[:0]
	pl.uses = pl.uses[:0]
	pl.firstOfQuery = 0
	pl.matched = false
	pl.caller = rules.Entry{}
	pl.meetOverrides(call, b.Plan)

	others, err := pl.otherReadings()
	if err != nil {
		return err
	}
	b.Exempt = pl.planReading(false)
	b.Tier = pl.Tier
	if others.count() > 0 {
		b.Exempt = pl.planOtherReadings(others) && b.Exempt
	}
	b.Matched = pl.matched
	switch {
	case pl.Err() != nil:
		return pl.Err()
	case len(pl.uses) > engine.MaxChecks && others.count() > 0:
		return errManyReadings
	case len(pl.uses) > engine.MaxChecks:
		return fmt.Errorf("the request meets more than %d limits", engine.MaxChecks)
	}
	for i := range pl.uses {
		u := &pl.uses[i]
		if u.Cost == 0 && u.Limit.Count == 0 {
			u.limit = asGate(u.limit) // A limit of zero denies even what is free.
		}
		u.Account = u.account()
		origin := rules.Match{Rule: &u.rule.Rule, Shared: u.Scope >= engine.ScopeGroup}
		rules.SetIsBan(&origin, u.isBan)
		b.Add(u.Check, u.role, origin)
	}
	return nil
}

// planReading adds the rules and uses for the request as it is now read.
// With keepCounters, a rule that an earlier reading met counts what it did then.
func (pl *planner) planReading(keepCounters bool) (exempt bool) {
	pl.Tier = pl.overriddenTier
	if pl.Tier == "" {
		pl.Tier = pl.givenTier
		pl.Tier, _ = pl.tierOf(&pl.Request)
	}
	first := len(pl.met)
	exemption := pl.exemption()
	if exemption != whollyExempt {
		pl.meetRules(exemption)
	}
	if exemption != notExempt && len(pl.met) == first {
		pl.matched = true
		return true
	}

	earlier, met := pl.met[pl.firstOfQuery:first], pl.met[first:]
	for i := range met {
		settleReplacer(met, i)
		pl.matched = pl.matched || met[i].hasTier
	}
	cost, costGiven := costOf(met)
	for i := range met {
		m := &met[i]
		if !m.putsLimits() {
			continue
		}
		m.counter = pl.counterFor(m)
		if keepCounters {
			m.keepCounter(earlier)
		}
		if m.Shadow && m.HasCost && (!costGiven || m.Cost > cost) {
			pl.useLimits(m, m.Cost)
		} else {
			pl.useLimits(m, cost)
		}
	}
	return false
}

func (pl *planner) meetRules(exemption exemption) {
	for _, number := range pl.ruleIndex.Candidates(&pl.Request) {
		r := pl.rules[number]
		failed, path := r.match.Match(&pl.Request)
		if failed != nil || r.exceptionFor(&pl.Request) != nil {
			continue
		}
		limits, hasTier := r.limits[pl.Tier]
		if !hasTier {
			limits, hasTier = r.limits[otherTiers]
		}
		m := metRule{rule: r, path: path, reading: pl.Path, hasTier: hasTier, tierLimits: limits}
		if pl.overrideLimits(&m) || exemption == notExempt {
			pl.met = append(pl.met, m)
		}
	}
}

// settleReplacer finds the rule that takes the place of met[i]. One that would
// not limit this request in its stead, or is itself replaced, takes nobody's place.
func settleReplacer(met []metRule, i int) *rule {
	m := &met[i]
	if m.settled {
		return m.replacer
	}
	for j := range met {
		other := &met[j]
		takesOver := other.hasTier && !other.Shadow && slices.Contains(other.replaces, m.rule)
		if takesOver && settleReplacer(met, j) == nil {
			m.replacer = other.rule
			break
		}
	}
	m.settled = true
	return m.replacer
}

// costOf returns the largest cost that the rules in force give, or else one.
func costOf(met []metRule) (cost int64, given bool) {
	for i := range met {
		if m := &met[i]; m.HasCost && !m.Shadow && m.replacer == nil {
			cost = max(cost, m.Cost)
			given = true
		}
	}
	if !given {
		return 1, false
	}
	return cost, true
}

func (m *metRule) putsLimits() bool { return len(m.tierLimits) > 0 && m.replacer == nil }

func (pl *planner) use(m *metRule, l limit) {
	l.Subject = m.counter.subject
	l.Name += m.counter.qualifier
	l.Scope = m.counter.scope
	pl.uses = append(pl.uses, use{limit: l, rule: m.rule, qualifier: m.counter.qualifier})
}

func (pl *planner) useLimits(m *metRule, cost int64) {
	cost = multiply(pl.hits, cost)
	for i := range m.tierLimits {
		switch l := m.tierLimits[i]; {
		case l.hasSlots():
			pl.useSlot(m, l)
		case m.Meter != "":
			pl.useMeter(m, l)
		case rules.DetailsOf(&m.Rule).Count != nil:
			pl.useCounted(m, l, cost)
		case pl.isRequest:
			l.Cost = cost
			pl.use(m, l)
		}
	}
	pl.useBan(m)
}

func (pl *planner) useMeter(m *metRule, l limit) {
	amount, reported := pl.amountFor(m.Meter)
	if pl.isRequest && pl.hits >= 0 || reported && amount == 0 {
		pl.use(m, asGate(l))
	}
	if amount != 0 {
		pl.use(m, asReport(l, amount))
	}
}

// asGate returns a limit that charges nothing, and passes if anything is left.
func asGate(l limit) limit {
	if l.role != rules.Overage { // That always passes, so it only reads.
		l.Cost = 1
		l.Charge = engine.ChargeNever
	}
	return l
}
