package limiter

import (
	"context"
	"time"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// slotRetry is the wait that a client is told of, since a slot may be freed at any time.
const slotRetry = time.Second

// IsSlot reports whether the check is of a limit on requests in flight.
func (o *Outcome) IsSlot() bool { return algorithm.Of(o.Check.Limit.Algorithm).HasSlots }

// AwaitsStatus reports whether the gateway is to report the end of the request.
func (a *Answer) AwaitsStatus() bool {
	afterwards := rules.AfterwardsOf(&a.Plan)
	return a.Allowed && !afterwards.IsReport && len(afterwards.Rules) > 0
}

// freeSlots is for a request whose caller has gone. Envoy then makes no report.
func (a *Answer) freeSlots(ctx context.Context, store engine.Store) {
	var slots []engine.Check
	for _, c := range a.Checks {
		if takesSlot(c) {
			c.Cost = -c.Cost
			slots = append(slots, c)
		}
	}
	if len(slots) > 0 {
		_, _ = store.Decide(context.WithoutCancel(ctx), slots) // They lapse by themselves otherwise.
	}
}

// reportStatuses watches that the rules which need reports get them.
func (l *Limiter) reportStatuses(a *Answer) {
	afterwards := rules.AfterwardsOf(&a.Plan)
	warn := func(message string, rule *rules.Rule) {
		l.opts.Log.Warn(message, "domain", a.Domain.Name, "rule", rule.Name, "at", rules.DetailsOf(rule).Place.String())
	}
	if afterwards.Unnamed != nil {
		l.logUnnamed.Do(func() {
			warn("a request has no request_id, so it takes no slot and concurrent limits nothing (sampled)",
				afterwards.Unnamed)
		})
	}
	for _, rule := range afterwards.Rules {
		counts := l.opts.Metrics.Meter(a.Domain.Name, rule.Name)
		if afterwards.IsReport {
			counts.NoteReport()
		} else if a.Allowed && isOverdue(counts) {
			l.logUnreported.Do(func() {
				warn("a rule is getting no weir.status reports here; check the gateway's config (sampled)", rule)
			})
		}
	}
}
