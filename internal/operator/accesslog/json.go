package accesslog

import (
	"cmp"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

// Fields of a JSON line that are not attributes by themselves.
const (
	fieldTime         = "time"
	fieldForwardedFor = "x_forwarded_for"
	fieldRequest      = "request"
	fieldConsumer     = "consumer"
	fieldCredential   = "authenticated_entity"
)

// jsonFields maps the keys that nginx, Envoy and Kong logs commonly use.
var jsonFields = func() map[string]string {
	const addressKeys = "ip client_ip remote_addr remote_address remote_ip " +
		"downstream_remote_address downstream_remote_address_without_port"
	byKey := map[string]string{}
	for field, keys := range map[string]string{
		fieldTime:              "time timestamp @timestamp ts start_time started_at time_iso8601 time_local msec",
		descriptors.AttrIP:     addressKeys,
		descriptors.AttrMethod: "method request_method http_method",
		descriptors.AttrPath:   "path uri request_uri request_path url x-envoy-origin-path",
		descriptors.AttrHost:   "host authority :authority http_host",
		descriptors.AttrUser:   "user remote_user username user_id",
		descriptors.AttrAPIKey: "api_key",
		descriptors.AttrTier:   "tier",
		fieldForwardedFor:      "x_forwarded_for x-forwarded-for http_x_forwarded_for",
		fieldRequest:           fieldRequest,
		fieldConsumer:          fieldConsumer,
		fieldCredential:        fieldCredential,
	} {
		for key := range strings.FieldsSeq(keys) {
			byKey[key] = field
		}
	}
	return byKey
}()

func (p *parser) parseJSON(line string, r *Request) bool {
	if !gjson.Valid(line) {
		return false
	}
	var forwardedFor, credential string
	var consumer gjson.Result
	for key, value := range gjson.Parse(line).ForEach {
		if p.extra[key.Str] {
			r.add(key.Str, scalar(value))
		}
		switch field := jsonFields[key.Str]; field {
		case "":
		case fieldTime:
			if r.Time.IsZero() {
				r.Time = p.parseTime(scalar(value))
			}
		case fieldForwardedFor:
			forwardedFor = value.Str
		case fieldRequest:
			addRequest(r, value)
		case fieldConsumer:
			consumer = value
		case fieldCredential:
			credential = value.Get("id").Str
		default:
			r.add(field, scalar(value))
		}
	}
	r.add(descriptors.AttrIP, lastHop(forwardedFor)) // The first value of a key wins.
	addConsumer(r, consumer, credential)
	return len(r.Attributes) > 0
}

func scalar(value gjson.Result) string {
	if value.Type == gjson.JSON {
		return ""
	}
	return value.String()
}

// addRequest reads nginx's request line, or the object that Kong logs.
func addRequest(r *Request, request gjson.Result) {
	if !request.IsObject() {
		r.addRequestLine(request.Str)
		return
	}
	r.add(descriptors.AttrMethod, request.Get("method").Str)
	r.add(descriptors.AttrPath, request.Get("uri").Str)
	r.add(descriptors.AttrHost, request.Get("headers.host").Str)
}

// addConsumer takes from Kong's log what the plugin takes from Kong.
func addConsumer(r *Request, consumer gjson.Result, credential string) {
	r.add(descriptors.AttrAPIKey, credential)
	if credential != "" {
		name := cmp.Or(consumer.Get("username").Str, consumer.Get("custom_id").Str, consumer.Get("id").Str)
		r.add(descriptors.AttrUser, name)
	}
	for _, tag := range consumer.Get("tags").Array() {
		if tier, found := strings.CutPrefix(tag.Str, "tier:"); found {
			r.add(descriptors.AttrTier, tier)
		}
	}
}
