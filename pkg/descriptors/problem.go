package descriptors

import (
	"fmt"
	"strings"
)

// A Problem is something wrong at one place in a file.
type Problem struct {
	File string `json:"file"`
	// Line is zero if the problem is with the file as a whole.
	Line    int    `json:"line,omitempty"`
	Message string `json:"message"`
}

// String returns the problem as file:line: message.
func (p Problem) String() string {
	if p.Line == 0 {
		return fmt.Sprintf("%s: %s", p.File, p.Message)
	}
	return fmt.Sprintf("%s:%d: %s", p.File, p.Line, p.Message)
}

// Problems is the error for files that do not load: all that is wrong with them.
type Problems []Problem

// Error returns one line for each problem.
func (ps Problems) Error() string {
	lines := make([]string, len(ps))
	for i, p := range ps {
		lines[i] = p.String()
	}
	return strings.Join(lines, "\n")
}

// expectedOneOf words the choices for a bad word, leading with the one it resembles.
func expectedOneOf(word string, choices []string) string {
	const maxListed = 20
	if near := resembled(word, choices); near != "" {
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

// resembled returns the choice that word is a slip for, or "".
func resembled(word string, choices []string) string {
	if near, distance := nearest(word, choices); distance <= min(2, len(near)/2) {
		return near
	}
	return ""
}

func nearest(word string, choices []string) (near string, distance int) {
	const far = 3
	word, distance = strings.ToLower(word), far
	for _, choice := range choices {
		if d := editDistance(word, strings.ToLower(choice), distance); d < distance {
			near, distance = choice, d
		}
	}
	return near, distance
}

// editDistance counts the insertions, deletions, changes and swaps that turn a
// into b, up to limit.
func editDistance(a, b string, limit int) int {
	for a != "" && b != "" && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	if a == "" || b == "" || limit == 0 {
		return min(len(a)+len(b), limit)
	}
	rest := min(editDistance(a[1:], b, limit-1), editDistance(a, b[1:], limit-1), editDistance(a[1:], b[1:], limit-1))
	if len(a) > 1 && len(b) > 1 && a[0] == b[1] && a[1] == b[0] {
		rest = min(rest, editDistance(a[2:], b[2:], limit-1))
	}
	return 1 + rest
}
