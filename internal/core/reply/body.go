package reply

import (
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/denial"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/pkg/engine"
)

// Unavailable is the JSON body for a gateway that must itself answer a failed decision.
const Unavailable = `{"error":{"code":"limiter_unavailable","message":"` + UnavailableMessage + `"}}`

// UnavailableMessage is that body's message.
const UnavailableMessage = "The rate limiter is unavailable."

// A wording is one of Weir's own bodies. A request that is refused has met no
// limit, so its body is brief, or says only how long to wait.
type wording struct{ full, timed, brief *denial.Template }

func newWording(start, end string) wording {
	const limit = `,"rule":"${rule}","limit":${limit}`
	const wait = `,"retry_after":${retry_after},"reset_at":"${reset_at}"`
	return wording{
		full:  denial.JSONTemplate(start + limit + wait + end),
		timed: denial.JSONTemplate(start + wait + end),
		brief: denial.JSONTemplate(start + end),
	}
}

var (
	usualWording = newWording(`{"error":{"code":"${code}","message":"${message}"`, "}}")
	// problemWording is the rest of an RFC 9457 body, after its title and status.
	problemWording = newWording(`"detail":"${message}","code":"${code}"`, "}")
)

func (w wording) templateFor(a *limiter.Answer) *denial.Template {
	switch {
	case !a.IsRefused():
		return w.full
	case a.RetryAfter > 0:
		return w.timed
	}
	return w.brief
}

// deny sets the status and the body.
func (r *Reply) deny(a *limiter.Answer) {
	form := rules.DenialOf(a.Domain)
	r.Status = form.Status
	if !a.IsRefused() {
		form = rules.DenialBy(a.Shown.Rule)
		if !r.StatusIsTheFiles {
			r.Status = form.Status
		}
	}
	if !a.IsRefused() || a.RetryAfter > 0 {
		r.addNumber("Retry-After", RetrySeconds(a.RetryAfter))
	}
	r.fillValues(a)
	template := form.Body
	switch {
	case template != nil:
	case form.ContentType == denial.Problem:
		r.Body = appendProblemStart(r.Body, r.Status)
		template = problemWording.templateFor(a)
	default:
		template = usualWording.templateFor(a)
	}
	r.Body = template.Append(r.Body, &r.values)
	if len(r.Body) > 0 {
		r.add("Content-Type", form.ContentType)
	}
}

func appendProblemStart(b []byte, status int) []byte {
	b = append(b, `{"type":"about:blank",`...)
	if title := http.StatusText(status); title != "" {
		b = append(strconv.AppendQuote(append(b, `"title":`...), title), ',')
	}
	return append(strconv.AppendInt(append(b, `"status":`...), int64(status), 10), ',')
}

// Message returns a denial's message, for a caller that can be sent no body.
func (r *Reply) Message() []byte { return r.values[denial.Message] }

// fillValues reuses their buffers, because a flood of denials is when speed matters most.
func (r *Reply) fillValues(a *limiter.Answer) {
	v := &r.values
	for name := range v {
		v[name] = v[name][:0]
	}
	set := func(name denial.Name, text string) { v[name] = append(v[name], text...) }
	set(denial.Tier, a.Tier)
	if a.IsRefused() {
		if a.TooLong {
			set(denial.Code, "request_too_large")
			set(denial.Message, "The request's path or a header is too long.")
		} else {
			set(denial.Code, "blocked")
			set(denial.Message, "This client is blocked.")
		}
		set(denial.Limit, "0")
		if a.RetryAfter > 0 {
			r.fillWait(a)
		} else {
			set(denial.RetryAfter, "0")
		}
		return
	}
	shown := a.Shown
	withRate := func(start string) {
		v[denial.Message] = append(appendRate(append(v[denial.Message], start...), shown.Check, shown.Rule.Meter), '.')
	}
	switch {
	case !shown.Counted:
		set(denial.Code, "limiter_unavailable")
		set(denial.Message, UnavailableMessage)
	case shown.IsBan():
		set(denial.Code, "banned")
		set(denial.Message, "Banned for a time, for exceeding a rate limit.")
	case shown.IsSlot():
		set(denial.Code, "too_many_in_flight")
		set(denial.Message, fmt.Sprintf("Too many requests in flight: %d at a time.", shown.Result.Limit))
	case shown.Check.Limit.Period != engine.NoPeriod:
		set(denial.Code, "quota_exceeded")
		withRate("Quota exceeded: ")
	default:
		set(denial.Code, "rate_limit_exceeded")
		withRate("Rate limit exceeded: ")
	}
	set(denial.Rule, ruleName(shown.Rule))
	v[denial.Limit] = strconv.AppendInt(v[denial.Limit], shown.Result.Limit, 10)
	r.fillWait(a)
}

func (r *Reply) fillWait(a *limiter.Answer) {
	v := &r.values
	v[denial.RetryAfter] = strconv.AppendInt(v[denial.RetryAfter], RetrySeconds(a.RetryAfter), 10)
	v[denial.ResetAt] = shownTime(a).UTC().AppendFormat(v[denial.ResetAt], time.RFC3339)
}

// appendRate words a limit, with whatever denies a client that has sent fewer
// requests than its count.
func appendRate(b []byte, check *engine.Check, meter string) []byte {
	limit := &check.Limit
	b = append(strconv.AppendInt(b, limit.Count, 10), ' ')
	switch {
	case meter != "":
		b = append(b, meter...)
	case limit.Count == 1:
		b = append(b, "request"...)
	default:
		b = append(b, "requests"...)
	}
	b = append(b, " per "...)
	b = append(b, display.Period(limit.Length())...)
	if appendCaveat := algorithm.Of(limit.Algorithm).AppendCaveat; appendCaveat != nil {
		b = appendCaveat(b, limit.Count, limit.Burst)
	}
	if check.Cost > 1 {
		b = append(b, ". This request counts as "...)
		b = strconv.AppendInt(b, check.Cost, 10)
	}
	return b
}
