// Package secret keeps credentials out of logs, messages and stored keys.
package secret

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"
)

// Is recognises api_key as gateways spell it (apiKey, X-API-Key), and the
// authorization header.
func Is(key string) bool {
	if n := len(key); n >= len("apikey") && strings.EqualFold(key[n-3:], "key") {
		stem := strings.TrimRight(key[:n-3], "_-")
		return len(stem) >= 3 && strings.EqualFold(stem[len(stem)-3:], "api")
	}
	return strings.EqualFold(key, "authorization")
}

// Conceal returns value, or its digest if key names a credential. Stored counters
// are found by that digest, so its form never changes.
func Conceal(key, value string) string {
	if value == "" || !Is(key) {
		return value
	}
	return string(AppendConcealed(make([]byte, 0, digestLength), key, value))
}

const (
	digestPrefix = "sha256:"
	digestBytes  = 16
	digestLength = len(digestPrefix) + 2*digestBytes
)

// AppendConcealed appends what Conceal returns.
func AppendConcealed(b []byte, key, value string) []byte {
	if value == "" || !Is(key) {
		return append(b, value...)
	}
	sum := sha256.Sum256([]byte(value))
	return hex.AppendEncode(append(b, digestPrefix...), sum[:digestBytes])
}

// IsDigest reports whether text is as Conceal makes a credential.
func IsDigest(text string) bool {
	digits, hasPrefix := strings.CutPrefix(text, digestPrefix)
	return hasPrefix && len(text) == digestLength && strings.Trim(digits, "0123456789abcdef") == ""
}
