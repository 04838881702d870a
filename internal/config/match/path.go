package match

import (
	"net/url"
	"path"
	"regexp"
	"strconv"
	"strings"
)

// A PathStyle is what an upstream overlooks in a path.
type PathStyle struct{ IgnoreCase, IgnoreParameters bool }

// decode returns normalised text as it is compared.
func (s PathStyle) decode(text string) string {
	if s.IgnoreCase {
		return fold(unescape(text))
	}
	return unescape(text)
}

var pathParameters = regexp.MustCompile(`;[^/#]*`)

// strip is done before anything else, as in Tomcat, where /a/..;x/b is /b.
func (s PathStyle) strip(target string) string {
	if !s.IgnoreParameters || !strings.Contains(target, ";") {
		return target
	}
	path, _, _ := strings.Cut(target, "?")
	return pathParameters.ReplaceAllLiteralString(path, "") + target[len(path):]
}

// normalisePath returns the one spelling that all spellings of a request
// target share: no query, fragment, dot segments, or repeated or trailing
// slashes, and percent-escapes in the form that RFC 3986 calls normal.
func normalisePath(target string) string { return resolve(normaliseEscapes(pathOf(target))) }

// pathOf returns the path of a request target, as it was written.
func pathOf(target string) string {
	if end := strings.IndexAny(target, "?#"); end >= 0 {
		target = target[:end]
	}
	if strings.HasPrefix(target, "/") {
		return target
	}
	if scheme, rest, absolute := strings.Cut(target, "://"); absolute && !strings.Contains(scheme, "/") {
		_, target, _ = strings.Cut(rest, "/")
	}
	return "/" + target
}

// resolve removes dot segments, and repeated and trailing slashes.
func resolve(text string) string { return path.Clean(text) }

// normaliseEscapes decodes unreserved characters, and encodes bytes that no
// URL may hold bare, in upper case.
func normaliseEscapes(text string) string {
	first := strings.IndexFunc(text, func(r rune) bool { return r > '~' || needsEscape(byte(r)) })
	if first < 0 {
		return text
	}
	const digits = "0123456789ABCDEF"
	b := append(make([]byte, 0, len(text)+8), text[:first]...)
	for i := first; i < len(text); i++ {
		c := text[i]
		escaped := needsEscape(text[i])
		if c == '%' && i+2 < len(text) {
			if code, err := strconv.ParseUint(text[i+1:i+3], 16, 8); err == nil {
				c = byte(code)
				escaped = !isUnreserved(byte(code))
				i += 2
			}
		}
		if escaped {
			b = append(b, '%', digits[c>>4], digits[c&15])
		} else {
			b = append(b, c)
		}
	}
	return string(b)
}

func needsEscape(c byte) bool { return c <= ' ' || c > '~' || c == '%' }

func isUnreserved(c byte) bool {
	isLetter := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z'
	return isLetter || '0' <= c && c <= '9' || strings.IndexByte("-._~", c) >= 0
}

// appendSegments appends the segments of a normalised path. The root has none.
func appendSegments(segments []string, path string) []string {
	for rest := path[1:]; rest != ""; {
		var segment string
		segment, rest, _ = strings.Cut(rest, "/")
		segments = append(segments, segment)
	}
	return segments
}

// unescape decodes normalised text, in which every escape is well formed.
func unescape(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	text, _ = url.PathUnescape(text)
	return text
}
