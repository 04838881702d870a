package rls

import (
	"math"
	"slices"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/core/reply"
)

// A writer builds a protobuf message front to back.
type writer struct{ b []byte }

// number writes a varint field, unless it has its default value.
func (w *writer) number(field protowire.Number, value uint64) {
	if value != 0 {
		w.b = protowire.AppendVarint(protowire.AppendVarint(w.b, varintTag(field)), value)
	}
}

func (w *writer) text(field protowire.Number, value string) {
	w.b = protowire.AppendString(protowire.AppendVarint(w.b, bytesTag(field)), value)
}

// open starts a nested message, which close ends.
func (w *writer) open(field protowire.Number) (start int) {
	w.b = append(protowire.AppendVarint(w.b, bytesTag(field)), 0)
	return len(w.b)
}

func (w *writer) close(start int) {
	if size := len(w.b) - start; size < 0x80 {
		w.b[start-1] = byte(size)
	} else {
		w.b = slices.Replace(w.b, start-1, start, protowire.AppendVarint(make([]byte, 0, 8), uint64(size))...)
	}
}

func codeOf(over bool) uint64 {
	if over {
		return uint64(rlsv3.RateLimitResponse_OVER_LIMIT)
	}
	return uint64(rlsv3.RateLimitResponse_OK)
}

// encode returns the RateLimitResponse for x's answer, valid until x is reused.
func (s *Service) encode(x *exchange) []byte {
	w := writer{x.out[:0]}
	a := &x.answer
	w.number(1, codeOf(!a.Allowed))
	isDescriptorFile := a.Domain != nil && !a.Domain.IsPolicy()
	if isDescriptorFile && !a.IsRefused() {
		w.descriptorStatuses(a, len(x.call.Descriptors))
	} else {
		w.policyStatuses(a, len(x.call.Descriptors))
	}

	x.reply.Render(a)
	if isDescriptorFile && len(x.reply.Headers) == 0 {
		x.reply.Headers = s.opts.LimitHeaders.appendForClient(x.reply.Headers, a)
	}
	w.headers(3, x.reply.Headers)
	if isDescriptorFile {
		x.reply.Upstream = s.opts.LimitHeaders.Request.appendTo(x.reply.Upstream, a)
	}
	w.headers(4, x.reply.Upstream)
	if len(x.reply.Body) > 0 {
		w.b = protowire.AppendBytes(protowire.AppendVarint(w.b, bytesTag(5)), x.reply.Body)
	}
	w.metadata(&x.call, a, &s.opts)
	x.out = w.b
	return w.b
}

func (w *writer) headers(field protowire.Number, headers []reply.Header) {
	for _, h := range headers {
		header := w.open(field)
		w.text(1, h.Name)
		w.text(2, h.Value)
		w.close(header)
	}
}

// policyStatuses gives every descriptor the request's verdict. Only the first
// has the limit, since Envoy's own headers list each status that has one.
func (w *writer) policyStatuses(a *limiter.Answer, count int) {
	for descriptor := range count {
		status := w.open(2)
		w.number(1, codeOf(a.Over))
		if descriptor == 0 && a.Shown != nil {
			w.limit(a.Shown, reply.ShownSeconds(a))
		}
		w.close(status)
	}
}

func (w *writer) descriptorStatuses(a *limiter.Answer, count int) {
	rest := a.Outcomes
	for descriptor := range count {
		status := w.open(2)
		if len(rest) > 0 && rest[0].Descriptor == descriptor {
			o := &rest[0]
			rest = rest[1:]
			w.number(1, codeOf(o.Objects()))
			w.limit(o, resetSeconds(o))
		} else {
			w.number(1, codeOf(false))
			if slices.Contains(a.Unlimited, descriptor) {
				w.number(3, math.MaxUint32)
			}
		}
		w.close(status)
	}
}

// resetSeconds is a descriptor's duration_until_reset.
func resetSeconds(o *limiter.Outcome) int64 {
	endsWithWindow := o.Counted && algorithm.Of(o.Check.Limit.Algorithm).Aligned
	if !o.Result.Allowed && !endsWithWindow {
		return reply.RetrySeconds(o.Result.RetryAfter)
	}
	return reply.ResetSeconds(o.Result.Reset)
}

// limit writes the rest of a status.
func (w *writer) limit(o *limiter.Outcome, resetSeconds int64) {
	if o.Counted {
		p := periodOf(o.Check.Limit.Length())
		limit := w.open(2)
		w.number(1, uint64(min(o.Check.Limit.Count, math.MaxUint32)))
		w.number(2, uint64(p.unit))
		if name := o.Rule.LimitName; name != "" {
			w.text(3, name)
		}
		if p.multiplier != 1 {
			multiplier := w.open(4)
			w.number(1, uint64(p.multiplier))
			w.close(multiplier)
		}
		w.close(limit)
		w.number(3, uint64(min(o.Result.Remaining(), math.MaxUint32)))
	}
	reset := w.open(4)
	w.number(1, uint64(resetSeconds))
	w.close(reset)
}
