package match

import "strings"

// A Glob is the text around a pattern's stars, each of which matches any run
// of characters.
type Glob []string

// NewGlob takes any text.
func NewGlob(pattern string) Glob { return strings.Split(pattern, "*") }

// IsLiteral reports whether the pattern has no star.
func (g Glob) IsLiteral() bool { return len(g) == 1 }

// Matches reports whether the pattern covers all of text.
func (g Glob) Matches(text string) bool {
	if g.IsLiteral() {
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
