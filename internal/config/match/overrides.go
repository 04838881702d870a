package match

import (
	"iter"
	"slices"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
)

// A Repeats says what to make of a key that a call has several times.
type Repeats bool

// A policy takes the first value, but for groups. A descriptor file takes them all.
const (
	FirstValue Repeats = false
	EveryValue Repeats = true
)

// MeetOverrides fills in the overrides that a plan's call meets.
func MeetOverrides(call *rules.Call, plan *rules.Plan, repeats Repeats) *rules.Overridden {
	overridden := rules.OverriddenOf(plan)
	overrides := rules.OverridesOf(call).In(call.Domain)
	if overrides == nil {
		return overridden
	}
	for _, attribute := range overrides.Attributes {
		for value := range valuesOf(call, attribute) {
			overridden.Met = appendOverrides(overridden.Met, overrides, attribute, value)
			if repeats == FirstValue && attribute != rules.AttrGroup {
				break
			}
		}
	}
	// Several descriptors may have the same entry.
	isSame := func(a, b *override.Override) bool { return a.Slot() == b.Slot() }
	overridden.Met = slices.CompactFunc(overridden.Met, isSame)
	return overridden
}

func valuesOf(call *rules.Call, attribute string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := range call.Descriptors {
			for _, e := range call.Descriptors[i].Entries {
				isIt := e.Key == attribute || attribute == rules.AttrIP && e.Key == rules.AttrRemoteAddress
				if isIt && e.Value != "" && !yield(e.Value) {
					return
				}
			}
		}
	}
}

func appendOverrides(found override.Found, overrides *override.Domain, attribute, value string) override.Found {
	switch attribute {
	case rules.AttrIP:
		return overrides.AppendForAddress(found, parseAddr(value))
	case rules.AttrHost:
		value = normaliseHost(value)
	}
	return overrides.AppendFor(found, attribute, value)
}

// NormaliseClient returns a client as overrides are found by it. It reports false
// for an address that is none.
func NormaliseClient(c override.Client) (normal override.Client, ok bool) {
	switch c.Attribute {
	case rules.AttrIP, rules.AttrRemoteAddress:
		addresses, ok := parseNetwork(c.Value)
		return override.Client{Attribute: rules.AttrIP, Value: string(override.AppendRange(nil, addresses))}, ok
	case rules.AttrHost:
		c.Value = normaliseHost(c.Value)
	}
	return c, c.Value != ""
}
