package policy

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A reporting says whether a quota's charges go into its rule's usage report.
type reporting uint8

const (
	unreported reporting = iota
	// reportedIfListed is for a tier without report. It keeps the total of a client
	// that has moved there true, and stores nobody else's name.
	reportedIfListed
	reported
)

func (l limit) isReportedLike(other limit) bool {
	return other.reporting == reported && other.Limit.Period == l.Limit.Period
}

// settleReports is called once every tier has its limits.
func (r *rule) settleReports() {
	details := rules.DetailsOf(&r.Rule)
	for _, tier := range slices.Sorted(maps.Keys(r.limits)) {
		for _, l := range r.limits[tier] {
			if l.reporting == reported {
				details.Reported = append(details.Reported, l.Limit)
			}
		}
	}
	for _, limits := range r.limits {
		for _, quota := range details.Reported {
			if at := indexOfQuota(limits, quota.Period); at >= 0 && limits[at].reporting == unreported {
				limits[at].reporting = reportedIfListed
			}
		}
	}
}

// indexOfQuota prefers one that is reported. It returns -1 if no quota has that period.
func indexOfQuota(limits []limit, period engine.Period) int {
	wanted := limit{Check: engine.Check{Limit: engine.Limit{Period: period}}}
	if at := slices.IndexFunc(limits, wanted.isReportedLike); at >= 0 {
		return at
	}
	return slices.IndexFunc(limits, func(l limit) bool { return l.Limit.Period == period })
}

// account returns nil unless the use can change a reported total.
func (u *use) account() *engine.Account {
	if u.reporting == unreported || u.Cost == 0 || u.Charge == engine.ChargeNever {
		return nil
	}
	return &engine.Account{
		Ledger: u.rule.blank.Name,
		Client: shortened(u.Subject + u.qualifier),
		IfOpen: u.reporting == reportedIfListed,
	}
}

// shortened bounds what a client's choice of name can make Redis keep. Totals are
// found by the result, so its form never changes.
func shortened(client string) string {
	const maxBytes, keptBytes = 512, 400
	if len(client) <= maxBytes {
		return client
	}
	sum := sha256.Sum256([]byte(client))
	return fmt.Sprintf("%s…%x", client[:keptBytes], sum[:16])
}
