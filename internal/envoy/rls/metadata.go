package rls

import (
	"google.golang.org/protobuf/proto"

	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// metadata writes dynamic_metadata, if there is any. A policy names the rule
// shown and the tier. A descriptor file gets what envoyproxy/ratelimit returns,
// if that is asked for. Both mark a shadow denial and a fallback.
func (w *writer) metadata(call *descriptors.Call, a *limiter.Answer, opts *Options) {
	isPolicy := a.Domain != nil && a.Domain.IsPolicy()
	var shadow *descriptors.Rule
	if isPolicy || !opts.HideShadows {
		shadow = shadowDenier(a)
	}
	if !isPolicy && !opts.EchoMetadata && !a.Degraded && shadow == nil {
		return
	}
	metadata := w.open(6)
	if isPolicy {
		w.policyMetadata(a)
	} else if opts.EchoMetadata {
		// Its strings are valid UTF-8, so this cannot fail.
		w.b, _ = proto.MarshalOptions{}.MarshalAppend(w.b, echoMetadata(call, a))
	}
	if shadow != nil {
		w.structField("shadow_denied", shadow.Name)
	}
	if a.Degraded {
		w.structField("fallback", a.Fallback.String())
	}
	w.close(metadata)
}

func (w *writer) policyMetadata(a *limiter.Answer) {
	if a.Shown != nil {
		w.structField("rule", a.Shown.Rule.Name)
	}
	if a.Tier != "" {
		w.structField("tier", a.Tier)
	}
	if a.AwaitsStatus() {
		w.structField("report", "due")
	}
}

// shadowDenier returns the first rule that would have denied the request but for
// being in shadow, or nil. An alternative that is over denies nothing by itself.
func shadowDenier(a *limiter.Answer) *descriptors.Rule {
	for v := range a.Verdicts() {
		if v.Over && !v.Denied && (v.Rule.Shadow || !v.Rule.QuotaMode) {
			return v.Rule
		}
	}
	return nil
}

// structField writes a string member of a google.protobuf.Struct.
func (w *writer) structField(name, text string) {
	entry := w.open(1)
	w.text(1, name)
	value := w.open(2)
	w.text(3, text)
	w.close(value)
	w.close(entry)
}
