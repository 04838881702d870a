// Package descriptors turns configuration files into immutable rules, and
// requests into the checks that an engine.Store decides.
//
// It reads two formats, told apart by their top-level key: Weir's policy files
// (rules) and envoyproxy/ratelimit's descriptor files (descriptors). Either
// may be wrapped in a Kubernetes ConfigMap.
package descriptors

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// Options change how files are read. The zero value is the usual way.
type Options struct {
	// EveryFile makes Read take all the files of a directory, whatever their
	// extensions, and lets there be none, as envoyproxy/ratelimit does.
	EveryFile bool
	// MergeDomains lets several files of one format share a domain.
	MergeDomains bool
	// QuotaMode sets quota_mode on every descriptor.
	QuotaMode bool
	// SpareDenied makes count_denied default to false in descriptor files, for
	// calls that meet more than one limit.
	SpareDenied bool
	// CalendarMonths makes a descriptor file's fixed windows of a month follow
	// the calendar in UTC, where they would otherwise last 30 days.
	CalendarMonths bool
	// LocalFallback makes on_store_failure default to local in descriptor
	// files, for a gateway that cannot act on an error.
	LocalFallback bool
	// Lease is the default of lease, in files of both formats. Zero is exact.
	Lease time.Duration
	// Previous is the configuration being replaced. A domain that had rules
	// there and now has no list of them is refused as half written, and a
	// quota that cannot carry on from its counters gets a warning.
	Previous *Config
}

// A Config is a set of domains. Nothing reachable from it may be changed, and
// it is safe for concurrent use.
type Config struct {
	// Warnings are the problems that did not stop it from loading.
	Warnings []Problem
	domains  map[string]*Domain
}

// Domain returns the domain with that name, or nil.
func (c *Config) Domain(name string) *Domain { return c.domains[name] }

// Domains returns every domain, by name.
func (c *Config) Domains() []*Domain {
	var domains []*Domain
	for _, name := range slices.Sorted(maps.Keys(c.domains)) {
		domains = append(domains, c.domains[name])
	}
	return domains
}

// Plan replaces the contents of p with the plan for call. An error means that
// the call is malformed. The plan refers to the call until it is next used.
func (c *Config) Plan(call *Call, p *Plan) error {
	b, err := c.begin(call, p)
	if err != nil || p.Domain == nil {
		return err
	}
	return rules.FormatOf(p.Domain).Plan(call, b)
}

// Explain plans a call, and says why the plan is what it is.
func (c *Config) Explain(call *Call) (Explanation, error) {
	b, err := c.begin(call, &Plan{})
	if err != nil {
		return Explanation{}, err
	}
	if b.Domain == nil {
		expected := yamlfile.ExpectedOneOf(call.Domain, slices.Sorted(maps.Keys(c.domains)))
		return Explanation{}, fmt.Errorf("unknown domain %q; %s", display.Clip(call.Domain), expected)
	}
	e, err := rules.FormatOf(b.Domain).Explain(call, b)
	if err != nil {
		return Explanation{}, err
	}
	e.Domain = b.Domain.Name
	e.Overrides = rules.ExplainOverrides(b.Plan)
	return e, nil
}

// begin checks a call, and starts its plan with its domain.
func (c *Config) begin(call *Call, p *Plan) (rules.Builder, error) {
	b := rules.NewBuilder(p)
	if err := rules.Validate(call); err != nil {
		return b, err
	}
	p.Domain = c.domains[call.Domain]
	if p.Domain != nil && rules.HasLongValue(call) {
		return b, ErrValueTooLong
	}
	return b, nil
}
