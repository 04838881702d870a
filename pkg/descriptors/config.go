// Package descriptors turns configuration files into immutable rules, and
// requests into the checks that an engine.Store decides.
//
// It reads two formats, told apart by their top-level key: Weir's policy files
// (rules) and envoyproxy/ratelimit's descriptor files (descriptors). Either
// may be wrapped in a Kubernetes ConfigMap.
package descriptors

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/weir-limiter/weir/pkg/engine"
)

// Options change how files are read. The zero value is the usual way.
type Options struct {
	// EveryFile makes Read take all the files of a directory, whatever their
	// extensions, and lets there be none, as envoyproxy/ratelimit does.
	EveryFile bool
	// MergeDomains lets several descriptor files share a domain.
	MergeDomains bool
	// QuotaMode sets quota_mode on every descriptor.
	QuotaMode bool
	// SpareDenied makes count_denied default to false in descriptor files, for
	// calls that meet more than one limit.
	SpareDenied bool
	// LocalFallback makes on_store_failure default to local in descriptor
	// files, for a gateway that cannot act on an error.
	LocalFallback bool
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

// A Domain is the rules that answer calls under one name.
type Domain struct {
	Name string
	// Headers lists the header styles of its replies.
	Headers []HeaderStyle
	// Rules are in file order.
	Rules []*Rule

	origin string // file:line
	policy *policy
	tree   *tree
}

// IsPolicy reports whether d came from a policy file, not a descriptor file.
func (d *Domain) IsPolicy() bool { return d.policy != nil }

// Attributes returns the sorted names of the request attributes that can
// change a policy's answer. A gateway need send no others.
func (d *Domain) Attributes() []string {
	if d.policy == nil {
		return nil
	}
	return slices.Sorted(maps.Keys(d.policy.attributes))
}

// A HeaderStyle is a way of telling clients their limits.
type HeaderStyle string

// The values of a file's headers list.
const (
	HeadersRateLimit  HeaderStyle = "ratelimit"
	HeadersXRateLimit HeaderStyle = "x-ratelimit"
	HeadersIETF       HeaderStyle = "ietf"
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
}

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

	attrClient = "client"
	attrMeter  = "meter"
)

const anonymousTier = "anonymous"
