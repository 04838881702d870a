package accesslog

import (
	"cmp"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

func (p *parser) parseJSON(line string, r *record) bool {
	if !gjson.Valid(line) {
		return false
	}
	values := namedValues{parser: p, record: r}
	var credential string
	var consumer gjson.Result
	for key, value := range gjson.Parse(line).ForEach {
		if value.Type != gjson.JSON {
			values.set(key.Str, value.String())
		}
		switch key.Str {
		case "request":
			addRequest(r, value)
		case "response":
			r.setStatus(value.Get("status").Raw)
		case "consumer":
			consumer = value
		case rules.AttrRoute, rules.AttrService:
			if p.extra[key.Str] && value.IsObject() {
				r.add(key.Str, cmp.Or(value.Get("name").Str, value.Get("id").Str))
			}
		case "authenticated_entity":
			credential = value.Get("id").Str
		}
	}
	p.addConsumer(r, consumer, credential)
	return values.finish()
}

// addRequest reads nginx's request line, or the object that Kong or Caddy logs.
func addRequest(r *record, request gjson.Result) {
	if !request.IsObject() {
		r.addRequestLine(request.Str)
		return
	}
	r.add(descriptors.AttrMethod, request.Get("method").Str)
	r.addTarget(request.Get("uri").Str)
	r.add(descriptors.AttrHost, cmp.Or(request.Get("headers.host").Str, request.Get("host").Str))
	r.setPeer(cmp.Or(request.Get("client_ip").Str, request.Get("remote_ip").Str, request.Get("remote_addr").Str))
	r.forwardedFor = cmp.Or(request.Get("headers.x-forwarded-for").Str, request.Get("headers.X-Forwarded-For.0").Str)
}

// addConsumer takes from Kong's log what the plugin takes from Kong.
func (p *parser) addConsumer(r *record, consumer gjson.Result, credential string) {
	r.add(descriptors.AttrAPIKey, credential)
	if !consumer.IsObject() {
		return
	}
	name := cmp.Or(consumer.Get("username").Str, consumer.Get("custom_id").Str, consumer.Get("id").Str)
	if credential != "" {
		r.add(descriptors.AttrUser, name)
	}
	if p.extra[rules.AttrConsumer] {
		r.add(rules.AttrConsumer, name)
	}
	for _, tag := range consumer.Get("tags").Array() {
		if tier, found := strings.CutPrefix(tag.Str, "tier:"); found {
			r.add(descriptors.AttrTier, tier)
		}
	}
}
