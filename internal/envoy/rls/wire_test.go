package rls

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/proto"

	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// describeCall and describeRequest give equal text for equal calls.
func describeCall(call *descriptors.Call) string {
	text := fmt.Sprintf("%q %d", call.Domain, call.Hits)
	for _, d := range call.Descriptors {
		text += fmt.Sprintf(" [%v %d %v", d.HasHits, d.Hits, d.Refund)
		if d.Override != nil {
			text += fmt.Sprint(" ", d.Override.Count, "/", d.Override.Window)
		}
		for _, e := range d.Entries {
			text += fmt.Sprintf(" %q=%q", e.Key, e.Value)
		}
	}
	return text
}

func describeRequest(request *rlsv3.RateLimitRequest) string {
	text := fmt.Sprintf("%q %d", request.GetDomain(), request.GetHitsAddend())
	for _, d := range request.GetDescriptors() {
		text += fmt.Sprintf(" [%v %d %v", d.GetHitsAddend() != nil, d.GetHitsAddend().GetValue(), d.GetIsNegativeHits())
		if l := d.GetLimit(); l != nil {
			text += fmt.Sprint(" ", l.GetRequestsPerUnit(), "/", windowOf(l))
		}
		for _, e := range d.GetEntries() {
			text += fmt.Sprintf(" %q=%q", e.GetKey(), e.GetValue())
		}
	}
	return text
}

func windowOf(l *ratelimitv3.RateLimitDescriptor_RateLimitOverride) time.Duration {
	seconds := map[string]int64{
		"SECOND": 1, "MINUTE": 60, "HOUR": 3600, "DAY": 86400,
		"7": 7 * 86400, "WEEK": 7 * 86400, "MONTH": 30 * 86400, "YEAR": 365 * 86400,
	}[l.GetUnit().String()]
	if l.GetUnitMultiplier() != nil {
		seconds *= int64(l.GetUnitMultiplier().GetValue())
	}
	if seconds > 732*86400 {
		return 0
	}
	return time.Duration(seconds) * time.Second
}

// FuzzWire holds our decoder to the generated one, and has the generated one
// read whatever we answer.
func FuzzWire(f *testing.F) {
	for _, text := range []string{
		`{}`,
		`{"domain":"api","hitsAddend":3,"descriptors":[{},{"entries":[{"key":"user","value":"` +
			strings.Repeat("é", 100) + `"},{}]}]}`,
		`{"domain":"d","descriptors":[{"entries":[{"key":"k","value":"XX"}],"hitsAddend":"18446744073709551615",` +
			`"isNegativeHits":true}]}`,
		`{"domain":"d","descriptors":[{"hitsAddend":0,"limit":{"requestsPerUnit":7,"unit":"YEAR"}},` +
			`{"limit":{"unit":99}}]}`,
		`{"domain":"d","descriptors":[{"limit":{"unit":"SECOND","unitMultiplier":30}},` +
			`{"limit":{"unit":"YEAR","unitMultiplier":4294967295}},{"limit":{"unit":"DAY","unitMultiplier":0}}]}`,
	} {
		wire, err := readJSON(strings.NewReader(text))
		testenv.Must(f, err)
		f.Add(wire)
		f.Add(bytes.ReplaceAll(wire, []byte("XX"), []byte("\xff\xfe")))
		f.Add(append(wire, "\xfd\x01abcd\x0a\x01z"...)) // An unknown field, and a repeated one.
		f.Add(wire[:len(wire)/2])
	}
	s := serviceOf(limitertest.New(f,
		"{domain: api, rules: [{name: "+strings.Repeat("n", 200)+", limits: 1/s}]}\n---\n"+
			"{domain: d, descriptors: [{key: k, rate_limit: {unit: day, requests_per_unit: 1}}]}"),
		Options{EchoMetadata: true})
	var call descriptors.Call
	f.Fuzz(func(t *testing.T, wire []byte) {
		var request rlsv3.RateLimitRequest
		err := decodeCall(wire, &call)
		oversized := len(call.Descriptors) > descriptors.MaxDescriptors ||
			slices.ContainsFunc(call.Descriptors, func(d descriptors.Descriptor) bool {
				return len(d.Entries) > descriptors.MaxEntries
			})
		if proto.Unmarshal(wire, &request) == nil && !oversized {
			testenv.Must(t, err)
			testenv.Equal(t, "call", describeCall(&call), describeRequest(&request))
		}
		answer, err := s.serve(t.Context(), func(x *exchange) error {
			x.malformed = decodeCall(wire, &x.call)
			return nil
		})
		if err != nil {
			testenv.Omits(t, err.Error(), "internal error")
			return
		}
		var response rlsv3.RateLimitResponse
		testenv.Must(t, proto.Unmarshal(answer, &response))
		testenv.Equal(t, "statuses", len(response.GetStatuses()), len(call.Descriptors))
	})
}
