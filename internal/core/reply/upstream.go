package reply

import (
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-limiter/weir/internal/core/limiter"
)

// UpstreamNames are the headers that upstream_headers can send. The gateway must remove
// a client's own, and to many upstreams an underscore is a hyphen.
var UpstreamNames = []string{
	"RateLimit-Limit", "RateLimit-Remaining", "RateLimit-Reset", "Weir-Exceeded",
	"RateLimit_Limit", "RateLimit_Remaining", "RateLimit_Reset", "Weir_Exceeded",
}

func appendForUpstream(headers []Header, a *limiter.Answer) []Header {
	if a.Shown != nil && a.Shown.Counted {
		headers = append(headers,
			Header{"RateLimit-Limit", strconv.FormatInt(a.Shown.Result.Limit, 10)},
			Header{"RateLimit-Remaining", strconv.FormatInt(a.Shown.Result.Remaining(), 10)},
			Header{"RateLimit-Reset", strconv.FormatInt(ShownSeconds(a), 10)})
	}
	var exceeded []string
	for v := range a.Verdicts() {
		if name := url.PathEscape(v.Rule.Name); v.Over && !slices.Contains(exceeded, name) {
			exceeded = append(exceeded, name)
		}
	}
	if len(exceeded) > 0 {
		headers = append(headers, Header{"Weir-Exceeded", strings.Join(exceeded, ", ")})
	}
	return headers
}
