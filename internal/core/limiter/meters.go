package limiter

import (
	"slices"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/rules"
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
		if rule.Meter == "" {
			continue
		}
		var amount int64
		if at := slices.IndexFunc(outcomes, func(o Outcome) bool { return o.Role == rules.Report }); at >= 0 {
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
		counts.Reported.Store(true)
		counts.Unreported.Store(0)
	case amount == 0 && a.Allowed:
		requests := counts.Unreported.Add(1)
		if requests == firstUnreported && !counts.Reported.Load() || requests%manyUnreported == 0 {
			l.logUnreported.Do(func() {
				l.opts.Log.Warn(
					"a meter is getting no amounts here, so it limits nothing; check the gateway's report (sampled)",
					"domain", domain, "rule", rule.Name, "meter", rule.Meter, "requests", requests)
			})
		}
	}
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
