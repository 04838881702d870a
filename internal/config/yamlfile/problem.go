package yamlfile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/secret"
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

// maxProblems is more than anybody reads.
const maxProblems = 1000

// A Place is a line of a file.
type Place struct {
	File string
	Line int
}

func (p Place) String() string { return fmt.Sprintf("%s:%d", p.File, p.Line) }

func appendProblem(problems Problems, at Place, format string, args ...any) Problems {
	if len(problems) >= maxProblems {
		return problems
	}
	return append(problems, Problem{File: at.File, Line: at.Line, Message: fmt.Sprintf(format, args...)})
}

// tidy orders problems by place, and drops the repeats that aliases cause.
func tidy(problems Problems) Problems {
	slices.SortFunc(problems, func(a, b Problem) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Message, b.Message))
	})
	return slices.Compact(problems)
}

// PlaceOf returns where n stands in its file.
func (s Source) PlaceOf(n *yaml.Node) Place { return s.place(n.Line) }

func (s Source) place(line int) Place {
	if s.quoted {
		return Place{s.file, s.offset}
	}
	return Place{s.file, s.offset + line}
}

func (s Source) errorAt(line int, format string, args ...any) {
	s.ErrorAt(s.place(line), format, args...)
}

// ErrorAt is Errorf for any place.
func (r *Reader) ErrorAt(at Place, format string, args ...any) {
	r.errors = appendProblem(r.errors, at, format, args...)
}

// Errorf reports something at n that stops the configuration from loading.
func (s Source) Errorf(n *yaml.Node, format string, args ...any) { s.errorAt(n.Line, format, args...) }

// Warnf reports something at n that is valid, but unlikely to be meant.
func (s Source) Warnf(n *yaml.Node, format string, args ...any) {
	s.WarnAt(s.PlaceOf(n), format, args...)
}

// WarnAt is Warnf for a place that was noted earlier.
func (r *Reader) WarnAt(at Place, format string, args ...any) {
	r.warnings = appendProblem(r.warnings, at, format, args...)
}

// WantsWarnings reports whether another would be kept, and so is worth wording.
func (r *Reader) WantsWarnings() bool { return len(r.warnings) < maxProblems }

// A Mark tells whether any error has been reported since it was made, so that
// one mistake is not reported again as its consequences.
type Mark struct {
	reader *Reader
	errors int
}

// Mark returns a mark for this point.
func (r *Reader) Mark() Mark { return Mark{r, len(r.errors)} }

// Clean reports that there has been no error since the mark.
func (m Mark) Clean() bool { return len(m.reader.errors) == m.errors }

// Mismatch reports a value that is not what was expected.
func (s Source) Mismatch(n *yaml.Node, what, expected string) {
	s.Errorf(n, "%s is %s; expected %s", what, Describe(n), expected)
}

// Misshapen reports what should be a list or a mapping. Stray text is never quoted,
// because it is most often a value that has lost its key.
func (s Source) Misshapen(n *yaml.Node, what, expected string) {
	if n.Kind == yaml.ScalarNode && !IsNull(n) {
		s.Errorf(n, "%s is text; expected %s, so a colon, a space or a dash may be missing", what, expected)
	} else {
		s.Mismatch(n, what, expected)
	}
}

// Describe names a value for a message.
func Describe(n *yaml.Node) string {
	switch {
	case n.Kind == yaml.MappingNode:
		return "a mapping"
	case n.Kind == yaml.SequenceNode && len(n.Content) == 0:
		return "an empty list"
	case n.Kind == yaml.SequenceNode:
		return "a list"
	case IsNull(n):
		return "empty"
	}
	return secret.Quote(n.Value)
}
