package yamlfile

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/weir-limiter/weir/internal/config/secret"
)

// ExpectedOneOf words the choices for a bad word, leading with the one it resembles.
func ExpectedOneOf(word string, choices []string) string {
	const maxListed = 20
	if near := Resembled(word, choices); near != "" {
		return fmt.Sprintf("did you mean %q?", near)
	}
	switch {
	case len(choices) == 0:
		return "there are none"
	case len(choices) > maxListed:
		return "expected one of " + strings.Join(choices[:maxListed], ", ") + ", …"
	}
	return "expected one of " + strings.Join(choices, ", ")
}

// Resembled returns the choice that word is a slip for, or "".
func Resembled(word string, choices []string) string {
	if near, distance := Nearest(word, choices); distance <= min(2, len(near)/2) {
		return near
	}
	return ""
}

// Nearest returns the choice that fewest edits turn word into, if that is one or two.
func Nearest(word string, choices []string) (near string, distance int) {
	const far = 3
	word = strings.ToLower(word)
	distance = far
	for _, choice := range choices {
		if d := editDistance(word, strings.ToLower(choice), distance); d < distance {
			near = choice
			distance = d
		}
	}
	return near, distance
}

// editDistance counts the insertions, deletions, changes and swaps that turn a
// into b, up to limit.
func editDistance(a, b string, limit int) int {
	for a != "" && b != "" && a[0] == b[0] {
		a = a[1:]
		b = b[1:]
	}
	if a == "" || b == "" || limit == 0 {
		return min(len(a)+len(b), limit)
	}
	rest := min(
		editDistance(a[1:], b, limit-1),
		editDistance(a, b[1:], limit-1),
		editDistance(a[1:], b[1:], limit-1),
	)
	if len(a) > 1 && len(b) > 1 && a[0] == b[1] && a[1] == b[0] {
		rest = min(rest, editDistance(a[2:], b[2:], limit-1))
	}
	return 1 + rest
}

// QuoteChoice quotes what should be one of choices. A slip of the pen is shown
// whole, and anything else without what may be a secret.
func QuoteChoice(text string, choices []string) string {
	if Resembled(text, choices) != "" {
		return strconv.Quote(text)
	}
	return secret.Quote(text)
}
