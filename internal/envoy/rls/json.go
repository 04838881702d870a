package rls

import (
	"fmt"
	"io"
	"net/http"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/weir-limiter/weir/internal/base/display"
)

// ServeHTTP answers a call in protobuf's JSON form, with envoyproxy/ratelimit's
// status codes: 200, 429, and 400 for any error, even a store's.
func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	wire, err := s.serve(r.Context(), func(x *exchange) error {
		wire, err := readJSON(http.MaxBytesReader(w, r.Body, MaxMessageBytes))
		if err == nil {
			x.malformed = decodeCall(wire, &x.call)
		}
		return err
	})
	if err != nil {
		http.Error(w, status.Convert(err).Message(), http.StatusBadRequest)
		return
	}
	var response rlsv3.RateLimitResponse
	var text []byte
	if err = proto.Unmarshal(wire, &response); err == nil {
		text, err = protojson.Marshal(&response)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	if response.GetOverallCode() == rlsv3.RateLimitResponse_OVER_LIMIT {
		w.WriteHeader(http.StatusTooManyRequests)
	}
	_, _ = w.Write(append(text, '\n')) // The caller has gone.
}

// readJSON returns a RateLimitRequest in wire form.
func readJSON(body io.Reader) ([]byte, error) {
	text, err := io.ReadAll(body)
	if err != nil {
		return nil, fmt.Errorf("reading the body, of at most %d bytes: %w", MaxMessageBytes, err)
	}
	var request rlsv3.RateLimitRequest
	if err := protojson.Unmarshal(text, &request); err != nil {
		const example = `{"domain":"api","descriptors":[{"entries":[{"key":"user","value":"alice"}]}]}`
		return nil, fmt.Errorf("%s; expected a body such as %s", display.Clip(err.Error()), example)
	}
	return proto.Marshal(&request)
}
