package rls

import (
	"slices"
	"strings"

	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// metadata writes dynamic_metadata, if there is any. A policy names the rule
// shown, the tier and any shadow denial. A descriptor file gets what
// envoyproxy/ratelimit returns, if echo is set. Both mark a fallback.
func (w *writer) metadata(call *descriptors.Call, a *limiter.Answer, echo bool) {
	isPolicy := a.Domain != nil && a.Domain.IsPolicy()
	if !isPolicy && !echo && !a.Degraded {
		return
	}
	metadata := w.open(6)
	if isPolicy {
		w.policyMetadata(a)
	} else if echo {
		// Its strings are valid UTF-8, so this cannot fail.
		w.b, _ = proto.MarshalOptions{}.MarshalAppend(w.b, echoMetadata(call, a))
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
	for v := range a.Verdicts() {
		if v.Over && !v.Denied {
			w.structField("shadow_denied", v.Rule.Name)
			break
		}
	}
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

func stringValue(text string) *structpb.Value {
	return structpb.NewStringValue(strings.ToValidUTF8(text, "\uFFFD"))
}

// echoMetadata returns the call, and the metadata of the rules that it passed.
func echoMetadata(call *descriptors.Call, a *limiter.Answer) *structpb.Struct {
	list := &structpb.ListValue{}
	for i := range call.Descriptors {
		list.Values = append(list.Values, structpb.NewStructValue(echoDescriptor(&call.Descriptors[i])))
	}
	fields := map[string]*structpb.Value{"domain": stringValue(call.Domain), "descriptors": structpb.NewListValue(list)}
	if call.Hits != 0 {
		fields["hitsAddend"] = structpb.NewNumberValue(float64(call.Hits))
	}
	passed := &structpb.Struct{Fields: map[string]*structpb.Value{}}
	for _, o := range a.Outcomes {
		var own structpb.Struct
		if text := o.Rule.Metadata; text != nil && !o.Objects() && own.UnmarshalJSON(text) == nil {
			merge(passed, &own)
		}
	}
	if len(passed.Fields) > 0 {
		fields["metadata"] = structpb.NewStructValue(passed)
	}
	return &structpb.Struct{Fields: fields}
}

func echoDescriptor(d *descriptors.Descriptor) *structpb.Struct {
	entries := &structpb.ListValue{}
	for _, e := range d.Entries {
		entries.Values = append(entries.Values, stringValue(e.Key+"="+e.Value))
	}
	fields := map[string]*structpb.Value{"entries": structpb.NewListValue(entries)}
	if o := d.Override; o != nil {
		unit := typev3.RateLimitUnit(slices.Index(unitLengths[:], o.Window))
		override := &ratelimitv3.RateLimitDescriptor_RateLimitOverride{RequestsPerUnit: o.Count, Unit: unit}
		fields["limit"] = stringValue(override.String())
	}
	if d.HasHits {
		fields["hitsAddend"] = structpb.NewNumberValue(float64(d.Hits))
	}
	return &structpb.Struct{Fields: fields}
}

// merge adds what into lacks, at every depth.
func merge(into, from *structpb.Struct) {
	for name, value := range from.GetFields() {
		if existing, found := into.GetFields()[name]; !found {
			if into.Fields == nil {
				into.Fields = map[string]*structpb.Value{}
			}
			into.Fields[name] = value
		} else if inner := existing.GetStructValue(); inner != nil {
			merge(inner, value.GetStructValue())
		}
	}
}
