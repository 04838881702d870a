package limiter

import (
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

const (
	// openPlaces is how many requests can be held, whoever sends them.
	openPlaces = 10_000
	// sparePlaces are for clients that hold fewer than are left, so that those who
	// filled the open ones cannot take these too.
	sparePlaces = 5_000
)

// places bounds the requests that leaky buckets hold at once.
type places struct {
	mu       sync.Mutex
	taken    int
	byClient map[string]int
}

// take reports whether client got a place, which it must then leave.
func (p *places) take(client string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	left := openPlaces + sparePlaces - p.taken
	if p.taken >= openPlaces && p.byClient[client] >= left {
		return false
	}
	if p.byClient == nil {
		p.byClient = map[string]int{}
	}
	p.byClient[client]++
	p.taken++
	return true
}

func (p *places) leave(client string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.taken--
	p.byClient[client]--
	if p.byClient[client] == 0 {
		delete(p.byClient, client)
	}
}

var callerAttributes = []string{
	descriptors.AttrUser, descriptors.AttrAPIKey, descriptors.AttrIP, descriptors.AttrRemoteAddress,
}

// clientOf names who sent a request, even if all of its counters are shared.
func clientOf(call *descriptors.Call, checks []engine.Check) string {
	narrowest := slices.MinFunc(checks, func(a, b engine.Check) int { return int(a.Scope) - int(b.Scope) })
	if narrowest.Scope <= engine.ScopeAddress {
		return narrowest.Subject
	}
	for _, attribute := range callerAttributes {
		for _, d := range call.Descriptors {
			for _, e := range d.Entries {
				if e.Key == attribute && e.Value != "" {
					return networkOf(e.Value)
				}
			}
		}
	}
	return narrowest.Subject
}

// networkOf returns a copy of value or, if that is an IPv6 address, its /64.
func networkOf(value string) string {
	if addr, err := netip.ParseAddr(value); err == nil && addr.Unmap().Is6() {
		return netip.PrefixFrom(addr, 64).Masked().String()
	}
	return strings.Clone(value)
}
