// Package reply renders an answer as the headers and body that a client sees.
// Both gateways send its bytes unchanged.
package reply

import (
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/weir-limiter/weir/internal/config/denial"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A Header has a name and a value in printable ASCII.
type Header struct{ Name, Value string }

// A Reply is what to add to a response. Its Status and Body are for a denial.
type Reply struct {
	// StatusIsTheFiles is set for a gateway that cannot send a rule's own status.
	StatusIsTheFiles bool

	Status  int
	Headers []Header
	Body    []byte
	// Upstream are for the request, if it passes.
	Upstream []Header
	values   denial.Values
}

// Render replaces the contents of r, whose buffers it reuses. A descriptor file
// gets nothing unless it lists header styles.
func (r *Reply) Render(a *limiter.Answer) {
	r.Headers = r.Headers[:0]
	r.Body = r.Body[:0]
	r.Upstream = r.Upstream[:0]
	r.Status = http.StatusTooManyRequests
	r.values[denial.Message] = r.Message()[:0]
	if a.Domain == nil || !a.Domain.IsPolicy() && len(a.Domain.Headers) == 0 {
		return
	}
	if a.Shown != nil && a.Shown.Counted {
		for _, style := range a.Domain.Headers {
			r.describeLimit(a, style)
		}
	}
	if len(a.Domain.Headers) > 0 {
		r.warnOfQuota(a)
	}
	if !a.Allowed {
		r.deny(a)
	} else if rules.TellsUpstream(a.Domain) {
		r.Upstream = appendForUpstream(r.Upstream, a)
	}
}

func (r *Reply) add(name, value string) { r.Headers = append(r.Headers, Header{name, value}) }

func (r *Reply) addNumber(name string, value int64) { r.add(name, strconv.FormatInt(value, 10)) }

// RetrySeconds rounds a wait up, so that a client that obeys it gets through.
func RetrySeconds(wait time.Duration) int64 { return max(1, int64((wait+time.Second-1)/time.Second)) }

// ResetSeconds rounds a time until full up. It overlooks the last microsecond,
// which would make a sliding minute that has just begun last 61 seconds.
func ResetSeconds(wait time.Duration) int64 {
	if wait <= 0 {
		return 0
	}
	return RetrySeconds(wait - time.Microsecond)
}

// ShownSeconds returns the time until a retry passes on a denial, and otherwise
// until the limit shown is full again.
func ShownSeconds(a *limiter.Answer) int64 {
	if a.Over {
		return RetrySeconds(a.RetryAfter)
	}
	return ResetSeconds(a.Shown.Result.Reset)
}

// shownTime is ShownSeconds as a point in time, rounded up.
func shownTime(a *limiter.Answer) time.Time {
	wait := a.RetryAfter
	if !a.Over {
		wait = a.Shown.Result.Reset
	}
	return a.At.Add(wait + time.Second - 1).Truncate(time.Second)
}

func (r *Reply) describeLimit(a *limiter.Answer, style descriptors.HeaderStyle) {
	result := a.Shown.Result
	switch style {
	case descriptors.HeadersRateLimit:
		r.describeAsRateLimit(a, a.Shown)
	case rules.HeadersKong:
		r.describeAsKong(a)
	case descriptors.HeadersXRateLimit:
		r.addNumber("X-RateLimit-Limit", result.Limit)
		r.addNumber("X-RateLimit-Remaining", result.Remaining())
		r.addNumber("X-RateLimit-Reset", shownTime(a).Unix())
	case descriptors.HeadersIETF:
		rule := a.Shown.Rule
		limit := a.Shown.Check.Limit
		name := appendString(make([]byte, 0, 64), ruleName(rule))
		policy := appendParameter(name, "q", limit.Count)
		if a.Shown.IsSlot() {
			policy = append(policy, `;qu="concurrent-requests"`...)
		} else if window := limit.Length(); window%time.Second == 0 {
			policy = appendParameter(policy, "w", int64(window/time.Second))
		}
		if rule.Meter != "" && !a.Shown.IsSlot() {
			policy = appendString(append(policy, ";weir-meter="...), rule.Meter)
		}
		r.add("RateLimit-Policy", string(policy))
		state := appendParameter(name, "r", result.Remaining())
		state = appendParameter(state, "t", ShownSeconds(a))
		r.add("RateLimit", string(state))
	}
}

func (r *Reply) describeAsRateLimit(a *limiter.Answer, o *limiter.Outcome) {
	seconds := ResetSeconds(o.Result.Reset)
	if a.Over {
		seconds = RetrySeconds(a.RetryAfter)
	}
	r.addNumber("RateLimit-Limit", o.Result.Limit)
	r.addNumber("RateLimit-Remaining", o.Result.Remaining())
	r.addNumber("RateLimit-Reset", seconds)
}

// Names returns those of the headers that a domain's replies can have, besides Content-Type.
func Names(domain *descriptors.Domain) []string {
	names := []string{"Retry-After"}
	for _, style := range domain.Headers {
		switch style {
		case descriptors.HeadersXRateLimit:
			names = append(names, "X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset")
		case descriptors.HeadersIETF:
			names = append(names, "RateLimit", "RateLimit-Policy")
		case rules.HeadersKong:
			for _, period := range kongPeriods {
				names = append(names, period.limit, period.remaining)
			}
		}
	}
	if slices.Contains(domain.Headers, rules.HeadersRateLimit) || slices.Contains(domain.Headers, rules.HeadersKong) {
		names = append(names, "RateLimit-Limit", "RateLimit-Remaining", "RateLimit-Reset")
	}
	return append(names, "X-Quota-Warning")
}

// warnOfQuota names the quota that has reached the highest threshold, if any.
func (r *Reply) warnOfQuota(a *limiter.Answer) {
	for _, percent := range slices.Backward(limiter.QuotaThresholds[:]) {
		for i := range a.Outcomes {
			o := &a.Outcomes[i]
			period := o.Check.Limit.Period
			mayShow := period != engine.NoPeriod && (o.Visible() || o == a.Shown && !o.IsBan())
			if !mayShow || !limiter.Reaches(o.Result.Used, percent, o.Result.Limit) {
				continue
			}
			value := appendString(nil, ruleName(o.Rule))
			value = appendParameter(value, "threshold", percent)
			value = appendParameter(value, "used", o.Result.Used)
			value = appendParameter(value, "limit", o.Result.Limit)
			r.add("X-Quota-Warning", string(value)+";period="+period.String())
			return
		}
	}
}

func ruleName(rule *descriptors.Rule) string {
	if rule.LimitName != "" {
		return rule.LimitName
	}
	return rule.Name
}

// appendString writes a String of RFC 9651. That holds only printable ASCII, so
// other bytes are percent-encoded.
func appendString(b []byte, text string) []byte {
	const digits = "0123456789ABCDEF"
	b = append(b, '"')
	for i := range len(text) {
		switch c := text[i]; {
		case c == '"' || c == '\\':
			b = append(b, '\\', c)
		case c < ' ' || c > '~':
			b = append(b, '%', digits[c>>4], digits[c&15])
		default:
			b = append(b, c)
		}
	}
	return append(b, '"')
}

// appendParameter writes an Integer parameter of RFC 9651, which has at most 15 digits.
func appendParameter(b []byte, name string, value int64) []byte {
	b = append(append(append(b, ';'), name...), '=')
	return strconv.AppendInt(b, min(value, 999_999_999_999_999), 10)
}
