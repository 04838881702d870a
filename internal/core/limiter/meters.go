package limiter

import (
	"slices"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A meter that gets no amounts limits nothing, and no reply shows it. Some
// requests always await theirs, so the log speaks up only after this many.
const (
	firstUnreported = 10 // for a meter that has never had an amount
	manyUnreported  = 1000
)

// reportMeters accounts once for each meter rule, however many limits it has.
func (l *Limiter) reportMeters(a *Answer) {
	for outcomes := range a.byRule() {
		rule := outcomes[0].Rule
		if rule.Meter == "" || !slices.ContainsFunc(outcomes, func(o Outcome) bool { return !o.IsSlot() }) {
			continue
		}
		var amount int64
		isAmount := func(o Outcome) bool { return o.Role == rules.Report && !o.IsSlot() }
		if at := slices.IndexFunc(outcomes, isAmount); at >= 0 {
			amount = outcomes[at].Check.Cost
		}
		l.reportMeter(a, rule, amount)
	}
}

func (l *Limiter) reportMeter(a *Answer, rule *descriptors.Rule, amount int64) {
	domain := a.Domain.Name
	counts := l.opts.Metrics.Meter(domain, rule.Name)
	switch {
	case amount > 0:
		l.opts.Metrics.Metered.WithLabelValues(domain, rule.Name).Add(float64(amount))
		counts.NoteReport()
	case amount == 0 && a.Allowed && isOverdue(counts):
		l.logUnreported.Do(func() {
			l.opts.Log.Warn(
				"a meter is getting no amounts here, so it limits nothing; check the gateway's report (sampled)",
				"domain", domain, "rule", rule.Name, "meter", rule.Meter, "requests", counts.Unreported.Load(),
				"at", rules.DetailsOf(rule).Place.String())
		})
	}
}

// isOverdue counts a request that awaits its report, and says when to warn.
func isOverdue(counts *metrics.MeterCounts) bool {
	requests := counts.Unreported.Add(1)
	return requests == firstUnreported && !counts.Reported.Load() || requests%manyUnreported == 0
}

// reportUnknownMeters accounts for the entries of a call that name no meter of its policy.
func (l *Limiter) reportUnknownMeters(call *descriptors.Call, a *Answer) {
	for i := range call.Descriptors {
		for _, e := range call.Descriptors[i].Entries {
			if e.Key != rules.AttrMeter || e.Value == "" || hasMeter(a, e.Value) {
				continue
			}
			l.opts.Metrics.UnknownMeters.WithLabelValues(a.Domain.Name).Inc()
			l.logUnknownMeter.Do(func() {
				l.opts.Log.Warn("a call names no meter of the policy, so its amount is not charged (sampled)",
					"domain", a.Domain.Name, "meter", display.Clip(e.Value))
			})
		}
	}
}

// hasMeter looks first among the few rules that the call met.
func hasMeter(a *Answer, name string) bool {
	return slices.ContainsFunc(a.Matches, func(m descriptors.Match) bool { return m.Rule.Meter == name }) ||
		slices.ContainsFunc(a.Domain.Rules, func(r *descriptors.Rule) bool { return r.Meter == name })
}
