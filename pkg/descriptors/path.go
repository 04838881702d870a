package descriptors

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
)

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
		c, escaped := text[i], needsEscape(text[i])
		if c == '%' && i+2 < len(text) {
			if code, err := strconv.ParseUint(text[i+1:i+3], 16, 8); err == nil {
				c, escaped = byte(code), !isUnreserved(byte(code))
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
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '-' || c == '.' || c == '_' || c == '~'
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

// A glob is the text around a pattern's stars, each of which matches any run
// of characters.
type glob []string

func newGlob(pattern string) glob { return strings.Split(pattern, "*") }

func (g glob) isLiteral() bool { return len(g) == 1 }

func (g glob) matches(text string) bool {
	if g.isLiteral() {
		return text == g[0]
	}
	text, ok := strings.CutPrefix(text, g[0])
	for _, middle := range g[1 : len(g)-1] {
		if !ok {
			return false
		}
		_, text, ok = strings.Cut(text, middle)
	}
	return ok && strings.HasSuffix(text, g[len(g)-1])
}

// A pathPattern matches the decoded segments of a path.
type pathPattern struct {
	segments []glob
	captures map[string]int // name to segment
	anyRest  bool
}

func parsePathPattern(text string) (*pathPattern, error) {
	switch {
	case text == "*" || text == "**":
		return &pathPattern{anyRest: true}, nil
	case !strings.HasPrefix(text, "/"):
		return nil, errors.New("a path that starts with /")
	case strings.ContainsAny(text, "?#"):
		return nil, errors.New("a path with no query or fragment, since requests lose theirs before matching")
	}
	p := &pathPattern{captures: map[string]int{}}
	for i, segment := range appendSegments(nil, normalisePath(text)) {
		name, isCapture := strings.CutPrefix(segment, "{")
		name, closed := strings.CutSuffix(name, "}")
		_, repeated := p.captures[name]
		switch {
		case p.anyRest || segment != "**" && strings.Contains(segment, "**"):
			return nil, errors.New("** only as the whole last segment")
		case segment == "**":
			p.anyRest = true
			continue
		case isCapture != closed || name == "" || strings.ContainsAny(name, "{}"):
			return nil, errors.New("{name} only as a whole segment")
		case isCapture && repeated:
			return nil, fmt.Errorf("{%s} only once", name)
		case isCapture:
			p.captures[name], segment = i, "*"
		}
		pieces := newGlob(segment)
		for i := range pieces {
			pieces[i] = unescape(pieces[i]) // So %2A is a star that is no wildcard.
		}
		p.segments = append(p.segments, pieces)
	}
	return p, nil
}

func (p *pathPattern) matches(segments []string) bool {
	if p.anyRest && len(segments) > len(p.segments) {
		segments = segments[:len(p.segments)]
	}
	return slices.EqualFunc(p.segments, segments, glob.matches)
}

// unescape decodes normalised text, in which every escape is well formed.
func unescape(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	text, _ = url.PathUnescape(text)
	return text
}
