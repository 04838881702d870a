package rls

import (
	"errors"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

var errMalformed = errors.New("the message is not a valid RateLimitRequest")

// A message is protobuf bytes, and the same bytes as a string, so that string
// fields can share one allocation.
type message struct {
	bytes []byte
	text  string
}

// A wireField is a varint or a length-delimited field.
type wireField struct {
	tag    uint64
	number uint64
	message
}

func varintTag(n protowire.Number) uint64 { return protowire.EncodeTag(n, protowire.VarintType) }
func bytesTag(n protowire.Number) uint64  { return protowire.EncodeTag(n, protowire.BytesType) }

// each calls visit for every field of m.
func (m message) each(visit func(wireField) error) error {
	for at := 0; at < len(m.bytes); {
		number, kind, n := protowire.ConsumeTag(m.bytes[at:])
		if n < 0 || number > protowire.MaxValidNumber {
			return errMalformed
		}
		at += n
		f := wireField{tag: protowire.EncodeTag(number, kind)}
		switch kind {
		case protowire.VarintType:
			f.number, n = protowire.ConsumeVarint(m.bytes[at:])
		case protowire.BytesType:
			f.bytes, n = protowire.ConsumeBytes(m.bytes[at:])
			if n >= 0 {
				f.text = m.text[at+n-len(f.bytes) : at+n]
			}
		default:
			n = protowire.ConsumeFieldValue(number, kind, m.bytes[at:])
		}
		if n < 0 {
			return errMalformed
		}
		at += n
		if err := visit(f); err != nil {
			return err
		}
	}
	return nil
}

// decodeCall reads a RateLimitRequest into call, reusing its slices.
//
// Unlike the generated code, it accepts strings that are not UTF-8. Clients
// choose header values, and an error would let their requests through.
// It keeps one descriptor or entry more than a call may have, which is enough
// to get the call refused without holding all that was sent.
func decodeCall(wire []byte, call *descriptors.Call) error {
	*call = descriptors.Call{Descriptors: call.Descriptors[:0]}
	return message{wire, string(wire)}.each(func(f wireField) error {
		switch n := len(call.Descriptors); {
		case f.tag == bytesTag(1):
			call.Domain = f.text
		case f.tag == varintTag(3):
			call.Hits = uint32(f.number)
		case f.tag == bytesTag(2) && n <= descriptors.MaxDescriptors:
			var spare []descriptors.Entry
			if n < cap(call.Descriptors) {
				spare = call.Descriptors[:n+1][n].Entries[:0]
			}
			call.Descriptors = append(call.Descriptors, descriptors.Descriptor{Entries: spare})
			return decodeDescriptor(f.message, &call.Descriptors[n])
		}
		return nil
	})
}

func decodeDescriptor(m message, d *descriptors.Descriptor) error {
	var overridden overriddenPeriod
	return m.each(func(f wireField) error {
		switch {
		case f.tag == bytesTag(1) && len(d.Entries) <= descriptors.MaxEntries:
			d.Entries = append(d.Entries, descriptors.Entry{})
			return decodeEntry(f.message, &d.Entries[len(d.Entries)-1])
		case f.tag == bytesTag(2):
			if d.Override == nil {
				d.Override = &descriptors.Override{}
			}
			return decodeOverride(f.message, d.Override, &overridden)
		case f.tag == bytesTag(3):
			d.HasHits = true
			return decodeWrapped(f.message, &d.Hits)
		case f.tag == varintTag(4):
			d.Refund = f.number != 0
		}
		return nil
	})
}

func decodeEntry(m message, e *descriptors.Entry) error {
	return m.each(func(f wireField) error {
		switch f.tag {
		case bytesTag(1):
			e.Key = f.text
		case bytesTag(2):
			e.Value = f.text
		}
		return nil
	})
}

// decodeWrapped reads a UInt32Value or a UInt64Value.
func decodeWrapped[N uint32 | uint64](m message, value *N) error {
	return m.each(func(f wireField) error {
		if f.tag == varintTag(1) {
			*value = N(f.number)
		}
		return nil
	})
}

// An overriddenPeriod is what has been read of an override's window. Protobuf
// lets a message come in several pieces.
type overriddenPeriod struct {
	period
	hasMultiplier bool
}

func decodeOverride(m message, o *descriptors.Override, p *overriddenPeriod) error {
	err := m.each(func(f wireField) error {
		switch f.tag {
		case varintTag(1):
			o.Count = uint32(f.number)
		case varintTag(2):
			p.unit = unit(f.number)
		case bytesTag(3):
			p.hasMultiplier = true
			return decodeWrapped(f.message, &p.multiplier)
		}
		return nil
	})
	o.Window = period{p.unit, 1}.window()
	if p.hasMultiplier {
		o.Window = p.window()
	}
	return err
}
