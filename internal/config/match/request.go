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

	candidates []int // an Index's scratch space
}

// Needs says which of the attributes that take work to normalise are read at all.
type Needs struct{ Host, Path bool }

// Read replaces the contents of r, whose buffers it reuses. The first value of a key wins.
func (r *Request) Read(call *rules.Call, needs Needs) {
	*r = Request{call: call, segments: r.segments[:0], candidates: r.candidates[:0]}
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
		r.target = r.Path
		r.SetPath(normalisePath(r.target))
	}
	if r.IP != "" {
		r.addr = parseAddr(r.IP)
	}
}

// SetPath takes one of the path's readings.
func (r *Request) SetPath(path string) {
	r.Path = path
	r.segments = appendSegments(r.segments[:0], path)
	if strings.Contains(path, "%") {
		for i, segment := range r.segments {
			r.segments[i] = unescape(segment)
		}
	}
}

// DecodedPath returns Path with no escapes.
func (r *Request) DecodedPath() string { return unescape(r.Path) }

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

// CountedIP returns the address as it is counted: an IPv6 one by its prefix.
func (r *Request) CountedIP(ipv6Prefix int) string {
	switch {
	case r.addr.Is6():
		return netip.PrefixFrom(r.addr, ipv6Prefix).Masked().String()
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
