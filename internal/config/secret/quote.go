package secret

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/weir-limiter/weir/internal/base/display"
)

// A file can hold API keys, and a mistake can put one anywhere. Problems are
// logged, so they quote only what reads as words and numbers.

const hidden = "…"

var (
	token       = regexp.MustCompile(`[\w+=-]+`)
	plainToken  = regexp.MustCompile(`^(.{1,5}|[\d_]{1,20}[a-z]{0,12}|(([A-Z]?[a-z]+|[A-Z]+)([_+-]|$))+)$`)
	secretMarks = regexp.MustCompile(`(?i)(^|[_-])(sk|pk|live|test|key)[_-]|[_-]key$|secret|passw`)
)

const (
	maxPlainToken  = 24
	maxQuotedBytes = 1024
)

// Quote returns text in quotes, with anything that may be a secret left out.
func Quote(text string) string {
	text = text[:min(len(text), maxQuotedBytes)]
	for _, at := range token.FindAllStringIndex(text, -1) {
		word := text[at[0]:at[1]]
		if at[1] < len(text) && (Is(word) || strings.EqualFold(word, "bearer")) {
			text = text[:at[1]] + " " + hidden
			break
		}
	}
	text = token.ReplaceAllStringFunc(display.Clip(text), func(word string) string {
		plain := len(word) <= maxPlainToken && plainToken.MatchString(word) && !secretMarks.MatchString(word)
		if plain || Is(word) {
			return word
		}
		return hidden
	})
	return strconv.Quote(text)
}

// QuoteValue is Quote for the value of an attribute.
func QuoteValue(attribute, text string) string {
	if Is(attribute) {
		return strconv.Quote(hidden)
	}
	return Quote(text)
}
