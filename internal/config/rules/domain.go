// Package rules holds what the two file formats have in common: the call that
// they take, the plan that they make of it, and the Format that each implements.
//
// Package descriptors publishes most of these types by alias, so their exported
// fields and methods are promises to users. What only Weir needs is a function.
package rules

import (
	"cmp"
	"encoding/json"

	"github.com/weir-limiter/weir/internal/config/denial"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A Format is a domain's rules, as one kind of file states them. It is immutable
// once loaded, and safe for concurrent use.
type Format interface {
	// Plan adds the checks that a valid call needs.
	Plan(call *Call, b Builder) error
	// Explain is Plan, and says why the plan is what it is.
	Explain(call *Call, b Builder) (Explanation, error)

	// StatNames returns Plan.StatName, and the name that has no value of the
	// request's. If flat, a dot within a key or value becomes an underscore.
	StatNames(call *Call, m Match, flat bool) (detailed, own string)

	// Tiers returns those that an override can give, in order.
	Tiers() []string

	// These serve the methods of the same names on Domain.
	IsPolicy() bool
	Attributes() []string
}

// A Domain is the rules that answer calls under one name.
type Domain struct {
	Name string
	// Headers lists the header styles of its replies.
	Headers []HeaderStyle
	// Rules are in file order.
	Rules []*Rule

	format Format
	denial *denial.Form
	// upstreamHeaders is where a policy turns them on, or nil.
	upstreamHeaders *yamlfile.Place
}

// TellsUpstream reports whether a domain has upstream_headers.
func TellsUpstream(d *Domain) bool { return d.upstreamHeaders != nil }

// UpstreamPlaceOf returns where it says so.
func UpstreamPlaceOf(d *Domain) yamlfile.Place { return *d.upstreamHeaders }

// SetTellsUpstream is for the format that loads d.
func SetTellsUpstream(d *Domain, at yamlfile.Place) { d.upstreamHeaders = &at }

// FormatOf returns nil until SetFormat has been called.
func FormatOf(d *Domain) Format { return d.format }

// SetFormat is for the format that loads d.
func SetFormat(d *Domain, f Format) { d.format = f }

// IsPolicy reports whether d came from a policy file, not a descriptor file.
func (d *Domain) IsPolicy() bool { return d.format != nil && d.format.IsPolicy() }

// Attributes returns the sorted names of the request attributes that can
// change a policy's answer. A gateway need send no others.
func (d *Domain) Attributes() []string {
	if d.format == nil {
		return nil
	}
	return d.format.Attributes()
}

// A HeaderStyle is a way of telling clients their limits.
type HeaderStyle string

// The values of a file's headers list.
const (
	HeadersRateLimit  HeaderStyle = "ratelimit"
	HeadersXRateLimit HeaderStyle = "x-ratelimit"
	HeadersIETF       HeaderStyle = "ietf"
	HeadersKong       HeaderStyle = "kong"
)

// A Rule is a rule of a policy, or a descriptor that has a rate_limit.
type Rule struct {
	// Name is unique in a policy. A descriptor's is its path: key_value.key.
	Name string
	// LimitName is what the RLS protocol calls the limit: a policy rule's name,
	// or the name in a descriptor's rate_limit.
	LimitName string
	// Limits lists the rule's limits by tier. The tier "" stands for all that
	// are not listed, and an empty list for unlimited.
	Limits map[string][]engine.Limit
	// Meter names the amount that the rule counts in place of requests.
	Meter string
	// Cost is what a policy rule makes a request spend, if HasCost.
	Cost    int64
	HasCost bool

	Shadow, Hidden, QuotaMode bool
	// Metadata is a descriptor's metadata, as a JSON object.
	Metadata json.RawMessage

	details Details
}

// DenialOf returns how a domain answers a denial that is no rule's.
func DenialOf(d *Domain) *denial.Form { return cmp.Or(d.denial, denial.Usual) }

// DenialBy returns how a rule's denials are answered.
func DenialBy(r *Rule) *denial.Form { return cmp.Or(r.details.Denial, denial.Usual) }

// SetDenialOf is for the format that loads d.
func SetDenialOf(d *Domain, form *denial.Form) { d.denial = form }

// AnonymousTier is that of a request that has no other.
const AnonymousTier = "anonymous"

// The attributes that have a meaning of their own in a policy.
const (
	AttrIP     = "ip"
	AttrMethod = "method"
	AttrPath   = "path"
	AttrHost   = "host"
	AttrUser   = "user"
	AttrAPIKey = "api_key"
	AttrTier   = "tier"
	// AttrRemoteAddress is Envoy's name for AttrIP.
	AttrRemoteAddress = "remote_address"

	// Kong has a source for these. AttrConsumer, unlike AttrUser, names its anonymous consumer too.
	AttrRoute    = "route"
	AttrService  = "service"
	AttrConsumer = "consumer"
	// QueryPrefix starts the name of a parameter of the path's query.
	QueryPrefix = "query."
	// AttrGroup is the one attribute that may have several values.
	AttrGroup = "group"

	// AttrClient, in a rule's "by", is the user, else the API key, else the address.
	AttrClient = "client"
	// AttrStatus makes a call the report of a response. AttrAdmitted says that Weir
	// passed its request, and AttrRequestID which that was.
	AttrStatus    = "weir.status"
	AttrAdmitted  = "weir.admitted"
	AttrRequestID = "request_id"
	// AttrMeter marks a descriptor that reports an amount, and names its meter.
	AttrMeter = "meter"
)
