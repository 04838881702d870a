package policy

import (
	"slices"

	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/rules"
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

func (pl *planner) counterFor(m *metRule) counter {
	var buffer [128]byte
	others := buffer[:0]
	var own counter
	for _, part := range m.by {
		key, value := pl.valueOf(m, part)
		if value == "" {
			if !pl.countsByAddress(m) {
				continue
			}
			key = rules.AttrIP
			value = pl.CountedIP(m.prefixes)
			if value == "" {
				return counter{scope: engine.ScopeEveryone}
			}
		}
		if own.subject == "" && rules.IsIdentity(key) {
			own = counter{subject: pl.subjectOf(key, value), scope: rules.ScopeOf(key)}
		} else {
			others = rules.AppendPart(others, key, value)
		}
	}
	switch {
	case len(others) == 0 && own.subject == "":
		return counter{scope: engine.ScopeEveryone}
	case own.subject == "" && len(m.by) == 1 && m.by[0].name == rules.AttrConsumer:
		return counter{subject: string(others), scope: engine.ScopeClient}
	case own.subject == "":
		return counter{subject: string(others), scope: engine.ScopeGroup}
	case len(others) > 0:
		own.qualifier = "," + string(others)
	}
	return own
}

// valueOf returns the attribute that stands for a part. Its value may be absent.
func (pl *planner) valueOf(m *metRule, part byPart) (key, value string) {
	if segment, captured := pl.captured(m, part); captured {
		return part.name, segment
	}
	switch {
	case part.name == rules.AttrClient && pl.User != "":
		return rules.AttrUser, pl.User
	case part.name == rules.AttrClient && pl.APIKey != "":
		return rules.AttrAPIKey, pl.APIKey
	case part.name == rules.AttrClient, part.name == rules.AttrIP:
		return rules.AttrIP, pl.CountedIP(m.prefixes)
	case part.name == rules.AttrGroup:
		return rules.AttrGroup, m.match.On(rules.AttrGroup).FirstGroup(&pl.Request)
	case part.name == rules.AttrPath:
		return rules.AttrPath, pl.DecodedPath()
	}
	return part.name, pl.Get(part.name)
}

func (pl *planner) captured(m *metRule, part byPart) (segment string, ok bool) {
	if !part.mayCapture {
		return "", false
	}
	return m.path.Capture(part.name, &pl.Request)
}

// countsByAddress reports whether the address stands in for the parts that a
// request lacks. It does if nothing else names the caller, and if it is among the
// parts anyway. Otherwise a caller could get a counter for each of its addresses.
func (pl *planner) countsByAddress(m *metRule) bool {
	listsCaller, hasCaller := false, false
	for _, part := range m.by {
		key, value := pl.valueOf(m, part)
		if _, captured := pl.captured(m, part); key == rules.AttrIP && value != "" && !captured {
			return true
		}
		if rules.IsIdentity(key) {
			listsCaller = true
			hasCaller = hasCaller || value != ""
		}
	}
	if listsCaller {
		return !hasCaller
	}
	// The caller is then the first part that is the site's own, such as a tenant.
	for _, part := range m.by {
		if _, captured := pl.captured(m, part); captured || !slices.Contains(match.WellKnown, part.name) {
			_, value := pl.valueOf(m, part)
			return value == ""
		}
	}
	return true
}

func (pl *planner) subjectOf(key, value string) string {
	if caller := (rules.Entry{Key: key, Value: value}); caller != pl.caller {
		pl.caller = caller
		pl.callerSubject = string(rules.AppendPart(make([]byte, 0, 128), key, value))
	}
	return pl.callerSubject
}
