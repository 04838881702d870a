package kong

import (
	"github.com/Kong/go-pdk"

	"github.com/weir-limiter/weir/internal/core/reply"
)

const setResponseHeaders = "kong.response.set_headers"

// setHeaders makes a call that takes headers as a google.protobuf.Struct. It encodes
// that itself, since go-pdk's maps and reflection cost more than the decision does.
func setHeaders(kong *pdk.PDK, method string, headers []reply.Header) {
	if len(headers) == 0 {
		return
	}
	const fieldsField, keyField, valueField, stringField = 1, 1, 2, 3
	fields := make([]byte, 0, 256)
	for _, header := range headers {
		var valueRoom, entryRoom [128]byte
		value := appendField(valueRoom[:0], stringField, []byte(header.Value))
		entry := appendField(entryRoom[:0], keyField, []byte(header.Name))
		fields = appendField(fields, fieldsField, appendField(entry, valueField, value))
	}
	_ = kong.Response.Ask(method, encoded(fields), nil) // It fails only if Kong has hung up.
}
