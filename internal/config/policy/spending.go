package policy

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/engine"
)

// spending is what a call spends: on a request, on meters, or on both.
type spending struct {
	call *rules.Call
	// isRequest is false if the call only reports: to meters, or the end of a response.
	isRequest, isStatusReport bool
	// status is that response's, or zero if there was none.
	status int
	// hits is what the gateway says the request costs. A refund is negative.
	hits int64
}

func spendingOf(call *rules.Call, meters map[string]bool) spending {
	usual := max(call.Hits, 1)
	s := spending{call: call, hits: int64(usual)}
	hitsGiven := false
	for i := range call.Descriptors {
		d := &call.Descriptors[i]
		s.noteStatus(d)
		if isReport(call, d, meters) {
			continue
		}
		s.isRequest = true
		if !hitsGiven && (d.HasHits || d.Refund) {
			s.hits = rules.CostOf(d, usual)
			hitsGiven = true
		}
	}
	s.isRequest = s.isRequest && !s.isStatusReport
	return s
}

func (s *spending) noteStatus(d *rules.Descriptor) {
	for _, e := range d.Entries {
		if e.Key != rules.AttrStatus || s.isStatusReport {
			continue
		}
		s.isStatusReport = true
		if status, err := strconv.Atoi(e.Value); err == nil && status > 0 && status <= rules.MaxStatus {
			s.status = status
		}
	}
}

// isReport tells a meter's descriptor from a request's. An entry with neither a
// known name nor an amount must not excuse a request from its limits.
func isReport(call *rules.Call, d *rules.Descriptor, meters map[string]bool) bool {
	for _, e := range d.Entries {
		if e.Key == rules.AttrMeter && e.Value != "" && (meters[e.Value] || d.HasHits || call.Hits > 0) {
			return true
		}
	}
	return false
}

// notANumber is what Envoy sends when a response gives its amount as NaN.
const notANumber = 1 << 63

// amountFor returns the amount that the call reports to a meter.
func (s *spending) amountFor(meter string) (amount int64, reported bool) {
	entry := rules.Entry{Key: rules.AttrMeter, Value: meter}
	for i := range s.call.Descriptors {
		if d := &s.call.Descriptors[i]; slices.Contains(d.Entries, entry) && d.Hits != notANumber {
			amount += rules.CostOf(d, s.call.Hits)
			amount = min(max(amount, -engine.MaxCount), engine.MaxCount)
			reported = true
		}
	}
	return amount, reported
}

// multiply returns hits times a rule's cost, within what a store can count.
func multiply(hits, cost int64) int64 {
	if cost > 1 && max(hits, -hits) > engine.MaxCount/cost {
		return int64(cmp.Compare(hits, 0)) * engine.MaxCount
	}
	return hits * cost
}
