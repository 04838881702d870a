package descriptors

import (
	"slices"

	"github.com/weir-limiter/weir/pkg/engine"
)

// A byPart is one name in a rule's "by".
type byPart struct {
	name string
	// mayCapture means that the segment {name} stands for it, in a path that has one.
	mayCapture bool
}

// A counter is whose allowance a request uses under one rule. The caller alone
// is the subject, which keeps that caller's limits on one shard; the other parts
// of "by" qualify the counter's name.
type counter struct {
	subject, qualifier string
	scope              engine.Scope
}

func (m *matchedRule) counterFor(r *request) counter {
	var buffer [128]byte
	others := buffer[:0]
	var own counter
	for _, part := range m.by {
		key, value := m.valueOf(r, part)
		if value == "" {
			if !m.countsByAddress(r) {
				continue
			}
			if key, value = AttrIP, r.countedIP(m.ipv6Prefix); value == "" {
				return counter{scope: engine.ScopeEveryone}
			}
		}
		if own.subject == "" && isIdentity(key) {
			own = counter{subject: r.subjectOf(key, value), scope: scopeOf(key)}
		} else {
			others = appendPart(others, key, value)
		}
	}
	switch {
	case len(others) == 0 && own.subject == "":
		return counter{scope: engine.ScopeEveryone}
	case own.subject == "":
		return counter{subject: string(others), scope: engine.ScopeGroup}
	case len(others) > 0:
		own.qualifier = "," + string(others)
	}
	return own
}

// valueOf returns the attribute that stands for a part. Its value may be absent.
func (m *matchedRule) valueOf(r *request, part byPart) (key, value string) {
	if segment, captured := m.captured(r, part); captured {
		return part.name, segment
	}
	switch {
	case part.name == attrClient && r.user != "":
		return AttrUser, r.user
	case part.name == attrClient && r.apiKey != "":
		return AttrAPIKey, r.apiKey
	case part.name == attrClient, part.name == AttrIP:
		return AttrIP, r.countedIP(m.ipv6Prefix)
	case part.name == AttrPath:
		return AttrPath, unescape(r.path)
	}
	return part.name, r.get(part.name)
}

func (m *matchedRule) captured(r *request, part byPart) (segment string, ok bool) {
	if !part.mayCapture || m.path == nil {
		return "", false
	}
	i, ok := m.path.captures[part.name]
	if !ok {
		return "", false
	}
	return r.segments[i], true
}

// countsByAddress reports whether the address stands in for the parts that a
// request lacks. It does if nothing else names the caller, and if it is among the
// parts anyway. Otherwise a caller could get a counter for each of its addresses.
func (m *matchedRule) countsByAddress(r *request) bool {
	listsCaller, hasCaller := false, false
	for _, part := range m.by {
		key, value := m.valueOf(r, part)
		if _, captured := m.captured(r, part); key == AttrIP && value != "" && !captured {
			return true
		}
		if isIdentity(key) {
			listsCaller = true
			hasCaller = hasCaller || value != ""
		}
	}
	if listsCaller {
		return !hasCaller
	}
	// The caller is then the first part that is the site's own, such as a tenant.
	for _, part := range m.by {
		if _, captured := m.captured(r, part); captured || !slices.Contains(wellKnownAttributes, part.name) {
			_, value := m.valueOf(r, part)
			return value == ""
		}
	}
	return true
}

// subjectOf remembers its last answer, since most rules count the same caller.
func (r *request) subjectOf(key, value string) string {
	if caller := (Entry{key, value}); caller != r.caller {
		r.caller = caller
		r.callerSubject = string(appendPart(make([]byte, 0, 128), key, value))
	}
	return r.callerSubject
}
