package reply

import (
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

const day = 24 * time.Hour

// kongPeriods are the windows that Kong's bundled plugin has headers for.
var kongPeriods = []struct {
	window           time.Duration
	limit, remaining string
}{
	{time.Second, "X-RateLimit-Limit-Second", "X-RateLimit-Remaining-Second"},
	{time.Minute, "X-RateLimit-Limit-Minute", "X-RateLimit-Remaining-Minute"},
	{time.Hour, "X-RateLimit-Limit-Hour", "X-RateLimit-Remaining-Hour"},
	{day, "X-RateLimit-Limit-Day", "X-RateLimit-Remaining-Day"},
	{30 * day, "X-RateLimit-Limit-Month", "X-RateLimit-Remaining-Month"},
	{365 * day, "X-RateLimit-Limit-Year", "X-RateLimit-Remaining-Year"},
}

// describeAsKong gives the limit with least left in each period, and then the
// headers of the style ratelimit. Where that style would take the first of two
// limits that tie, this takes the longer. A hidden rule shows nothing even when it
// denies, as under hide_client_headers.
func (r *Reply) describeAsKong(a *limiter.Answer) {
	shown := a.Shown
	if shown.Rule.Hidden {
		return
	}
	for _, period := range kongPeriods {
		o := leastLeftIn(a, period.window)
		if o == nil {
			continue
		}
		r.addNumber(period.limit, o.Result.Limit)
		r.addNumber(period.remaining, o.Result.Remaining())
		ties := o.Result.Remaining() == shown.Result.Remaining() &&
			(!a.Over || o.Result.RetryAfter == shown.Result.RetryAfter)
		if ties && a.Shown.Visible() && period.window > shown.Check.Limit.Length() {
			shown = o
		}
	}
	if !slices.Contains(a.Domain.Headers, descriptors.HeadersRateLimit) {
		r.describeAsRateLimit(a, shown)
	}
}

func leastLeftIn(a *limiter.Answer, window time.Duration) (least *limiter.Outcome) {
	for i := range a.Outcomes {
		o := &a.Outcomes[i]
		isCandidate := o.Visible() && o.Check.Limit.Length() == window
		if isCandidate && (least == nil || o.Result.Remaining() < least.Result.Remaining()) {
			least = o
		}
	}
	return least
}
