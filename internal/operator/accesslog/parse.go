// Package accesslog reads requests from access logs: the combined format of
// nginx and Kong, Envoy's default format, and JSON lines.
package accesslog

import (
	"strconv"
	"strings"
	"time"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A Request is one line of a log.
type Request struct {
	Time time.Time
	// Attributes are those that the line gives. They share its memory.
	Attributes []descriptors.Entry
}

func (r *Request) add(key, value string) {
	if value != "" && value != "-" {
		r.Attributes = append(r.Attributes, descriptors.Entry{Key: key, Value: value})
	}
}

// addRequestLine reads `GET /path HTTP/1.1`.
func (r *Request) addRequestLine(line string) bool {
	method, target, found := strings.Cut(line, " ")
	if end := strings.LastIndex(target, " HTTP/"); end >= 0 {
		target = target[:end]
	}
	notInMethod := func(c rune) bool { return (c < 'A' || c > 'Z') && c != '-' }
	if !found || method == "" || strings.ContainsFunc(method, notInMethod) {
		return false
	}
	r.add(descriptors.AttrMethod, method)
	r.add(descriptors.AttrPath, target)
	return true
}

// A parser reads lines of any format. It remembers the last time that it
// parsed, which neighbouring lines share.
type parser struct {
	// extra names the attributes to take from JSON besides the usual ones.
	extra    map[string]bool
	timeText string
	time     time.Time
}

func (p *parser) parse(line string) (r Request, ok bool) {
	r.Attributes = make([]descriptors.Entry, 0, 4)
	switch {
	case strings.HasPrefix(line, "{"):
		ok = p.parseJSON(line, &r)
	case strings.HasPrefix(line, "["):
		ok = p.parseEnvoy(line, &r)
	default:
		ok = p.parseCombined(line, &r)
	}
	return r, ok && !r.Time.IsZero()
}

// parseCombined reads: ADDRESS - USER [TIME] "REQUEST" ...
func (p *parser) parseCombined(line string, r *Request) bool {
	head, rest, _ := strings.Cut(line, `] "`)
	open := strings.LastIndex(head, " [")
	if open < 0 {
		return false
	}
	address, identities, _ := strings.Cut(head[:open], " ")
	_, user, _ := strings.Cut(identities, " ")
	request, _, closed := strings.Cut(rest, `" `)
	r.Time = p.parseTime(head[open+2:])
	r.add(descriptors.AttrIP, address)
	r.add(descriptors.AttrUser, unescape(user))
	return closed && r.addRequestLine(unescape(request))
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

// parseEnvoy reads: [TIME] "REQUEST" six fields "FORWARDED-FOR" "AGENT" "ID"
// "AUTHORITY" "UPSTREAM". Istio's format adds a quoted field among the six.
func (p *parser) parseEnvoy(line string, r *Request) bool {
	stamp, rest, _ := strings.Cut(line[1:], `] "`)
	request, rest, _ := strings.Cut(rest, `" `)
	between, rest, found := strings.Cut(rest, `"`)
	if strings.Count(between, " ") < 6 {
		_, rest, _ = strings.Cut(rest, `"`)
		_, rest, found = strings.Cut(rest, `"`)
	}
	forwardedFor, rest, _ := strings.Cut(rest, `"`)
	r.Time = p.parseTime(stamp)
	r.add(descriptors.AttrIP, lastHop(forwardedFor))
	// The agent may hold quotes, so the authority is found from the end.
	if end := strings.LastIndex(rest, `" "`); end >= 0 {
		r.add(descriptors.AttrHost, rest[strings.LastIndexByte(rest[:end], '"')+1:end])
	}
	return found && r.addRequestLine(request)
}

// lastHop returns the address that the gateway appended. A client can write
// the ones before it.
func lastHop(forwardedFor string) string {
	return strings.TrimSpace(forwardedFor[strings.LastIndexByte(forwardedFor, ',')+1:])
}

// A time with no zone is taken as UTC.
var timeLayouts = []string{
	time.RFC3339Nano, "02/Jan/2006:15:04:05 -0700", "2006-01-02T15:04:05Z0700",
	"2006-01-02 15:04:05Z07:00", "2006-01-02 15:04:05 -0700", "2006-01-02T15:04:05", time.DateTime,
}

// parseTime returns the zero time if text is not a time from 1973 to 2096.
func (p *parser) parseTime(text string) time.Time {
	if text != p.timeText {
		p.timeText = text
		p.time = parseTime(text)
	}
	return p.time
}

func parseTime(text string) time.Time {
	const earliest, latest = 1e8, 4e9 // Unix seconds
	if !strings.Contains(text, ":") {
		// Unix time, in whichever unit puts it in range.
		number, _ := strconv.ParseFloat(text, 64)
		for _, perSecond := range []float64{1, 1e3, 1e6, 1e9} {
			if seconds := number / perSecond; earliest <= seconds && seconds < latest {
				return time.UnixMicro(int64(number*(1e6/perSecond) + 0.5))
			}
		}
		return time.Time{}
	}
	for _, layout := range timeLayouts {
		if t, err := time.Parse(layout, text); err == nil && earliest <= t.Unix() && t.Unix() < latest {
			return t
		}
	}
	return time.Time{}
}
