// Package envoyconfig writes the gateway's half of a policy: the Envoy config,
// or the resources of Istio, Contour or Envoy Gateway, that send what it reads.
package envoyconfig

import (
	"fmt"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/config/policy"
	"github.com/weir-limiter/weir/internal/config/rules"
)

const (
	// usualTimeout suits a Redis on the same network, and leaves time to fall back.
	usualTimeout = 100 * time.Millisecond
	// holdMargin is what the limiter keeps of a deadline when it holds a request.
	holdMargin = 100 * time.Millisecond
)

// A gateway is what the templates are filled in from.
type gateway struct {
	Options
	Domain string
	// Attributes are sent with each request, and with each meter's report.
	Attributes, Meters []Binding
	// NeedsConstant reports that a request may have no attribute, in which case
	// Envoy would make no call.
	NeedsConstant bool
	Timeout       time.Duration
	// ExposedHeaders are those that a script on another origin must be let read.
	ExposedHeaders []string

	Weir             []address
	Listen, Upstream address
	KeySet           keySet
}

// Generate returns YAML for a domain, and notes on what its user should know.
func Generate(domain *rules.Domain, opts Options) (text string, notes []string, err error) {
	p, isPolicy := rules.FormatOf(domain).(*policy.Policy)
	if !isPolicy {
		return "", nil, fmt.Errorf("domain %q is a descriptor file, which does not say what its keys stand for; "+
			"expected a policy", domain.Name)
	}
	g := &gateway{
		Options:        opts,
		Domain:         domain.Name,
		Timeout:        timeoutFor(domain),
		ExposedHeaders: exposedHeaders(domain),
	}
	b := binder{format: opts.Format}
	g.Attributes = b.bindAttributes(p.Inputs(), opts.AttributeSources)
	g.Meters = b.bindMeters(p.Inputs(), opts.MeterSources)
	if err := b.err(); err != nil {
		return "", nil, err
	}
	g.NeedsConstant = !slices.ContainsFunc(g.Attributes, Binding.isAlwaysSent)
	if err := g.settle(); err != nil {
		return "", nil, err
	}
	text, err = g.render()
	return text, b.notes, err
}

// timeoutFor leaves time for the longest that a leaky bucket may hold a request.
func timeoutFor(domain *rules.Domain) time.Duration {
	var longest time.Duration
	for _, rule := range domain.Rules {
		for _, limits := range rule.Limits {
			for _, limit := range limits {
				longest = max(longest, limit.MaxDelay)
			}
		}
	}
	if longest == 0 {
		return usualTimeout
	}
	return usualTimeout + holdMargin + longest.Round(time.Millisecond)
}

var headersByStyle = map[rules.HeaderStyle][]string{
	rules.HeadersRateLimit:  {"RateLimit-Limit", "RateLimit-Remaining", "RateLimit-Reset"},
	rules.HeadersXRateLimit: {"X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset"},
	rules.HeadersIETF:       {"RateLimit", "RateLimit-Policy"},
}

func exposedHeaders(domain *rules.Domain) []string {
	headers := []string{"Retry-After"}
	for _, style := range domain.Headers {
		headers = append(headers, headersByStyle[style]...)
	}
	return append(headers, "X-Quota-Warning")
}

// UsesTokens reports whether any attribute is a token's claim.
func (g *gateway) UsesTokens() bool {
	return slices.ContainsFunc(g.Attributes, func(b Binding) bool { return b.Kind == fromClaim })
}

// Filters names the templates of the HTTP filters that go before the router.
func (g *gateway) Filters() []string {
	if slices.ContainsFunc(g.Meters, func(b Binding) bool { return b.Kind == fromHeader }) {
		return []string{"amounts", "filter"}
	}
	return []string{"filter"}
}
