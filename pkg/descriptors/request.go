package descriptors

import (
	"net/netip"
	"strings"
)

// A request is a call as a policy sees it: one set of attributes.
type request struct {
	call *Call

	ip, method, path, host, user, apiKey, tier string

	// target and givenTier are the path and the tier as the gateway sent them.
	target, givenTier string

	addr     netip.Addr // invalid unless ip is an address
	segments []string   // of path, decoded
	// cost is what it spends; counted is false if the call only reports to meters.
	cost    int64
	counted bool

	caller        Entry // the last one asked of subjectOf
	callerSubject string
	candidates    []int
}

func (r *request) read(call *Call, p *policy) {
	*r = request{call: call, segments: r.segments[:0], candidates: r.candidates[:0], cost: int64(max(call.Hits, 1))}
	costGiven := false
	for i := range call.Descriptors {
		d, isMeter := &call.Descriptors[i], false
		for _, e := range d.Entries {
			if field := r.field(e.Key); field != nil && *field == "" {
				*field = e.Value
			}
			if e.Key == attrMeter && e.Value != "" {
				// With neither a known name nor an amount, it must not excuse a request.
				isMeter = isMeter || p.meters[e.Value] || d.HasHits || call.Hits > 0
			}
		}
		if !isMeter && !costGiven && (d.HasHits || d.Refund) {
			r.cost, costGiven = d.cost(max(call.Hits, 1)), true
		}
		r.counted = r.counted || !isMeter
	}

	r.method = strings.ToUpper(r.method)
	if p.usesHost {
		r.host = normaliseHost(r.host)
	}
	if p.usesPath && r.path != "" {
		r.target = r.path
		r.setPath(normalisePath(r.target))
	}
	r.givenTier = r.tier
	if r.ip != "" {
		r.addr = parseAddr(r.ip)
	}
}

// setPath takes a normalised path.
func (r *request) setPath(path string) {
	r.path = path
	r.segments = appendSegments(r.segments[:0], path)
	if strings.Contains(path, "%") {
		for i, segment := range r.segments {
			r.segments[i] = unescape(segment)
		}
	}
}

// field returns where a well-known attribute is kept, or nil.
func (r *request) field(name string) *string {
	switch name {
	case AttrIP, AttrRemoteAddress:
		return &r.ip
	case AttrMethod:
		return &r.method
	case AttrPath:
		return &r.path
	case AttrHost:
		return &r.host
	case AttrUser:
		return &r.user
	case AttrAPIKey:
		return &r.apiKey
	case AttrTier:
		return &r.tier
	}
	return nil
}

// get returns an attribute's first value, or "" if it is absent.
func (r *request) get(name string) string {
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

// metered returns the amount that the call reports to a meter.
func (r *request) metered(meter string) (amount int64, reported bool) {
	for i := range r.call.Descriptors {
		d := &r.call.Descriptors[i]
		for _, e := range d.Entries {
			if e.Key == attrMeter && e.Value == meter {
				amount, reported = clampCost(amount+d.cost(r.call.Hits)), true
				break
			}
		}
	}
	return amount, reported
}

// countedIP returns the address as it is counted: an IPv6 one by its prefix.
func (r *request) countedIP(ipv6Prefix int) string {
	switch {
	case r.addr.Is6():
		return netip.PrefixFrom(r.addr, ipv6Prefix).Masked().String()
	case r.addr.Is4() && strings.Contains(r.ip, ":"):
		return r.addr.String()
	}
	return r.ip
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
