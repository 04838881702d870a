package limiter

import (
	"strconv"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/engine"
)

// QuotaThresholds are the percentages of a quota that are warned of.
var QuotaThresholds = [...]int64{75, 90, 100}

// Reaches reports whether used is at least percent of a limit above zero.
func Reaches(used, percent, limit int64) bool { return limit > 0 && used*100 >= limit*percent }

// A quotaWatcher warns of the thresholds that one rule's quotas reach. It is an engine.PeakWatcher.
type quotaWatcher struct {
	limiter            *Limiter
	domain, rule, tier string
}

// watchLeasedQuotas sees to it that a threshold is warned of even if a lease is what reaches it.
func (l *Limiter) watchLeasedQuotas(a *Answer) {
	for i := range a.Checks {
		if c := &a.Checks[i]; c.Lease > 0 && c.Limit.Period != engine.NoPeriod {
			c.Watcher = quotaWatcher{l, a.Domain.Name, a.Matches[i].Rule.Name, a.Tier}
		}
	}
}

func (w quotaWatcher) PeakRose(c engine.Check, r engine.Result) {
	opts := &w.limiter.opts
	for _, percent := range QuotaThresholds {
		if Reaches(r.Peak, percent, r.Limit) && !Reaches(r.PeakBefore, percent, r.Limit) {
			opts.Metrics.QuotaThresholds.WithLabelValues(w.domain, w.rule, strconv.FormatInt(percent, 10)).Inc()
			opts.Log.Warn("quota threshold reached", "domain", w.domain, "rule", w.rule, "tier", w.tier,
				"client", display.Client(c.Subject), "percent", percent, "used", r.Peak, "limit", r.Limit,
				"period", c.Limit.Period.String())
		}
	}
}

// reportQuota accounts for what a check added to a quota.
func (l *Limiter) reportQuota(a *Answer, o *Outcome) {
	c := o.Check
	r := &o.Result
	// A local count would have every replica warn of the same crossing.
	if c.Limit.Period == engine.NoPeriod || r.Degraded {
		return
	}
	if r.Peak > r.PeakBefore {
		quotaWatcher{l, a.Domain.Name, o.Rule.Name, a.Tier}.PeakRose(*c, *r)
	}
	charged := o.Role == rules.Report || o.Role == rules.Overage && !a.Over
	if excess := min(c.Cost, r.Used-r.Limit); charged && excess > 0 {
		l.opts.Metrics.QuotaOverage.WithLabelValues(a.Domain.Name, o.Rule.Name).Add(float64(excess))
	}
}
