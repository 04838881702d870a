// Package override describes exceptions to a configuration that are made for one
// client, and finds those of a request. It knows nothing of where they are stored.
package override

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A Kind is what an override does.
type Kind string

// These names are part of the stored format.
const (
	Deny   Kind = "deny"
	Exempt Kind = "exempt"
	Tier   Kind = "tier"
	Rate   Kind = "rate"
	Quota  Kind = "quota"
)

// Kinds lists them all.
var Kinds = []Kind{Deny, Exempt, Tier, Rate, Quota}

// An Override is one exception for one client.
type Override struct {
	Domain string
	Client Client
	*Effect
	Reason string
	// Expires is zero for one that lasts.
	SetAt, Expires time.Time
}

// An Effect is what an override does. Many clients may share one, so it must not be changed.
type Effect struct {
	Kind Kind
	Tier string
	// Rule is the id of the rule that gets other limits, or that the client is exempt from.
	Rule string
	// Limits replace the rule's rates or its quotas. Each has a count, and a window or a period.
	Limits []engine.Limit
}

// A Slot is the place of an override, and holds one at a time. A client has one
// for each kind and rule, so that a block or a raise leaves its other terms alone.
type Slot struct {
	Domain string
	Client Client
	Kind   Kind
	Rule   string
}

// Slot returns the place that o takes.
func (o *Override) Slot() Slot { return Slot{o.Domain, o.Client, o.Kind, o.Rule} }

// Compare orders overrides by their slots.
func Compare(a, b *Override) int {
	return cmp.Or(
		strings.Compare(a.Domain, b.Domain),
		strings.Compare(a.Client.Attribute, b.Client.Attribute),
		strings.Compare(a.Client.Value, b.Client.Value),
		strings.Compare(a.Rule, b.Rule),
		cmp.Compare(slices.Index(Kinds, a.Kind), slices.Index(Kinds, b.Kind)),
	)
}

// IsLike reports whether two overrides of one slot differ only in when they were set.
func (o *Override) IsLike(other *Override) bool {
	return o.Tier == other.Tier && slices.Equal(o.Limits, other.Limits) &&
		o.Reason == other.Reason && o.Expires.Equal(other.Expires)
}

func (o *Override) hasExpired(now time.Time) bool {
	return !o.Expires.IsZero() && !now.Before(o.Expires)
}

// String describes the effect for people.
func (e *Effect) String() string {
	switch {
	case e.Kind == Deny:
		return "blocked"
	case e.Kind == Tier:
		return "tier " + e.Tier
	case e.Kind == Exempt && e.Rule == "":
		return "exempt"
	case e.Kind == Exempt:
		return "exempt from rule " + e.Rule
	}
	return fmt.Sprintf("%s %s for rule %s", e.Kind, strings.Join(e.Written(), " + "), e.Rule)
}

// Unlimited is how no rates, or no quotas, are written.
const Unlimited = "unlimited"

// Written returns the Limits as a policy would have them.
func (e *Effect) Written() (written []string) {
	if len(e.Limits) == 0 {
		return []string{Unlimited}
	}
	for _, l := range e.Limits {
		written = append(written, fmt.Sprintf("%d/%s", l.Count, display.Period(l.Length())))
	}
	return written
}
