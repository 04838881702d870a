package replay

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/operator/accesslog"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A Descriptor says how a gateway would make one descriptor of a request.
type Descriptor struct {
	text    string
	entries []entrySource
}

// An entrySource gives a key the value of a log's field, or else a constant.
type entrySource struct{ key, field, constant string }

// envoyNames are Envoy's for the attributes that have their own.
var envoyNames = map[string]string{
	descriptors.AttrRemoteAddress: descriptors.AttrIP,
	":method":                     descriptors.AttrMethod,
	":path":                       descriptors.AttrPath,
	":authority":                  descriptors.AttrHost,
}

// ParseDescriptor reads a list of KEY, KEY=FIELD and KEY=value:TEXT, joined by commas.
func ParseDescriptor(text string) (Descriptor, error) {
	d := Descriptor{text: text}
	for item := range strings.SplitSeq(text, ",") {
		key, source, hasSource := strings.Cut(strings.TrimSpace(item), "=")
		if !hasSource {
			source = key
		}
		constant, isConstant := strings.CutPrefix(source, "value:")
		switch {
		case key == "" || constant == "":
			return d, fmt.Errorf("--descriptor has %q; expected KEY, KEY=FIELD or KEY=value:TEXT", item)
		case isConstant:
			d.entries = append(d.entries, entrySource{key: key, constant: constant})
		default:
			d.entries = append(d.entries, entrySource{key: key, field: cmp.Or(envoyNames[source], source)})
		}
	}
	return d, nil
}

// describe makes the call that a gateway would have made.
func (r *replay) describe(request *accesslog.Request) {
	r.call = descriptors.Call{Domain: r.Domain.Name, Descriptors: r.call.Descriptors[:0]}
	if r.Domain.IsPolicy() {
		for entries := range slices.Chunk(request.Attributes, descriptors.MaxEntries) {
			r.call.Descriptors = append(r.call.Descriptors, descriptors.Descriptor{Entries: entries})
		}
		if len(r.call.Descriptors) == 0 {
			r.call.Descriptors = append(r.call.Descriptors, descriptors.Descriptor{})
		}
		return
	}
	for _, d := range r.Descriptors {
		r.call.Descriptors = append(r.call.Descriptors, descriptors.Descriptor{Entries: d.entriesOf(request)})
	}
}

// entriesOf returns none if a value is missing, which matches nothing, like the
// descriptor that Envoy would drop.
func (d Descriptor) entriesOf(request *accesslog.Request) (entries []descriptors.Entry) {
	for _, source := range d.entries {
		value := cmp.Or(source.constant, request.Get(source.field))
		if value == "" {
			return nil
		}
		entries = append(entries, descriptors.Entry{Key: source.key, Value: value})
	}
	return entries
}
