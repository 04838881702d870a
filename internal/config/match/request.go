package match

import (
	"net/netip"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// A Request is a call as a policy sees it: one set of attributes. An empty value
// is an absent one.
type Request struct {
	// Path is normalised, and is one reading of the path that was sent.
	IP, Method, Path, Host, User, APIKey, Tier string

	call     *rules.Call
	target   string     // the path as it was sent
	addr     netip.Addr // invalid unless IP is an address
	segments []string   // of Path, decoded
	style    PathStyle
	query    Query

	// These spare regexes from doing the same work again, and count the rest.
	regexPath string
	folds     []foldedValue
	longSteps int

	candidates []int // an Index's scratch space
}

type foldedValue struct{ value, folded string }

// Needs says which of the attributes that take work to normalise are read at all, and how.
type Needs struct {
	Host, Path bool
	PathStyle
}

// Read replaces the contents of r, whose buffers it reuses. The first value of a key wins.
func (r *Request) Read(call *rules.Call, needs Needs) {
	*r = Request{
		call: call, style: needs.PathStyle,
		segments: r.segments[:0], candidates: r.candidates[:0], folds: r.folds[:0],
	}
	for i := range call.Descriptors {
		for _, e := range call.Descriptors[i].Entries {
			if field := r.field(e.Key); field != nil && *field == "" {
				*field = e.Value
			}
		}
	}
	r.Method = strings.ToUpper(r.Method)
	if needs.Host {
		r.Host = normaliseHost(r.Host)
	}
	if needs.Path && r.Path != "" {
		r.target = r.style.strip(r.Path)
		r.SetPath(normalisePath(r.target))
	}
	if r.IP != "" {
		r.addr = parseAddr(r.IP)
	}
}

// SetPath takes one of the path's readings.
func (r *Request) SetPath(path string) {
	r.Path = path
	r.regexPath = ""
	r.segments = appendSegments(r.segments[:0], path)
	if r.style.IgnoreCase || strings.Contains(path, "%") {
		for i, segment := range r.segments {
			r.segments[i] = r.style.decode(segment)
		}
	}
}

// DecodedPath returns Path with no escapes.
func (r *Request) DecodedPath() string { return r.style.decode(r.Path) }

// pathForRegex is DecodedPath, but for a slash within a segment, which is %2F.
func (r *Request) pathForRegex() string {
	if r.regexPath == "" {
		parts := strings.Split(r.Path, "%2F")
		for i := range parts {
			parts[i] = r.style.decode(parts[i])
		}
		r.regexPath = strings.Join(parts, "%2F")
	}
	return r.regexPath
}

func (r *Request) folded(value string) string {
	const maxFolds = 8
	for _, f := range r.folds {
		if f.value == value {
			return f.folded
		}
	}
	if len(r.folds) == maxFolds {
		r.folds = r.folds[:0]
	}
	r.folds = append(r.folds, foldedValue{value, fold(value)})
	return r.folds[len(r.folds)-1].folded
}

// Err reports that matching was cut short, so that the request must be refused.
func (r *Request) Err() error {
	if r.longSteps > maxLongSteps {
		return errLongForRegex
	}
	return nil
}

// WellKnown lists the names that have a meaning of their own in a policy.
var WellKnown = []string{
	rules.AttrIP, rules.AttrMethod, rules.AttrPath, rules.AttrHost,
	rules.AttrUser, rules.AttrAPIKey, rules.AttrTier, rules.AttrClient,
}

// field returns where a well-known attribute is kept, or nil.
func (r *Request) field(name string) *string {
	switch name {
	case rules.AttrIP, rules.AttrRemoteAddress:
		return &r.IP
	case rules.AttrMethod:
		return &r.Method
	case rules.AttrPath:
		return &r.Path
	case rules.AttrHost:
		return &r.Host
	case rules.AttrUser:
		return &r.User
	case rules.AttrAPIKey:
		return &r.APIKey
	case rules.AttrTier:
		return &r.Tier
	}
	return nil
}

// Get returns an attribute's first value, or "" if it is absent.
func (r *Request) Get(name string) string {
	if field := r.field(name); field != nil {
		return *field
	}
	for _, e := range r.query {
		if e.Key == name {
			return e.Value
		}
	}
	return r.sent(name)
}

// sent is Get for what the gateway itself sent.
func (r *Request) sent(name string) string {
	for i := range r.call.Descriptors {
		for _, e := range r.call.Descriptors[i].Entries {
			if e.Key == name && e.Value != "" {
				return e.Value
			}
		}
	}
	return ""
}

// groups yields each value of the attribute group.
func (r *Request) groups(yield func(string) bool) {
	for i := range r.call.Descriptors {
		for _, e := range r.call.Descriptors[i].Entries {
			if e.Key == rules.AttrGroup && e.Value != "" && !yield(e.Value) {
				return
			}
		}
	}
}

// Prefixes are how many bits of an address are counted.
type Prefixes struct{ IPv4, IPv6 int }

// CountedIP returns the address as it is counted.
func (r *Request) CountedIP(bits Prefixes) string {
	switch {
	case r.addr.Is6():
		return netip.PrefixFrom(r.addr, bits.IPv6).Masked().String()
	case r.addr.Is4() && bits.IPv4 < r.addr.BitLen():
		return netip.PrefixFrom(r.addr, bits.IPv4).Masked().String()
	case r.addr.Is4() && strings.Contains(r.IP, ":"):
		return r.addr.String()
	}
	return r.IP
}

// parseAddr reads an address that may have a port, brackets or a zone.
func parseAddr(text string) netip.Addr {
	addr, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"))
	if err != nil {
		withPort, _ := netip.ParseAddrPort(text)
		addr = withPort.Addr()
	}
	return addr.Unmap().WithZone("")
}

// normaliseHost drops case, the port and a final dot.
func normaliseHost(host string) string {
	if end := strings.IndexByte(host, ']'); end >= 0 {
		host = host[:end+1]
	} else if strings.Count(host, ":") == 1 {
		host, _, _ = strings.Cut(host, ":")
	}
	return strings.ToLower(strings.TrimSuffix(host, "."))
}
