package kong

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"time"

	"github.com/Kong/go-pdk/bridge"
	protocol "github.com/Kong/go-pdk/server/kong_plugin_protocol"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// GroupsMarker is the key in kong.ctx.shared by which a pre-function says that it
// has removed the client's own X-Consumer-Groups.
const GroupsMarker = "weir_groups"

// A read is a PDK call that returns something of the request.
type read struct{ method, argument string }

var (
	readIP          = read{method: "kong.client.get_forwarded_ip"}
	readConsumer    = read{method: "kong.client.get_consumer"}
	readCredential  = read{method: "kong.client.get_credential"}
	readMethod      = read{method: "kong.request.get_method"}
	readHost        = read{method: "kong.request.get_host"}
	readPath        = read{method: "kong.request.get_path"}
	readTarget      = read{method: "kong.request.get_path_with_query"}
	readRoute       = read{method: "kong.router.get_route"}
	readService     = read{method: "kong.router.get_service"}
	readHTTPVersion = read{method: "kong.request.get_http_version"}
)

func readHeader(name string) read { return read{"kong.request.get_header", name} }

func readShared(key string) read { return read{"kong.ctx.shared.get", key} }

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
	// isList means that the value is several, with ", " between them.
	isList bool
}

func getterOf(r read, value func(reply []byte) string) getter {
	return getter{reads: []read{r}, value: func(replies [2][]byte) string { return value(replies[0]) }}
}

func textOf(r read) getter { return getterOf(r, firstText) }

// nameOf returns a route's or a service's name, else its id.
func nameOf(reply []byte) string {
	const nameField = 4
	return cmp.Or(textField(reply, nameField), firstText(reply))
}

// groupsGetter reads the header that Kong's acl plugin sets, which is the only
// trace that groups leave. Where that plugin does not run, the header is the
// client's, so it counts only if GroupsMarker is set.
func groupsGetter(log *slog.Logger) getter {
	logUnmarked := &rate.Sometimes{Interval: time.Minute}
	value := func(replies [2][]byte) string {
		if scalarText(replies[0]) == "true" {
			return firstText(replies[1])
		}
		logUnmarked.Do(func() {
			log.Error("group is absent, since no pre-function has cleared X-Consumer-Groups and set " +
				"kong.ctx.shared." + GroupsMarker + "; see docs/kong.md")
		})
		return ""
	}
	return getter{reads: []read{readShared(GroupsMarker), readHeader("X-Consumer-Groups")}, value: value, isList: true}
}

// builtInGetter returns the getter for an attribute that needs no configuring.
func builtInGetter(name string, log *slog.Logger) (g getter, ok bool) {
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
		return getter{reads: []read{readConsumer, readCredential}, value: userOf}, true
	case rules.AttrConsumer:
		return getterOf(readConsumer, consumerName), true
	case descriptors.AttrTier:
		return getterOf(readConsumer, tierOf), true
	case rules.AttrRoute:
		return getterOf(readRoute, nameOf), true
	case rules.AttrService:
		return getterOf(readService, nameOf), true
	case rules.AttrGroup:
		return groupsGetter(log), true
	}
	return getter{}, false
}

// parseGetter reads a value of the config's attributes.
func parseGetter(source string) (getter, error) {
	switch kind, argument, _ := strings.Cut(source, ":"); {
	case argument == "":
	case kind == "header":
		return textOf(readHeader(argument)), nil
	case kind == "query":
		// Kong's own call for one argument answers 500 to "?a".
		return getterOf(readTarget, func(reply []byte) string { return queryValue(firstText(reply), argument) }), nil
	case kind == "shared":
		return getterOf(readShared(argument), scalarText), nil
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
	return consumerName(replies[0])
}

func consumerName(reply []byte) string {
	consumer := consumerOf(reply)
	return cmp.Or(consumer.GetUsername(), consumer.GetCustomId(), consumer.GetId())
}

func tierOf(reply []byte) string {
	for _, tag := range consumerOf(reply).GetTags() {
		if tier, found := strings.CutPrefix(tag, "tier:"); found {
			return tier
		}
	}
	return ""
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
