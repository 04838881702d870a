package rules

import (
	"fmt"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/denial"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// Details are what Weir's own packages know of a rule, beyond its exported fields. A
// descriptor has only an ID and a Lease.
type Details struct {
	// ID finds the rule's counters and its overrides.
	ID     string
	Place  yamlfile.Place
	Denial *denial.Form
	// Ban and Count are nil unless the rule has them.
	Ban   *Ban
	Count *Statuses
	// HasSlots reports that a tier has a limit on requests in flight.
	HasSlots bool
	// Reported are the quotas that have report, tier by tier.
	Reported []engine.Limit
	// Lease is the longest that one of its limits has.
	Lease time.Duration
}

// LeaseOf returns how long a check's leases last, or zero if its limit can have none.
func LeaseOf(c *engine.Check) time.Duration {
	return algorithm.Of(c.Limit.Algorithm).LeaseLife(c.Lease, c.Limit.Window, c.Limit.Capacity())
}

// DetailsOf returns details that only the format that loads r may change.
func DetailsOf(r *Rule) *Details { return &r.details }

// NeedsStatus reports whether the gateway must report the end of the rule's requests.
func (d *Details) NeedsStatus() bool { return d.Count != nil || d.HasSlots }

// A Ban shuts a client out For a time, After it has been denied so often Within another.
//
// It is two sliding logs, which every store has: one of a single entry, which is the
// ban, and one of the denials that lead up to it.
type Ban struct {
	After       int64
	Within, For time.Duration
}

// Limit returns the one that is full during the ban.
func (b *Ban) Limit() engine.Limit {
	return engine.Limit{Algorithm: engine.SlidingLog, Count: 1, Window: b.For}
}

// Strikes returns the check of the denials, given that of the ban itself.
func (b *Ban) Strikes(ban engine.Check) engine.Check {
	ban.Name += ",strikes"
	ban.Limit = engine.Limit{Algorithm: engine.SlidingLog, Count: b.After, Window: b.Within}
	return ban
}

func (b *Ban) String() string {
	if b.After == 1 {
		return fmt.Sprintf("ban of %s after a denial", display.Length(b.For))
	}
	return fmt.Sprintf("ban of %s after %d denials in %s", display.Length(b.For), b.After, display.Length(b.Within))
}

// MaxStatus is the largest status that a response can have.
const MaxStatus = 599

// Statuses are the responses that a rule counts.
type Statuses struct {
	Listed [MaxStatus + 1]bool
	// IsNegated means that it counts all the others, and a request that got no response.
	IsNegated bool
	// Written are the statuses and classes, as in the file.
	Written []string
}

// Has takes zero for no response.
func (s *Statuses) Has(status int) bool { return s.Listed[status] != s.IsNegated }

func (s *Statuses) String() string {
	if s.IsNegated {
		return "all but " + strings.Join(s.Written, " and ")
	}
	return "only " + strings.Join(s.Written, " and ")
}
