package kong

import (
	"net/http"
	"slices"
	"strings"

	"github.com/Kong/go-pdk"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/weir-limiter/weir/internal/config/denial"
	"github.com/weir-limiter/weir/internal/core/reply"
)

const (
	setResponseHeaders = "kong.response.set_headers"
	setUpstreamHeaders = "kong.service.request.set_headers"
)

var readConnection = readHeader("Connection")

// wouldStrip reports whether a client's Connection header names one of those for the
// upstream. Kong would then remove it, after the plugin has run.
func wouldStrip(connection string) bool {
	for name := range strings.SplitSeq(connection, ",") {
		isIt := func(own string) bool { return strings.EqualFold(own, strings.TrimSpace(name)) }
		if slices.ContainsFunc(reply.UpstreamNames, isIt) {
			return true
		}
	}
	return false
}

var strippingRefusal = refusal{
	status:  http.StatusBadRequest,
	headers: []reply.Header{{Name: "Content-Type", Value: denial.JSON}},
	body:    []byte(`{"error":{"code":"bad_request","message":"` + strippingMessage + `"}}`),
	code:    codes.InvalidArgument,
	message: strippingMessage,
}

const strippingMessage = "The Connection header names a rate limit header."

// tellUpstream also removes the client's own of those headers that it does not set.
func tellUpstream(kong *pdk.PDK, headers []reply.Header) {
	for _, name := range reply.UpstreamNames {
		if !slices.ContainsFunc(headers, func(h reply.Header) bool { return h.Name == name }) {
			headers = append(headers, reply.Header{Name: name})
		}
	}
	setHeaders(kong, setUpstreamHeaders, headers)
}

// setHeaders makes a call that takes headers as a google.protobuf.Struct. It encodes
// that itself, since go-pdk's maps and reflection cost more than the decision does.
// An empty value is sent as an empty list, which removes the header.
func setHeaders(kong *pdk.PDK, method string, headers []reply.Header) {
	if len(headers) == 0 {
		return
	}
	const fieldsField, keyField, valueField, stringField, listField = 1, 1, 2, 3, 6
	fields := make([]byte, 0, 256)
	for _, header := range headers {
		var valueRoom, entryRoom [128]byte
		kind := protowire.Number(stringField)
		if header.Value == "" {
			kind = listField
		}
		value := appendField(valueRoom[:0], kind, []byte(header.Value))
		entry := appendField(entryRoom[:0], keyField, []byte(header.Name))
		fields = appendField(fields, fieldsField, appendField(entry, valueField, value))
	}
	_ = kong.Response.Ask(method, encoded(fields), nil) // It fails only if Kong has hung up.
}
