// Package inspect answers an operator's questions about a request: how it is
// matched, and what is left of its limits. It can also reset them.
package inspect

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/reply"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// NextDescriptor is the attribute that starts another descriptor.
const NextDescriptor = "+"

// A Query describes a request.
type Query struct {
	// Domain may be left out if there is only one.
	Domain string `json:"domain,omitempty"`
	// Attributes are key=value pairs, or NextDescriptor.
	Attributes []string `json:"attributes"`
	// Rules, if any, are the only ones to report or reset.
	Rules []string `json:"rules,omitempty"`
	// Overrides, if set, are those in force.
	Overrides *override.Set `json:"-"`
}

// ChooseDomain returns the domain called name, or the only one if name is "".
func ChooseDomain(config *descriptors.Config, name string) (*descriptors.Domain, error) {
	domains := config.Domains()
	if name == "" && len(domains) == 1 {
		return domains[0], nil
	}
	if domain := config.Domain(name); domain != nil {
		return domain, nil
	}
	names := make([]string, len(domains))
	for i, domain := range domains {
		names[i] = domain.Name
	}
	if name == "" {
		return nil, fmt.Errorf("name a domain; the configuration has %q", names)
	}
	return nil, fmt.Errorf("unknown domain %q; the configuration has %q", display.Clip(name), names)
}

func (q Query) call(config *descriptors.Config) (*descriptors.Call, error) {
	if config == nil {
		return nil, errors.New("no configuration is loaded")
	}
	domain, err := ChooseDomain(config, q.Domain)
	if err != nil {
		return nil, err
	}
	call := &descriptors.Call{Domain: domain.Name, Descriptors: make([]descriptors.Descriptor, 1)}
	rules.SetOverrides(call, q.Overrides)
	for i, attribute := range q.Attributes {
		key, value, isPair := strings.Cut(attribute, "=")
		switch last := &call.Descriptors[len(call.Descriptors)-1]; {
		case attribute == NextDescriptor:
			call.Descriptors = append(call.Descriptors, descriptors.Descriptor{})
		case !isPair || key == "":
			// It is not quoted, since it may be an API key.
			return nil, fmt.Errorf("attribute %d is not key=value, such as user=alice", i+1)
		default:
			last.Entries = append(last.Entries, descriptors.Entry{Key: key, Value: value})
		}
	}
	return call, nil
}

// Explain says how the request is matched. It charges nothing.
func Explain(config *descriptors.Config, q Query) (descriptors.Explanation, error) {
	call, err := q.call(config)
	if err != nil {
		return descriptors.Explanation{}, err
	}
	return config.Explain(call)
}

// A Report lists the counters that a request meets.
type Report struct {
	Domain    string                      `json:"domain"`
	Tier      string                      `json:"tier,omitempty"`
	Exempt    bool                        `json:"exempt,omitempty"`
	Overrides []rules.OverrideExplanation `json:"overrides,omitempty"`
	Counters  []Counter                   `json:"limits"`
}

// A Counter is one limit of one client.
type Counter struct {
	Rule        string `json:"rule"`
	Client      string `json:"client"`
	Description string `json:"description"`
	// Shared reports that other clients count against it too.
	Shared    bool  `json:"shared"`
	Limit     int64 `json:"limit"`
	Used      int64 `json:"used"`
	Remaining int64 `json:"remaining"`
	// Overage is what was used beyond the limit.
	Overage int64 `json:"overage"`
	// ResetSeconds is the time until all of the limit is available.
	ResetSeconds int64 `json:"reset_seconds"`
	// LeaseSeconds, if set, means that Used may include what other processes hold unspent.
	LeaseSeconds float64 `json:"lease_seconds,omitempty"`
	// Cleared reports that Reset has given it a fresh start. The other fields
	// are from before that.
	Cleared bool `json:"cleared,omitempty"`
}

// Usage reads the counters without charging them.
func Usage(ctx context.Context, config *descriptors.Config, store engine.Store, q Query) (Report, error) {
	report, _, err := read(ctx, config, store, q)
	return report, err
}

// Reset gives the client a fresh start. It leaves a shared counter alone unless
// the query names its rule.
func Reset(ctx context.Context, config *descriptors.Config, store engine.Store, q Query) (Report, error) {
	report, checks, err := read(ctx, config, store, q)
	if err != nil {
		return Report{}, err
	}
	var own []engine.Check
	for i := range report.Counters {
		if c := &report.Counters[i]; !c.Shared || len(q.Rules) > 0 {
			own = append(own, checks[i])
			c.Cleared = true
		}
	}
	return report, store.Reset(ctx, own)
}

func read(
	ctx context.Context, config *descriptors.Config, store engine.Store, q Query,
) (Report, []engine.Check, error) {
	call, err := q.call(config)
	if err != nil {
		return Report{}, nil, err
	}
	var plan descriptors.Plan
	if err := config.Plan(call, &plan); err != nil {
		return Report{}, nil, err
	}
	report := Report{Domain: call.Domain, Tier: plan.Tier, Exempt: plan.Exempt, Counters: []Counter{}}
	report.Overrides = rules.ExplainOverrides(&plan)
	var checks []engine.Check
	for i, c := range plan.Checks {
		m := plan.Matches[i]
		if len(q.Rules) > 0 && !slices.Contains(q.Rules, m.Rule.Name) {
			continue
		}
		add := func(c engine.Check, description string) {
			c.Cost = 0
			c.Shadow = true
			c.OnFailure = engine.FallbackError
			checks = append(checks, c)
			report.Counters = append(report.Counters, Counter{
				Rule:         m.Rule.Name,
				Client:       display.Client(c.Subject),
				Description:  description,
				Shared:       m.Shared,
				LeaseSeconds: rules.LeaseOf(&c).Seconds(),
			})
		}
		if !rules.IsBan(m) {
			add(c, c.Limit.String())
			continue
		}
		ban := rules.DetailsOf(m.Rule).Ban
		if ban.After > 1 {
			add(ban.Strikes(c), "denials towards a ban")
		}
		add(c, ban.String())
	}
	for _, name := range q.Rules {
		if !slices.ContainsFunc(report.Counters, func(c Counter) bool { return c.Rule == name }) {
			return Report{}, nil, fmt.Errorf("such a request meets no limit of a rule named %q; explain shows why",
				display.Clip(name))
		}
	}
	d, err := store.Decide(ctx, checks)
	if err != nil {
		return Report{}, nil, err
	}
	for i, r := range d.Results {
		c := &report.Counters[i]
		c.Limit = r.Limit
		c.Used = r.Used
		c.Remaining = r.Remaining()
		c.Overage = max(0, r.Used-r.Limit)
		c.ResetSeconds = reply.ResetSeconds(r.Reset)
	}
	return report, checks, nil
}
