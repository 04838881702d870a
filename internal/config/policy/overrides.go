package policy

import (
	"cmp"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/engine"
)

// An override comes before the exemption of a client, and not before that of an
// endpoint: a customer's trial must not make its health checks count.

var endpointAttributes = []string{
	rules.AttrPath, rules.AttrMethod, rules.AttrHost, rules.AttrRoute, rules.AttrService,
}

func namesNoEndpoint(m match.Matcher) bool {
	return !slices.ContainsFunc(m, func(c *match.Condition) bool {
		return slices.Contains(endpointAttributes, c.Attribute) || strings.HasPrefix(c.Attribute, rules.QueryPrefix)
	})
}

// meetOverrides finds what holds under every reading of the request.
func (pl *planner) meetOverrides(call *rules.Call, plan *rules.Plan) {
	pl.overridden = match.MeetOverrides(call, plan, match.FirstValue)
	pl.overriddenTier = ""
	pl.madeLimits = pl.madeLimits[:0]
	if len(pl.overridden.Met) == 0 {
		return
	}
	// A report still frees its slot and charges its meter.
	if pl.isRequest && pl.hits >= 0 {
		pl.overridden.ApplyBlock()
	}
	tier := pl.overridden.Met.First(func(o *override.Override) bool {
		return o.Kind == override.Tier && pl.has(o.Tier)
	})
	if pl.overridden.Apply(tier) {
		pl.overriddenTier = tier.Tier
	}
}

func (p *Policy) has(tier string) bool {
	return p.isTier(tier) || slices.Contains(p.assigned, tier)
}

// An exemption is how much of the policy a request is let off.
type exemption uint8

const (
	notExempt exemption = iota
	// exemptUnlessOverridden leaves the rules for which an override gives limits.
	exemptUnlessOverridden
	whollyExempt
)

func (pl *planner) exemption() exemption {
	_, isExempt := pl.exempt.First(&pl.Request)
	switch overridden := pl.overridden; {
	case !pl.isStatusReport && overridden.Apply(overridden.Met.Exemption()):
		return whollyExempt
	case !isExempt:
		return notExempt
	case len(overridden.Met) == 0:
		return whollyExempt
	}
	if _, byEndpoint := pl.exemptEndpoints.First(&pl.Request); byEndpoint {
		return whollyExempt
	}
	if pl.overriddenTier != "" {
		return notExempt
	}
	return exemptUnlessOverridden
}

// overrideLimits gives a rule the limits that the client has in place of its tier's. It
// reports whether an override gave any.
func (pl *planner) overrideLimits(m *metRule) bool {
	met := pl.overridden.Met
	if len(met) == 0 || len(m.limits) == 0 {
		return false
	}
	first := len(pl.madeLimits)
	if pl.overridden.Apply(cmp.Or(met.Exemption(), met.ForRule(m.id, override.Exempt))) {
		for _, l := range m.tierLimits {
			if l.hasSlots() && pl.isStatusReport { // Its request may have begun before the exemption.
				pl.madeLimits = append(pl.madeLimits, l)
			}
		}
		m.tierLimits, m.hasTier = pl.madeLimits[first:], true
		return false
	}
	rates, quotas := met.ForRule(m.id, override.Rate), met.ForRule(m.id, override.Quota)
	if rates == nil && quotas == nil {
		return false
	}
	if pl.overridden.Apply(rates) {
		for _, rate := range rates.Limits {
			pl.madeLimits = append(pl.madeLimits, m.overridingRate(rate))
		}
	}
	for _, l := range m.tierLimits {
		if isReplaced := isRate(l) && rates != nil || isQuota(l) && quotas != nil; !isReplaced {
			pl.madeLimits = append(pl.madeLimits, l)
		}
	}
	if pl.overridden.Apply(quotas) {
		for _, quota := range quotas.Limits {
			pl.madeLimits = append(pl.madeLimits, m.overridingQuota(quota))
		}
	}
	m.tierLimits, m.hasTier = pl.madeLimits[first:], true
	return true
}

func isQuota(l limit) bool { return l.Limit.Period != engine.NoPeriod }

func isRate(l limit) bool { return !isQuota(l) && !l.hasSlots() }

// overridingRate counts as the tier's rate of that window does, and so on its counter.
func (m *metRule) overridingRate(rate engine.Limit) limit {
	l := m.blank
	l.Limit = rate
	isSame := func(own limit) bool { return isRate(own) && own.Limit.Window == rate.Window }
	if at := slices.IndexFunc(m.tierLimits, isSame); at >= 0 {
		l = m.tierLimits[at]
	} else if at := slices.IndexFunc(m.tierLimits, isRate); at >= 0 {
		l.Limit = m.tierLimits[at].Limit
	}
	l.Limit = rules.Rescale(l.Limit, rate)
	return l
}

// overridingQuota has the settings of the tier's quota of that period, else of its first.
func (m *metRule) overridingQuota(quota engine.Limit) limit {
	l := m.blank
	same := indexOfQuota(m.tierLimits, quota.Period)
	if same >= 0 {
		l = m.tierLimits[same]
	} else if at := slices.IndexFunc(m.tierLimits, isQuota); at >= 0 {
		l = m.tierLimits[at]
	}
	quota.Location = l.Limit.Location
	reports := rules.DetailsOf(&m.Rule).Reported
	hasPeriod := func(r engine.Limit) bool { return r.Period == quota.Period }
	if at := slices.IndexFunc(reports, hasPeriod); same < 0 && at >= 0 {
		// Another tier's report is the only guide to this period.
		l.reporting = max(l.reporting, reportedIfListed)
		quota.Location = reports[at].Location
	}
	l.Limit = quota
	return l
}
