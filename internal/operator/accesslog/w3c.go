package accesslog

import (
	"strings"
	"time"
)

// cloudFrontColumns serve for lines that have been cut off from their header.
var cloudFrontColumns = strings.Fields(`date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem
	sc-status cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id
	x-host-header cs-protocol cs-bytes time-taken x-forwarded-for`)

// readDirective reports whether a line is part of a W3C log's header.
func (p *parser) readDirective(line string) bool {
	name, rest, _ := strings.Cut(line, ":")
	switch name {
	case "#Fields":
		p.columns = strings.Fields(rest)
	case "#Version", "#Software", "#Date", "#Remark":
	default:
		return false
	}
	return true
}

// isW3C reports whether a line has the columns of a header that was read, or
// starts with a date and a tab as CloudFront's do.
func (p *parser) isW3C(line string) bool {
	const tabAt = len(time.DateOnly)
	if len(line) > tabAt && line[tabAt] == '\t' {
		return true
	}
	return p.columns != nil && strings.Count(line, separatorOf(line)) == len(p.columns)-1
}

func separatorOf(line string) string {
	if strings.Contains(line, "\t") {
		return "\t"
	}
	return " "
}

func (p *parser) parseW3C(line string, r *record) bool {
	columns := p.columns
	if columns == nil {
		columns = cloudFrontColumns
	}
	values := namedValues{parser: p, record: r}
	for i, value := range strings.Split(line, separatorOf(line)) {
		if i < len(columns) {
			values.set(columns[i], value)
		}
	}
	return values.finish()
}
