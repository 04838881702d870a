package accesslog

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

// The functions here take a line as head, which ends before its first quote,
// and rest, which starts after it.

// attrUserAgent is no attribute of Weir's own, but the name that the manual and Envoy's JSON use.
const attrUserAgent = "user_agent"

// parseBracketed reads the formats that have [TIME] "REQUEST".
func (p *parser) parseBracketed(head, rest string, r *record) bool {
	open := strings.LastIndexByte(head, '[')
	request, rest, closed := strings.Cut(rest, `" `)
	if open < 0 || !closed {
		return false
	}
	stamp := head[open+1 : len(head)-1]
	r.Time = p.parseTime(stamp)
	r.setStatus(rest)
	if !readClient(strings.TrimSpace(head[:open]), r) && !strings.Contains(stamp, "/") {
		return readEnvoyFields(rest, r) && r.addRequestLine(request)
	}
	// nginx's packages log STATUS BYTES "REFERER" "AGENT" "FORWARDED-FOR".
	if p.trustedHops > 0 || p.extra[attrUserAgent] {
		fields := strings.Split(rest, `"`)
		if len(fields) > 4 && p.extra[attrUserAgent] {
			r.add(attrUserAgent, unescape(fields[3]))
		}
		if len(fields) > 6 && p.trustedHops > 0 {
			r.forwardedFor = fields[5]
		}
	}
	return r.addRequestLine(unescape(request))
}

var virtualHost = regexp.MustCompile(`(?:^| )([\w.-]+:\d+) $`)

// readClient reads the start of the combined format: ADDRESS - USER, after
// HOST:PORT in Apache's vhost_combined. It reports whether there is an address.
func readClient(text string, r *record) bool {
	for at := 0; ; at++ {
		dash := strings.Index(text[at:], " - ")
		if dash < 0 {
			break
		}
		at += dash
		start := strings.LastIndexByte(text[:at], ' ') + 1
		if r.setPeer(text[start:at]); r.peer == "" {
			continue
		}
		r.add(descriptors.AttrUser, unescape(text[at+len(" - "):]))
		if start > 0 {
			if host := virtualHost.FindStringSubmatch(text[:start]); host != nil {
				r.add(descriptors.AttrHost, host[1])
			}
		}
		return true
	}

	// The address may be a name or a socket, or an ident may stand for the dash.
	if words := strings.Fields(text); len(words) >= 3 {
		words = words[len(words)-3:]
		if r.setPeer(words[0]); r.peer != "" || words[1] == "-" {
			r.add(descriptors.AttrUser, unescape(words[2]))
		}
	}
	return r.peer != ""
}

// unescape undoes the \xHH with which nginx logs unusual bytes.
func unescape(text string) string {
	if !strings.Contains(text, `\x`) {
		return text
	}
	if plain, err := strconv.Unquote(`"` + text + `"`); err == nil {
		return plain
	}
	return text
}

// readEnvoyFields reads what follows the request: six fields, then "FORWARDED-FOR"
// "AGENT" "ID" "AUTHORITY" "UPSTREAM". Istio adds a quoted field among the six, and
// ends with CLUSTER LOCAL-ADDRESS LOCAL-ADDRESS REMOTE-ADDRESS SERVER-NAME ROUTE.
func readEnvoyFields(text string, r *record) bool {
	between, rest, found := strings.Cut(text, `"`)
	if strings.Count(between, " ") < 6 {
		_, rest, _ = strings.Cut(rest, `"`)
		_, rest, found = strings.Cut(rest, `"`)
	}
	r.forwardedFor, rest, _ = strings.Cut(rest, `"`)
	// The agent may hold quotes, so what follows it is found from the end.
	if end := strings.LastIndex(rest, `" "`); end >= 0 {
		r.add(descriptors.AttrHost, rest[strings.LastIndexByte(rest[:end], '"')+1:end])
	}
	if istio := strings.Fields(rest[strings.LastIndexByte(rest, '"')+1:]); len(istio) >= 6 {
		r.setPeer(istio[3])
	}
	return found
}

// parseALB reads AWS's load balancers: TIME NAME CLIENT:PORT, eight more fields, "REQUEST".
func (p *parser) parseALB(head, rest string, r *record) bool {
	const fieldsBeforeRequest = 11
	fields := strings.Fields(head)
	if len(fields) < fieldsBeforeRequest {
		return false
	}
	fields = fields[len(fields)-fieldsBeforeRequest:]
	client := addressIn(withoutPort(fields[2]))
	if client == "" || !strings.HasSuffix(fields[0], "Z") {
		return false
	}
	r.peer = client
	r.Time = p.parseTime(fields[0])
	r.setStatus(fields[7])
	request, _, closed := strings.Cut(rest, `" `)
	return closed && r.addRequestLine(request)
}

var haproxyStart = regexp.MustCompile(`(\S+):\d+ \[(\d\d/\w+/[\d:.]+)\] `)

// parseHAProxy reads option httplog: CLIENT:PORT [TIME] ... "REQUEST". The headers
// that it captures have their quotes escaped.
func (p *parser) parseHAProxy(head, rest string, r *record) bool {
	start := haproxyStart.FindStringSubmatch(head)
	if start == nil {
		return false
	}
	r.setPeer(start[1])
	r.Time = p.parseTime(start[2])
	// FRONTEND BACKEND/SERVER TIMERS STATUS follow the time.
	_, after, _ := strings.Cut(head, start[0])
	if fields := strings.Fields(after); len(fields) > 3 {
		r.setStatus(fields[3])
	}
	request, _, closed := strings.Cut(rest, `"`)
	return closed && r.addRequestLine(request)
}
