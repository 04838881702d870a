package kong

import (
	"math"
	"strconv"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/types/known/emptypb"
)

// findField returns the encoded value of a protobuf field, or nil.
func findField(message []byte, number protowire.Number, kind protowire.Type) []byte {
	for len(message) > 0 {
		n, k, size := protowire.ConsumeField(message)
		if size < 0 {
			return nil
		}
		if n == number && k == kind {
			_, _, tagSize := protowire.ConsumeTag(message)
			return message[tagSize:size]
		}
		message = message[size:]
	}
	return nil
}

func textField(message []byte, number protowire.Number) string {
	text, _ := protowire.ConsumeString(findField(message, number, protowire.BytesType))
	return text
}

func numberField(message []byte, number protowire.Number) (value float64, found bool) {
	bits, size := protowire.ConsumeFixed64(findField(message, number, protowire.Fixed64Type))
	return math.Float64frombits(bits), size > 0
}

func firstText(message []byte) string { return textField(message, 1) }

// scalarText returns a google.protobuf.Value as text, or "" if it is not a scalar.
func scalarText(value []byte) string {
	if number, found := numberField(value, 2); found {
		return strconv.FormatFloat(number, 'f', -1, 64)
	}
	if truth := findField(value, 4, protowire.VarintType); truth != nil {
		return strconv.FormatBool(truth[0] != 0)
	}
	return textField(value, 3)
}

func appendField(b []byte, number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(b, number, protowire.BytesType), value)
}

// encoded returns a message that go-pdk sends as these bytes.
func encoded(fields []byte) *emptypb.Empty {
	var message emptypb.Empty
	message.ProtoReflect().SetUnknown(fields)
	return &message
}
