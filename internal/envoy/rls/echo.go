package rls

import (
	"strings"

	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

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
	exhausted := exhaustedModels(call, a)
	passed := &structpb.Struct{Fields: map[string]*structpb.Value{}}
	for _, o := range a.Outcomes {
		model, _ := rules.ModelOf(&call.Descriptors[o.Descriptor])
		hasRoom := !o.Objects() && (!o.Rule.QuotaMode || !exhausted[model])
		var own structpb.Struct
		if text := o.Rule.Metadata; text != nil && hasRoom && own.UnmarshalJSON(text) == nil {
			merge(passed, &own)
		}
	}
	if len(passed.Fields) > 0 {
		fields["metadata"] = structpb.NewStructValue(passed)
	}
	if len(exhausted) > 0 {
		fields["passedBackends"] = structpb.NewListValue(modelsWithRoom(call, exhausted))
	}
	return &structpb.Struct{Fields: fields}
}

// exhaustedModels says, for each model that has a quota, whether any is used up.
func exhaustedModels(call *descriptors.Call, a *limiter.Answer) map[rules.Model]bool {
	exhausted := map[rules.Model]bool{}
	for _, o := range a.Outcomes {
		if model, named := rules.ModelOf(&call.Descriptors[o.Descriptor]); named && o.Rule.QuotaMode {
			exhausted[model] = exhausted[model] || o.Objects()
		}
	}
	return exhausted
}

// modelsWithRoom lists where Envoy AI Gateway may route the request.
func modelsWithRoom(call *descriptors.Call, exhausted map[rules.Model]bool) *structpb.ListValue {
	list := &structpb.ListValue{}
	listed := map[rules.Model]bool{}
	for i := range call.Descriptors {
		model, named := rules.ModelOf(&call.Descriptors[i])
		if !named || exhausted[model] || listed[model] {
			continue
		}
		listed[model] = true
		list.Values = append(list.Values, structpb.NewStructValue(&structpb.Struct{Fields: map[string]*structpb.Value{
			rules.KeyBackend: stringValue(model.Backend),
			rules.KeyModel:   stringValue(model.Name),
		}}))
	}
	return list
}

func echoDescriptor(d *descriptors.Descriptor) *structpb.Struct {
	entries := &structpb.ListValue{}
	for _, e := range d.Entries {
		entries.Values = append(entries.Values, stringValue(e.Key+"="+e.Value))
	}
	fields := map[string]*structpb.Value{"entries": structpb.NewListValue(entries)}
	if o := d.Override; o != nil {
		p := periodOf(o.Window)
		override := &ratelimitv3.RateLimitDescriptor_RateLimitOverride{
			RequestsPerUnit: o.Count,
			Unit:            typev3.RateLimitUnit(p.unit),
		}
		if p.multiplier > 1 {
			override.UnitMultiplier = wrapperspb.UInt32(p.multiplier)
		}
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
