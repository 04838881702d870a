package descriptors

import (
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// What a gateway sends.
type (
	// A Call is what a gateway says of one request: a Domain, its Descriptors, and
	// the Hits that it costs.
	Call = rules.Call
	// A Descriptor is an ordered list of Entries. A policy takes the entries of
	// all descriptors as one request; a descriptor file matches each by itself.
	Descriptor = rules.Descriptor
	// An Entry is one attribute: a Key and a Value, which may hold any bytes.
	Entry = rules.Entry
	// An Override is a limit that comes with the call: a Count and a Window.
	Override = rules.Override
)

// Bounds on a Call.
const (
	MaxDescriptors = rules.MaxDescriptors
	MaxEntries     = rules.MaxEntries // in one descriptor
	MaxValueBytes  = rules.MaxValueBytes
)

// ErrValueTooLong means that a key or value is over MaxValueBytes, or that a
// path with ".." is over 4 KiB. Clients choose values, so such a request must be
// refused rather than let through.
var ErrValueTooLong = rules.ErrValueTooLong

// The attributes that have a meaning of their own in a policy.
const (
	AttrIP     = rules.AttrIP
	AttrMethod = rules.AttrMethod
	AttrPath   = rules.AttrPath
	AttrHost   = rules.AttrHost
	AttrUser   = rules.AttrUser
	AttrAPIKey = rules.AttrAPIKey
	AttrTier   = rules.AttrTier
	// AttrRemoteAddress is Envoy's name for AttrIP.
	AttrRemoteAddress = rules.AttrRemoteAddress
)

// What files hold.
type (
	// A Domain is the Rules that answer calls under one Name.
	Domain = rules.Domain
	// A Rule is a rule of a policy, or a descriptor that has a rate_limit.
	Rule = rules.Rule
	// A HeaderStyle is a way of telling clients their limits.
	HeaderStyle = rules.HeaderStyle
	// A Problem is something wrong at one place in a file: a File, a Line and a Message.
	Problem = yamlfile.Problem
	// Problems is the error for files that do not load: all that is wrong with them.
	Problems = yamlfile.Problems
)

// The values of a file's headers list.
const (
	HeadersRateLimit  = rules.HeadersRateLimit
	HeadersXRateLimit = rules.HeadersXRateLimit
	HeadersIETF       = rules.HeadersIETF
)

// What a Config makes of a call.
type (
	// A Plan is the Checks that one call needs. Have a store decide them, and ask
	// the plan whether it Allows the request. Reusing one saves allocations.
	Plan = rules.Plan
	// A Match is the origin of one check.
	Match = rules.Match
	// An Explanation tells people how a call is matched. Its wording may change.
	Explanation = rules.Explanation
	// A RuleExplanation says why one rule does or does not apply.
	RuleExplanation = rules.RuleExplanation
	// An OverrideExplanation names an exception that a server has for the request's client.
	OverrideExplanation = rules.OverrideExplanation
)
