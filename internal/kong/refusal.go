package kong

import (
	"net/url"
	"strconv"
	"strings"

	"github.com/Kong/go-pdk"
	"github.com/Kong/go-pdk/bridge"
	"google.golang.org/grpc/codes"
)

// A refusal is the answer to a request that does not pass.
type refusal struct {
	status  int
	headers map[string][]string
	body    []byte
	// A gRPC caller gets these in place of the body.
	code    codes.Code
	message string
}

func (r refusal) send(kong *pdk.PDK) {
	if isGRPC(kong.Request.PdkBridge) {
		r.headers["Content-Type"] = []string{"application/grpc"}
		r.headers["Grpc-Status"] = []string{strconv.Itoa(int(r.code))}
		r.headers["Grpc-Message"] = []string{url.PathEscape(r.message)}
		r.body = nil
	}
	kong.Response.Exit(r.status, r.body, r.headers)
}

// isGRPC is Kong's own test. A read fails only if Kong has hung up.
func isGRPC(kong bridge.PdkBridge) bool {
	contentType, _ := readHeader("Content-Type").ask(kong)
	if !strings.HasPrefix(firstText(contentType), "application/grpc") {
		return false
	}
	reply, _ := readHTTPVersion.ask(kong)
	version, _ := numberField(reply, 1)
	return version == 2
}
