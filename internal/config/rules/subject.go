package rules

import (
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A check's subject is whose counter it is, such as user=alice, and its name tells
// that subject's counters apart. Both are lists of key=value parts, joined by
// commas. Stored counters are found by them, so this form never changes.

// AppendPart adds one part to a list.
func AppendPart(b []byte, key, value string) []byte {
	if len(b) > 0 {
		b = append(b, ',')
	}
	b = append(appendEscaped(b, key), '=')
	return appendEscaped(b, secret.Conceal(key, value))
}

func appendEscaped(b []byte, text string) []byte {
	for i := range len(text) {
		if c := text[i]; c == ',' || c == '=' || c == '\\' {
			b = append(b, '\\')
		}
		b = append(b, text[i])
	}
	return b
}

// Escape returns text as it stands in a list.
func Escape(text string) string { return string(appendEscaped(nil, text)) }

// SplitParts undoes AppendPart, but for the digests.
func SplitParts(list string) (parts []Entry) {
	var key string
	var text []byte
	for i := 0; i < len(list); i++ {
		switch c := list[i]; {
		case c == '\\' && i+1 < len(list):
			i++
			text = append(text, list[i])
		case c == '=':
			key, text = string(text), nil
		case c == ',':
			parts = append(parts, Entry{key, string(text)})
			text = nil
		default:
			text = append(text, c)
		}
	}
	if list == "" {
		return nil
	}
	return append(parts, Entry{key, string(text)})
}

// LedgerOf returns the name under which a policy's rule keeps its reports. Its counters' names start with it.
func LedgerOf(domain, ruleID string) string { return Escape(domain) + "," + Escape(ruleID) }

// IsIdentity reports whether key tells one client from another.
func IsIdentity(key string) bool {
	return key == AttrUser || key == AttrIP || key == AttrRemoteAddress || secret.Is(key)
}

// ScopeOf returns who shares a counter that has a value of its own for key.
func ScopeOf(key string) engine.Scope {
	switch {
	case key == AttrIP || key == AttrRemoteAddress:
		return engine.ScopeAddress
	case IsIdentity(key):
		return engine.ScopeClient
	}
	return engine.ScopeGroup
}
