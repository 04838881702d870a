package match

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// RE2 takes at most one step for each byte of the value and each instruction of the
// pattern. These bound both, so that no pattern makes a request slow.
const (
	maxInstructions = 2000
	// Values of over usualBytes may take maxLongSteps between them, for one request.
	usualBytes   = 512
	maxLongSteps = 1_000_000
)

var errLongForRegex = fmt.Errorf("%w, or too long for the policy's regular expressions", rules.ErrValueTooLong)

// A regex matches anywhere in a value.
type regex struct {
	*regexp.Regexp
	instructions int
	// clues are folded texts, of which every value that matches has one. With none, it must be tried.
	clues []string
}

// compileRegex lets a dot match a newline, which a client could otherwise hide behind.
// An error completes the sentence "regex ...".
func compileRegex(source string, ignoreCase bool) (*regex, error) {
	if _, err := syntax.Parse(source, syntax.Perl); err != nil {
		return nil, explainSyntax(err)
	}
	flags := "(?s)"
	if ignoreCase {
		flags = "(?is)"
	}
	compiled, err := regexp.Compile(flags + source)
	if err != nil {
		return nil, explainSyntax(err)
	}
	tree, _ := syntax.Parse(compiled.String(), syntax.Perl) // It has just been compiled.
	tree = tree.Simplify()
	program, _ := syntax.Compile(tree)
	if len(program.Inst) > maxInstructions {
		return nil, fmt.Errorf("is too large, at %d instructions; expected at most %d, so split it into a list",
			len(program.Inst), maxInstructions)
	}
	return &regex{compiled, len(program.Inst), cluesOf(tree)}, nil
}

var lookAround = regexp.MustCompile(`^\(\?<?[!=]`)

// explainSyntax does not quote the pattern, which may hold part of a key.
func explainSyntax(err error) error {
	hint := "expected RE2 syntax"
	cause, isSyntax := errors.AsType[*syntax.Error](err)
	if !isSyntax {
		return errors.New("does not compile; " + hint)
	}
	if lookAround.MatchString(cause.Expr) {
		hint = "RE2 cannot look ahead or behind, so use not or except"
	}
	return fmt.Errorf("does not compile: %s; %s", cause.Code, hint)
}

// matches returns false once r has had its share of work, which r.Err then reports.
func (x *regex) matches(value string, r *Request) bool {
	if x.clues != nil {
		folded := r.folded(value)
		if !slices.ContainsFunc(x.clues, func(clue string) bool { return strings.Contains(folded, clue) }) {
			return false
		}
	}
	if len(value) > usualBytes {
		r.longSteps += len(value) * x.instructions
	}
	return r.longSteps <= maxLongSteps && x.MatchString(value)
}
