package rls

import (
	"math"
	"slices"
	"strconv"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/core/reply"
)

// LimitHeaders says which of envoyproxy/ratelimit's headers a descriptor file's
// answers get. The zero value is none.
type LimitHeaders struct {
	// Response is for the client, and Request for the upstream.
	Response, Request *HeaderNames
	// PerUnit gives the client a pair of headers for each unit.
	PerUnit bool
}

// HeaderNames are those of the three headers that describe one limit.
type HeaderNames struct{ Limit, Remaining, Reset string }

func (h LimitHeaders) appendForClient(headers []reply.Header, a *limiter.Answer) []reply.Header {
	if h.PerUnit {
		headers = appendPerUnit(headers, a)
	}
	return h.Response.appendTo(headers, a)
}

// appendTo describes the last ordinary descriptor that is over its limit, else
// the first with least left. With no names, it adds nothing.
func (names *HeaderNames) appendTo(headers []reply.Header, a *limiter.Answer) []reply.Header {
	if names == nil {
		return headers
	}
	var shown *limiter.Outcome
	least := int64(math.MaxInt64)
	for i := range a.Outcomes {
		switch o := &a.Outcomes[i]; {
		case !o.Counted:
		case o.Role == rules.Enforced && o.Objects():
			shown = o
			least = 0
		case o.Result.Remaining() < least:
			shown = o
			least = o.Result.Remaining()
		}
	}
	if shown == nil {
		return headers
	}
	return append(headers,
		numberHeader(names.Limit, shown.Result.Limit),
		numberHeader(names.Remaining, shown.Result.Remaining()),
		numberHeader(names.Reset, resetSeconds(shown)))
}

// unitSuffixes is indexed by the unit.
var unitSuffixes = [...]string{"", "Seconds", "Minutes", "Hours", "Days", "Months", "Years", "Weeks"}

// appendPerUnit describes, for each window that is one unit long, the first
// limit with least left.
func appendPerUnit(headers []reply.Header, a *limiter.Answer) []reply.Header {
	var shown []*limiter.Outcome
	for i := range a.Outcomes {
		o := &a.Outcomes[i]
		window := o.Check.Limit.Length()
		if !o.Counted || !slices.Contains(unitLengths[:], window) {
			continue
		}
		same := slices.IndexFunc(shown, func(s *limiter.Outcome) bool { return s.Check.Limit.Length() == window })
		if same < 0 {
			shown = append(shown, o)
		} else if o.Result.Remaining() < shown[same].Result.Remaining() {
			shown[same] = o
		}
	}
	for _, o := range shown {
		suffix := unitSuffixes[periodOf(o.Check.Limit.Length()).unit]
		headers = append(headers,
			numberHeader("RateLimit-Limit-"+suffix, o.Result.Limit),
			numberHeader("RateLimit-Remaining-"+suffix, o.Result.Remaining()))
	}
	return headers
}

func numberHeader(name string, value int64) reply.Header {
	return reply.Header{Name: name, Value: strconv.FormatInt(value, 10)}
}
