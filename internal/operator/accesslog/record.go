package accesslog

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A Request is one line of a log.
type Request struct {
	Time time.Time
	// Attributes are those that the line gives. They share its memory.
	Attributes []descriptors.Entry
	// Status is the response's, or "" if the line has none.
	Status string
	// LacksHops reports that the line does not show the address behind the trusted proxies.
	LacksHops bool
}

// Get returns an attribute's first value, or "".
func (r *Request) Get(name string) string {
	for _, e := range r.Attributes {
		if e.Key == name {
			return e.Value
		}
	}
	return ""
}

// A record is a request that is being read.
type record struct {
	Request
	// peer is the address that the log gives, and forwardedFor the header of that name.
	peer, forwardedFor string
}

func (r *record) add(key, value string) {
	if value != "" && value != "-" {
		r.Attributes = append(r.Attributes, descriptors.Entry{Key: key, Value: value})
	}
}

// setStatus takes the first word of text, if that is a status and the first to be found.
func (r *record) setStatus(text string) {
	word, _, _ := strings.Cut(text, " ")
	if r.Status == "" && word != "" && len(word) <= 3 && strings.Trim(word, "0123456789") == "" {
		r.Status = word
	}
}

// addRequestLine reads `GET /path HTTP/1.1`.
func (r *record) addRequestLine(line string) bool {
	method, target, found := strings.Cut(line, " ")
	if end := strings.LastIndex(target, " HTTP/"); end >= 0 {
		target = target[:end]
	}
	notInMethod := func(c rune) bool { return (c < 'A' || c > 'Z') && c != '-' }
	if !found || method == "" || strings.ContainsFunc(method, notInMethod) {
		return false
	}
	r.add(descriptors.AttrMethod, method)
	r.addTarget(target)
	return true
}

// addTarget reads a path, or a whole URL.
func (r *record) addTarget(target string) {
	if !strings.HasPrefix(target, "/") {
		if _, rest, isURL := strings.Cut(target, "://"); isURL {
			host, path, _ := strings.Cut(rest, "/")
			r.add(descriptors.AttrHost, host)
			target = "/" + path
		}
	}
	r.add(descriptors.AttrPath, target)
}

// setPeer keeps the first address that it is given.
func (r *record) setPeer(text string) {
	if r.peer == "" {
		r.peer = addressIn(text)
	}
}

// addClient finds the address that Envoy would, given the number of proxies in
// front of it. A client can write any that come earlier in X-Forwarded-For.
func (r *record) addClient(trustedHops int) {
	if trustedHops == 0 && r.peer != "" || r.forwardedFor == "" {
		r.LacksHops = trustedHops > 0
		r.add(descriptors.AttrIP, r.peer)
		return
	}
	hops := strings.Split(r.forwardedFor, ",")
	for i, hop := range hops {
		hops[i] = addressIn(strings.TrimSpace(hop))
	}
	// Envoy logs the header after adding its peer, and nginx before.
	if r.peer != "" && !slices.Contains(hops, r.peer) {
		hops = append(hops, r.peer)
	}
	client := hops[len(hops)-1]
	if trusted := len(hops) - 1 - trustedHops; trusted >= 0 && hops[trusted] != "" {
		client = hops[trusted]
	} else {
		r.LacksHops = trustedHops > 0
	}
	r.add(descriptors.AttrIP, client)
}

// addressIn returns an address without its port, or "" if text is no address.
func addressIn(text string) string {
	if inner, bracketed := strings.CutPrefix(text, "["); bracketed {
		text, _, _ = strings.Cut(inner, "]")
	} else if strings.Count(text, ":") == 1 {
		text, _, _ = strings.Cut(text, ":")
	}
	if len(text) < len("::1") {
		return "" // This is common, and spares making an error.
	}
	if _, err := netip.ParseAddr(text); err != nil {
		return ""
	}
	return text
}

// withoutPort is for a format that always gives a port, and no brackets for IPv6.
func withoutPort(text string) string { return text[:max(0, strings.LastIndexByte(text, ':'))] }
