// Package envoyconfig writes the gateway's half of a policy: the Envoy config,
// or the resources of Istio, Contour or Envoy Gateway, that send what it reads.
package envoyconfig

import (
	"fmt"
	"net/http"
	"slices"
	"time"

	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"

	"github.com/weir-limiter/weir/internal/config/policy"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/reply"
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
	// ReportsStatus means that a rule counts by status, or has slots.
	ReportsStatus bool
	hasSlots      bool
	// ForgedHeaders are those that only Weir may send the upstream.
	ForgedHeaders []string
	// Status is zero for 429.
	Status int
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
		ExposedHeaders: reply.Names(domain),
	}
	b := binder{format: opts.Format}
	g.Attributes = b.bindAttributes(p.Inputs(), opts.AttributeSources)
	g.Meters = b.bindMeters(p.Inputs(), opts.MeterSources)
	g.Status = b.statusFor(domain)
	b.bindEnds(g, domain)
	if err := b.err(); err != nil {
		return "", nil, err
	}
	g.NeedsConstant = !slices.ContainsFunc(g.Attributes, Binding.isAlwaysSent)
	if err := g.settle(); err != nil {
		return "", nil, err
	}
	b.noteOptions(g)
	g.locateClaims()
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

// statusFor returns the status for the filter, or zero for its default. Envoy has
// one for all denials.
func (b *binder) statusFor(domain *rules.Domain) int {
	status := rules.DenialOf(domain).Status
	_, isKnown := typev3.StatusCode_name[int32(status)]
	switch {
	case status == http.StatusTooManyRequests:
	case b.format == Contour:
		b.notef("Contour answers every denial with 429, and not with the policy's %d", status)
		return 0
	case !isKnown:
		b.failf("Envoy does not know the status %d; expected a registered one in the policy's reply", status)
	}
	for _, rule := range domain.Rules {
		if own := rules.DenialBy(rule).Status; own != status {
			b.notef("Envoy has one status for all denials, so rule %s gives %d and not %d", rule.Name, status, own)
		}
	}
	if status == http.StatusTooManyRequests {
		return 0
	}
	return status
}

// bindEnds sets up the reports of statuses, and the headers for the upstream.
func (b *binder) bindEnds(g *gateway, domain *rules.Domain) {
	for _, rule := range domain.Rules {
		switch details := rules.DetailsOf(rule); {
		case !details.NeedsStatus():
		case b.format == Contour:
			b.notef("%v: Contour cannot report the end of a response, so rule %s limits nothing by count or concurrent",
				details.Place, rule.Name)
		default:
			g.ReportsStatus = true
			g.hasSlots = g.hasSlots || details.HasSlots
		}
	}
	switch at := slices.IndexFunc(g.Attributes, func(b Binding) bool { return b.Name == rules.AttrRequestID }); {
	case !g.hasSlots:
	case at < 0:
		g.Attributes = append(g.Attributes, Binding{Name: rules.AttrRequestID, Kind: fromEnvoy})
	case g.Attributes[at].Kind != fromMetadata:
		b.failf("a client that chose its request_id could free its own slots; leave that --attribute out")
	}
	if rules.TellsUpstream(domain) {
		g.ForgedHeaders = reply.UpstreamNames
		if b.format == Contour {
			b.failf("%v: Contour cannot remove a client's own Weir-Exceeded; turn upstream_headers off",
				rules.UpstreamPlaceOf(domain))
		}
	}
}

// MakesIDs reports whether Envoy is to make up each request's id.
func (g *gateway) MakesIDs() bool {
	return slices.ContainsFunc(g.Attributes, func(b Binding) bool { return b.Kind == fromEnvoy })
}

// UsesTokens reports whether any attribute is a token's claim.
func (g *gateway) UsesTokens() bool {
	return slices.ContainsFunc(g.Attributes, func(b Binding) bool { return b.Kind == fromClaim })
}

// locateClaims says where the format's jwt_authn filter leaves each claim. With
// several providers an attribute is sent from each, and the first that has it counts.
func (g *gateway) locateClaims() {
	payloads := map[Format][]string{Envoy: {"claims"}, Istio: {"payload"}, EnvoyGateway: g.JWTProviders}[g.Format]
	var located []Binding
	for _, b := range g.Attributes {
		if b.Kind != fromClaim {
			located = append(located, b)
			continue
		}
		for _, payload := range payloads {
			keys := append([]string{payload}, b.Keys...)
			located = append(located,
				Binding{Name: b.Name, Kind: fromClaim, Namespace: "envoy.filters.http.jwt_authn", Keys: keys})
		}
	}
	g.Attributes = located
}

// OriginalHeaders lists those that must be kept for the reports.
func (g *gateway) OriginalHeaders() (headers []string) {
	for _, b := range g.Attributes {
		if (len(g.Meters) > 0 || g.ReportsStatus) && b.isKept() && !slices.Contains(headers, b.Header) {
			headers = append(headers, b.Header)
		}
	}
	return headers
}

// Filters names the templates of the HTTP filters that go before the router.
func (g *gateway) Filters() (names []string) {
	if len(g.ForgedHeaders) > 0 {
		names = append(names, "forged")
	}
	if len(g.OriginalHeaders()) > 0 || g.MakesIDs() {
		names = append(names, "originals")
	}
	if slices.ContainsFunc(g.Meters, func(b Binding) bool { return b.Kind == fromHeader }) {
		names = append(names, "amounts")
	}
	if g.hasSlots {
		names = append(names, "hangups")
	}
	return append(names, "filter")
}
