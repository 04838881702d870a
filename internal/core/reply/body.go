package reply

import (
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/pkg/engine"
)

// ContentType is the type of every body.
const ContentType = "application/json"

// Unavailable is the body for a gateway that must itself answer a failed decision.
const Unavailable = `{"error":{"code":"limiter_unavailable","message":"The rate limiter is unavailable."}}`

const tooLong = `{"error":{"code":"request_too_large","message":"The request's path or a header is too long."}}`

// appendDenial writes the JSON by hand, because a flood of denials is when
// speed matters most.
func appendDenial(b []byte, a *limiter.Answer) []byte {
	if a.TooLong {
		return append(b, tooLong...)
	}
	rule := a.Shown.Rule
	check := a.Shown.Check
	switch {
	case !a.Shown.Counted:
		b = append(b, strings.TrimSuffix(Unavailable, `."}}`)...)
	case check.Limit.Period != engine.NoPeriod:
		b = append(b, `{"error":{"code":"quota_exceeded","message":"Quota exceeded: `...)
		b = appendRate(b, check, rule.Meter)
	default:
		b = append(b, `{"error":{"code":"rate_limit_exceeded","message":"Rate limit exceeded: `...)
		b = appendRate(b, check, rule.Meter)
	}
	b = append(b, `.","rule":"`...)
	b = appendEscaped(b, ruleName(rule))
	b = append(b, `","limit":`...)
	b = strconv.AppendInt(b, a.Shown.Result.Limit, 10)
	b = append(b, `,"retry_after":`...)
	b = strconv.AppendInt(b, RetrySeconds(a.RetryAfter), 10)
	b = append(b, `,"reset_at":"`...)
	b = shownTime(a).UTC().AppendFormat(b, time.RFC3339)
	return append(b, `"}}`...)
}

// appendRate words a limit, with whatever denies a client that has sent fewer
// requests than its count.
func appendRate(b []byte, check *engine.Check, meter string) []byte {
	limit := &check.Limit
	b = append(strconv.AppendInt(b, limit.Count, 10), ' ')
	switch {
	case meter != "":
		b = appendEscaped(b, meter)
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

// appendEscaped writes the inside of a JSON string.
func appendEscaped(b []byte, text string) []byte {
	if !strings.ContainsFunc(text, func(r rune) bool {
		return r < ' ' || r > '~' || r == '"' || r == '\\' || r == '<' || r == '>' || r == '&'
	}) {
		return append(b, text...)
	}
	quoted, _ := json.Marshal(text) // A string cannot fail.
	return append(b, quoted[1:len(quoted)-1]...)
}
