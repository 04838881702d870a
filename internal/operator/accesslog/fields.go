package accesslog

import (
	"cmp"
	"strings"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A field is what a named value means, in JSON or in a W3C log.
type field uint8

const (
	fieldUnknown field = iota
	fieldTime
	fieldDate
	fieldPeer
	fieldForwardedFor
	fieldMethod
	fieldPath
	fieldHost
	fieldUser
	fieldAPIKey
	fieldTier
	fieldStatus
	// A W3C log gives the path and the query apart.
	fieldStem
	fieldQuery
	// In CloudFront's logs, this is the distribution, and not what the client asked for.
	fieldServer
	fieldEdge
)

// fieldsByName has the names that nginx, Envoy, Kong, Caddy, Traefik, Cloudflare,
// CloudFront and IIS commonly use.
var fieldsByName = func() map[string]field {
	byName := map[string]field{}
	for f, names := range map[field]string{
		fieldTime: `time timestamp @timestamp ts start_time started_at time_iso8601 time_local msec
			StartUTC StartLocal EdgeStartTimestamp timestamp(ms)`,
		fieldDate: "date",
		fieldPeer: `ip client_ip remote_addr remote_address remote_ip downstream_remote_address
			downstream_remote_address_without_port ClientAddr ClientIP c-ip`,
		fieldForwardedFor: "x_forwarded_for x-forwarded-for http_x_forwarded_for ClientHost",
		fieldMethod:       "method request_method http_method RequestMethod ClientRequestMethod cs-method",
		fieldPath: `path uri request_uri request_path url x-envoy-origin-path
			RequestPath ClientRequestURI ClientRequestPath cs-uri`,
		fieldHost:   "host authority :authority http_host RequestHost ClientRequestHost x-host-header cs-host",
		fieldUser:   "user remote_user username user_id ClientUsername cs-username",
		fieldAPIKey: "api_key",
		fieldTier:   "tier",
		fieldStatus: "status status_code response_code DownstreamStatus EdgeResponseStatus sc-status",
		fieldStem:   "cs-uri-stem",
		fieldQuery:  "cs-uri-query",
		fieldServer: "cs(Host)",
		fieldEdge:   "x-edge-location",
	} {
		for name := range strings.FieldsSeq(names) {
			byName[name] = f
		}
	}
	return byName
}()

var attributesByField = [fieldEdge + 1]string{
	fieldMethod: descriptors.AttrMethod,
	fieldHost:   descriptors.AttrHost,
	fieldUser:   descriptors.AttrUser,
	fieldAPIKey: descriptors.AttrAPIKey,
	fieldTier:   descriptors.AttrTier,
}

// isUsual reports whether an attribute is read without being asked for.
func isUsual(name string) bool {
	return name == descriptors.AttrIP || name == descriptors.AttrPath || name == attributesByField[fieldsByName[name]]
}

// namedValues gathers a line's fields. Where two mean the same, the first counts.
type namedValues struct {
	*parser
	*record
	// parts are the fields that mean something only with another.
	parts [fieldEdge + 1]string
}

func (v *namedValues) set(name, value string) {
	if value == "" || value == "-" {
		return
	}
	if v.extra[name] {
		v.add(name, value)
	}
	switch f := fieldsByName[name]; {
	case f == fieldPeer:
		v.setPeer(value)
	case f == fieldStatus:
		v.setStatus(value)
	case f == fieldPath:
		v.addTarget(value)
	case attributesByField[f] != "":
		v.add(attributesByField[f], value)
	case f == fieldTime && v.Time.IsZero():
		v.Time = v.parseTime(value)
		v.parts[f] = value
	default:
		v.parts[f] = cmp.Or(v.parts[f], value)
	}
}

// finish joins the parts, and reports whether the line is about a request.
func (v *namedValues) finish() bool {
	if v.Time.IsZero() {
		v.Time = v.parseTime(strings.TrimSpace(v.parts[fieldDate] + " " + v.parts[fieldTime]))
	}
	v.forwardedFor = cmp.Or(v.forwardedFor, v.parts[fieldForwardedFor])
	path := v.parts[fieldStem]
	if path != "" && v.parts[fieldQuery] != "" {
		path += "?" + v.parts[fieldQuery]
	}
	if v.parts[fieldEdge] != "" {
		path = strings.ReplaceAll(path, "%25", "%") // CloudFront escapes the escapes.
	}
	v.add(descriptors.AttrPath, path)
	if v.Get(descriptors.AttrHost) == "" {
		v.add(descriptors.AttrHost, v.parts[fieldServer])
	}
	return len(v.Attributes) > 0 || v.peer != "" || v.forwardedFor != ""
}
