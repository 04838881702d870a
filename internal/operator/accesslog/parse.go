// Package accesslog reads requests from the access logs of gateways, proxies and
// CDNs, as they come from files, containers and syslog.
package accesslog

import (
	"strings"
	"time"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A parser reads the lines of one log, each in any format.
type parser struct {
	trustedHops int
	// extra names the attributes to take from named fields besides the usual ones.
	extra map[string]bool
	// columns are those of the last #Fields line.
	columns []string

	// Neighbouring lines share a time, so the last one parsed is kept.
	timeText string
	time     time.Time
}

// parse finds a request in a line, whatever prefix a collector has put before it.
//
// A client chooses much of what follows a text format's first quote. So each
// format is recognised by what stands before that quote, and by nothing after.
func (p *parser) parse(line string) (Request, bool) {
	rec := record{Request: Request{Attributes: make([]descriptors.Entry, 0, 4)}}
	head, _, quoted := strings.Cut(line, `"`)
	var ok bool
	switch trimmed := strings.TrimRight(head, " "); {
	case p.isW3C(line):
		ok = p.parseW3C(line, &rec)
	case !quoted:
	case strings.HasSuffix(trimmed, "{"):
		ok = p.parseJSON(line[len(trimmed)-1:], &rec)
	case strings.HasSuffix(trimmed, "]"):
		ok = p.parseBracketed(trimmed, line[len(head)+1:], &rec)
	default:
		ok = p.parseALB(head, line[len(head)+1:], &rec) || p.parseHAProxy(head, line[len(head)+1:], &rec)
	}
	rec.addClient(p.trustedHops)
	return rec.Request, ok && !rec.Time.IsZero()
}
