package limiter

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// report counts an answer, and logs a sample of those worth a look.
func (l *Limiter) report(call *descriptors.Call, a *Answer, start time.Time) {
	m := l.opts.Metrics
	log := l.opts.Log
	m.DecisionSeconds.Observe(time.Since(start).Seconds())
	if a.Domain == nil {
		m.CountCall("", metrics.UnknownDomain)
		l.logUnknown.Do(func() {
			log.Warn("unknown domain, so the request is not limited (sampled)", "domain", display.Clip(call.Domain))
		})
		return
	}

	domain := a.Domain.Name
	outcome := metrics.Allowed
	switch {
	case a.TooLong:
		l.logInvalid.Do(func() {
			log.Warn("request refused (sampled)", "domain", domain, "error", descriptors.ErrValueTooLong)
		})
	case a.Blocked != nil:
		l.reportBlock(a, start)
	case a.Exempt:
		outcome = metrics.Exempt
	case !a.Matched:
		outcome = metrics.Unmatched
		l.logUnmatched.Do(func() {
			log.Warn("request matched no rule, so it is not limited (sampled)", "domain", domain, "keys", keysOf(call))
		})
	}
	if !a.Allowed {
		outcome = metrics.Denied
	}
	m.CountCall(domain, outcome)
	if a.isLeased() {
		m.CountLeased(domain)
	}
	if a.Degraded {
		m.Degraded.WithLabelValues(domain, a.Fallback.String()).Inc()
	}
	for v := range a.Verdicts() {
		l.reportVerdict(a, v, start)
	}
	for i := range a.Outcomes {
		l.reportQuota(a, &a.Outcomes[i])
		l.reportBan(a, &a.Outcomes[i])
	}
	if a.Domain.IsPolicy() {
		l.reportMeters(a)
		l.reportUnknownMeters(call, a)
		l.reportStatuses(a)
	}
}

func (l *Limiter) reportVerdict(a *Answer, v Verdict, now time.Time) {
	domain := a.Domain.Name
	counts := l.opts.Metrics.Rule(metrics.RuleKey{Domain: domain, Rule: v.Rule.Name, Tier: a.Tier})
	log := func(message string) {
		l.opts.Log.Info(message, "domain", domain, "rule", v.Rule.Name, "tier", a.Tier,
			"client", display.Client(v.Subject))
	}
	if v.Leased {
		counts.Leased.Add(1)
	}
	switch {
	case v.Denied:
		counts.Denied.Add(1)
		l.Denied.Add(now, domain, v.Rule.Name, v.Subject)
		l.logDenial.Do(func() { log("request denied (sampled)") })
	case v.Over:
		counts.ShadowDenied.Add(1)
		l.logShadow.Do(func() { log("request would have been denied (sampled)") })
	default:
		counts.Allowed.Add(1)
		if v.Near {
			counts.NearLimit.Add(1)
		}
	}
}

func (l *Limiter) reportBlock(a *Answer, now time.Time) {
	client := a.Blocked.Client
	l.opts.Metrics.Blocked.WithLabelValues(a.Domain.Name).Inc()
	l.Denied.Add(now, a.Domain.Name, rules.BlockName, rules.Escape(client.Attribute)+"="+rules.Escape(client.Value))
	l.logDenial.Do(func() {
		l.opts.Log.Info("request blocked (sampled)", "domain", a.Domain.Name, "client", display.Clip(client.String()))
	})
}

func (l *Limiter) reportBan(a *Answer, o *Outcome) {
	if !o.BeganBan {
		return
	}
	l.opts.Metrics.Bans.WithLabelValues(a.Domain.Name, o.Rule.Name).Inc()
	l.logBan.Do(func() {
		l.opts.Log.Warn("client banned (sampled)", "domain", a.Domain.Name, "rule", o.Rule.Name,
			"client", display.Client(o.Check.Subject), "for", rules.DetailsOf(o.Rule).Ban.For,
			"shadow", o.Rule.Shadow || l.opts.Shadow)
	})
}

func (l *Limiter) reportInvalid(err error) {
	l.opts.Metrics.CountCall("", metrics.Invalid)
	l.logInvalid.Do(func() { l.opts.Log.Warn("malformed call (sampled)", "error", err) })
}

// reportFailure logs nothing, since the store logs its own state.
func (l *Limiter) reportFailure(a *Answer, err error) {
	l.opts.Metrics.CountCall(a.Domain.Name, metrics.Failed)
	if !errors.Is(err, context.Canceled) {
		l.opts.Metrics.Degraded.WithLabelValues(a.Domain.Name, engine.FallbackError.String()).Inc()
	}
}

// keysOf shows the shape of a call without its values, which may be secret.
func keysOf(call *descriptors.Call) string {
	var shapes []string
	for _, d := range call.Descriptors {
		var keys []string
		for _, e := range d.Entries {
			keys = append(keys, e.Key)
		}
		shapes = append(shapes, strings.Join(keys, ","))
	}
	return display.Clip(strings.Join(slices.Compact(shapes), " "))
}
