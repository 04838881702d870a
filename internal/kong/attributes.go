package kong

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"time"

	protocol "github.com/Kong/go-pdk/server/kong_plugin_protocol"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// GroupsMarker is the key in kong.ctx.shared by which a pre-function says that it
// has removed the client's own X-Consumer-Groups.
const GroupsMarker = "weir_groups"

// A getter makes one attribute.
type getter struct {
	// reads are those that value is sure to need.
	reads []read
	value func(*inquiry) string
	// isList means that the value is several, with ", " between them.
	isList bool
}

func getterOf(r read, value func(reply []byte) string) getter {
	return getter{reads: []read{r}, value: func(q *inquiry) string { return value(q.reply(r)) }}
}

func textOf(r read) getter { return getterOf(r, firstText) }

func constant(text string) getter { return getter{value: func(*inquiry) string { return text }} }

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
	marker, header := readShared(GroupsMarker), readHeader("X-Consumer-Groups")
	value := func(q *inquiry) string {
		if scalarText(q.reply(marker)) == "true" || q.err != nil {
			return q.text(header)
		}
		logUnmarked.Do(func() {
			log.Error("group is absent, since no pre-function has cleared X-Consumer-Groups and set " +
				"kong.ctx.shared." + GroupsMarker + "; see docs/kong.md")
		})
		return ""
	}
	return getter{reads: []read{marker, header}, value: value, isList: true}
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
		return constant(argument), nil
	}
	return getter{}, fmt.Errorf("%q is not header:NAME, query:NAME, shared:KEY or value:TEXT", source)
}

// pathWithQuery adds the query as it was sent to the path that Kong routes.
func pathWithQuery(q *inquiry) string {
	rawPath, query, _ := strings.Cut(q.text(readTarget), "?")
	if strings.Contains(rawPath, "#") {
		return q.text(readPath) + "#?" + query // It may not reach the upstream.
	}
	return q.text(readPath) + "?" + query
}

func consumerOf(reply []byte) *protocol.Consumer {
	var consumer protocol.Consumer
	_ = proto.Unmarshal(reply, &consumer) // What was read before any fault still serves.
	return &consumer
}

// userOf is absent for an authentication plugin's anonymous consumer, which has
// no credential. Otherwise all anonymous clients would share one counter.
func userOf(q *inquiry) string {
	if q.text(readCredential) == "" {
		return ""
	}
	return consumerName(q.reply(readConsumer))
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
