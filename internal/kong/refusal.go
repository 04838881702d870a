package kong

import (
	"net/url"
	"strconv"
	"strings"

	"github.com/Kong/go-pdk"
	"google.golang.org/grpc/codes"

	"github.com/weir-limiter/weir/internal/core/reply"
)

// A refusal is the answer to a request that does not pass.
type refusal struct {
	status  int
	headers []reply.Header
	body    []byte
	// A gRPC caller gets these in place of the body.
	code    codes.Code
	message string
}

func (r refusal) send(kong *pdk.PDK, q *inquiry) {
	headers := make(map[string][]string, len(r.headers))
	for _, header := range r.headers {
		headers[header.Name] = []string{header.Value}
	}
	if isGRPC(q) {
		headers["Content-Type"] = []string{"application/grpc"}
		headers["Grpc-Status"] = []string{strconv.Itoa(int(r.code))}
		headers["Grpc-Message"] = []string{url.PathEscape(r.message)}
		r.body = nil
	}
	kong.Response.Exit(r.status, r.body, headers)
}

// isGRPC is Kong's own test.
func isGRPC(q *inquiry) bool {
	if !strings.HasPrefix(q.text(readHeader("Content-Type")), "application/grpc") {
		return false
	}
	version, _ := numberField(q.reply(readHTTPVersion), 1)
	return version == 2
}
