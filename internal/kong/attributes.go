package kong

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"net/url"
	"strconv"
	"strings"

	"github.com/Kong/go-pdk/bridge"
	protocol "github.com/Kong/go-pdk/server/kong_plugin_protocol"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A read is a PDK call that returns something of the request.
type read struct{ method, argument string }

var (
	readIP         = read{method: "kong.client.get_forwarded_ip"}
	readConsumer   = read{method: "kong.client.get_consumer"}
	readCredential = read{method: "kong.client.get_credential"}
	readMethod     = read{method: "kong.request.get_method"}
	readHost       = read{method: "kong.request.get_host"}
	readPath       = read{method: "kong.request.get_path"}
	readTarget     = read{method: "kong.request.get_path_with_query"}
)

func (r read) arguments() proto.Message {
	if r.argument == "" {
		return nil
	}
	return bridge.WrapByteString([]byte(r.argument))
}

// ask returns Kong's reply undecoded. go-pdk's getters fail on bytes that are
// not UTF-8, which clients can send.
func (r read) ask(b bridge.PdkBridge) ([]byte, error) {
	var reply emptypb.Empty
	err := b.Ask(r.method, r.arguments(), &reply)
	return reply.ProtoReflect().GetUnknown(), err
}

// A getter makes one attribute from the replies to its reads.
type getter struct {
	reads []read
	value func(replies [2][]byte) string
}

func textOf(r read) getter {
	return getter{[]read{r}, func(replies [2][]byte) string { return firstText(replies[0]) }}
}

// builtInGetter returns the getter for an attribute that needs no configuring.
func builtInGetter(name string) (g getter, ok bool) {
	switch name {
	case descriptors.AttrIP, descriptors.AttrRemoteAddress:
		return textOf(readIP), true
	case descriptors.AttrMethod:
		return textOf(readMethod), true
	case descriptors.AttrHost:
		return textOf(readHost), true
	case descriptors.AttrPath:
		// It must be the path that Kong routes and forwards. The raw one can
		// differ: to Kong, /health#/../login is /login.
		return textOf(readPath), true
	case descriptors.AttrAPIKey:
		return textOf(readCredential), true // Its id is the first field.
	case descriptors.AttrUser:
		return getter{[]read{readConsumer, readCredential}, userOf}, true
	case descriptors.AttrTier:
		return getter{[]read{readConsumer}, tierOf}, true
	}
	return getter{}, false
}

// parseGetter reads a value of the config's attributes.
func parseGetter(source string) (getter, error) {
	switch kind, argument, _ := strings.Cut(source, ":"); {
	case argument == "":
	case kind == "header":
		return textOf(read{"kong.request.get_header", argument}), nil
	case kind == "query":
		// Kong's own call for one argument answers 500 to "?a".
		value := func(replies [2][]byte) string { return queryValue(firstText(replies[0]), argument) }
		return getter{[]read{readTarget}, value}, nil
	case kind == "shared":
		value := func(replies [2][]byte) string { return scalarText(replies[0]) }
		return getter{[]read{{"kong.ctx.shared.get", argument}}, value}, nil
	case kind == "value":
		return getter{value: func([2][]byte) string { return argument }}, nil
	}
	return getter{}, fmt.Errorf("%q is not header:NAME, query:NAME, shared:KEY or value:TEXT", source)
}

func consumerOf(reply []byte) *protocol.Consumer {
	var consumer protocol.Consumer
	_ = proto.Unmarshal(reply, &consumer) // What was read before any fault still serves.
	return &consumer
}

// userOf is absent for an authentication plugin's anonymous consumer, which has
// no credential. Otherwise all anonymous clients would share one counter.
func userOf(replies [2][]byte) string {
	if firstText(replies[1]) == "" {
		return ""
	}
	consumer := consumerOf(replies[0])
	return cmp.Or(consumer.GetUsername(), consumer.GetCustomId(), consumer.GetId())
}

func tierOf(replies [2][]byte) string {
	for _, tag := range consumerOf(replies[0]).GetTags() {
		if tier, found := strings.CutPrefix(tag, "tier:"); found {
			return tier
		}
	}
	return ""
}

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

func firstText(message []byte) string { return textField(message, 1) }

// scalarText returns a google.protobuf.Value as text, or "" if it is not a scalar.
func scalarText(value []byte) string {
	if number := findField(value, 2, protowire.Fixed64Type); number != nil {
		return strconv.FormatFloat(math.Float64frombits(binary.LittleEndian.Uint64(number)), 'f', -1, 64)
	}
	if truth := findField(value, 4, protowire.VarintType); truth != nil {
		return strconv.FormatBool(truth[0] != 0)
	}
	return textField(value, 3)
}

// queryValue returns the first value of name that is not empty. Unlike
// url.ParseQuery, it drops no argument for a semicolon or a bad escape.
func queryValue(target, name string) string {
	_, query, _ := strings.Cut(target, "?")
	query, _, _ = strings.Cut(query, "#")
	for argument := range strings.SplitSeq(query, "&") {
		if key, value, _ := strings.Cut(argument, "="); value != "" && unescape(key) == name {
			return unescape(value)
		}
	}
	return ""
}

func unescape(text string) string {
	if plain, err := url.QueryUnescape(text); err == nil {
		return plain
	}
	return text
}
