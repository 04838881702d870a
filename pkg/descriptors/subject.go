package descriptors

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/weir-limiter/weir/pkg/engine"
)

// A check's Subject and Name are lists of key=value parts, joined by commas.
// Stored counters are found by them, so this form never changes.

func appendPart(b []byte, key, value string) []byte {
	if len(b) > 0 {
		b = append(b, ',')
	}
	b = append(appendEscaped(b, key), '=')
	return appendEscaped(b, conceal(key, value))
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

func escape(text string) string { return string(appendEscaped(nil, text)) }

// conceal returns value, or its digest if key names a credential.
func conceal(key, value string) string {
	if value == "" || !isSecret(key) {
		return value
	}
	sum := sha256.Sum256([]byte(value))
	return "sha256:" + hex.EncodeToString(sum[:16])
}

// isSecret recognises api_key as gateways spell it (apiKey, X-API-Key), and
// the authorization header.
func isSecret(key string) bool {
	if n := len(key); n >= len("apikey") && strings.EqualFold(key[n-3:], "key") {
		stem := strings.TrimRight(key[:n-3], "_-")
		return len(stem) >= 3 && strings.EqualFold(stem[len(stem)-3:], "api")
	}
	return strings.EqualFold(key, "authorization")
}

// isIdentity reports whether key tells one client from another.
func isIdentity(key string) bool {
	return key == AttrUser || key == AttrIP || key == AttrRemoteAddress || isSecret(key)
}

// scopeOf returns who shares a counter that has a value of its own for key.
func scopeOf(key string) engine.Scope {
	switch {
	case key == AttrIP || key == AttrRemoteAddress:
		return engine.ScopeAddress
	case isIdentity(key):
		return engine.ScopeClient
	}
	return engine.ScopeGroup
}
