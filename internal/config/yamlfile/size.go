package yamlfile

import (
	"bytes"

	"gopkg.in/yaml.v3"
)

// Bounds on the YAML of one configuration, with its aliases expanded.
const (
	maxNodes = 2_000_000
	// maxDepth has room for a descriptor with as many entries as a call may have.
	maxDepth = 144
	// A long value counts as one node for each bytesPerNode.
	bytesPerNode = 32
	// The parser keeps each comment, in the room of this many nodes.
	nodesPerComment = 3
)

// resolveAliases replaces each alias under *n with the node that it names, and
// reports whether the result is within bounds.
func (s Source) resolveAliases(n **yaml.Node, depth int) bool {
	line := (*n).Line
	if (*n).Kind == yaml.AliasNode {
		*n = (*n).Alias
	}
	s.nodesLeft -= 1 + len((*n).Value)/bytesPerNode
	if s.nodesLeft < 0 {
		s.errorAt(line, "with its aliases expanded, the configuration has more than the maximum of %d values", maxNodes)
		return false
	}
	if depth > maxDepth {
		s.errorAt(line, "nested deeper than the maximum of %d levels", maxDepth)
		return false
	}
	for i := range (*n).Content {
		if !s.resolveAliases(&(*n).Content[i], depth+1) {
			return false
		}
	}
	return true
}

// The YAML library builds a whole document before anything can count its values,
// at about 200 bytes each. So a file's values are first counted from its
// punctuation. Comments aside, the count is close for valid YAML, and not above the
// true one.

// A tally counts the values of YAML text, one line at a time.
type tally struct {
	values int
	open   []byte // the brackets of the flow collections that have begun
	quote  byte   // the mark of a quoted value that has begun, or zero
	// due is how many values the next entry of a flow collection stands for.
	due int
	// textIndent is the indentation beyond which lines are a block scalar's text, or -1.
	textIndent int
}

// lineOverBudget returns the line by which text has more than budget values, or zero.
func lineOverBudget(text []byte, budget int) (line int) {
	t := tally{textIndent: -1}
	for content := range bytes.Lines(text) {
		line++
		t.addLine(content)
		if t.values > budget {
			return line
		}
	}
	return 0
}

func (t *tally) addLine(line []byte) {
	rest := bytes.TrimLeft(line, " ")
	indent := len(line) - len(rest)
	if t.textIndent >= 0 && (indent > t.textIndent || len(bytes.TrimSpace(rest)) == 0) {
		return
	}
	t.textIndent = -1
	if bytes.HasPrefix(line, []byte("---")) {
		t.values++
		rest = rest[len("---"):]
	}

	inWord := false // within an unquoted value, where most marks mean nothing
	for i := 0; i < len(rest); i++ {
		c := rest[i]
		beforeSpace := i+1 == len(rest) || rest[i+1] <= ' '
		inFlow := len(t.open) > 0
		switch {
		case t.quote == '"' && c == '\\':
			i++
		case t.quote != 0:
			if c == t.quote {
				t.quote = 0
			}
		case c <= ' ':
		case c == '#' && (i == 0 || rest[i-1] <= ' '):
			t.values += nodesPerComment
			return
		case inFlow && (c == ']' || c == '}'):
			t.open = t.open[:len(t.open)-1]
			t.due = 0
			inWord = false
		case inFlow && c == ',':
			t.due = valuesInEntry(t.open[len(t.open)-1])
			inWord = false
		case c == ':' && (beforeSpace || inFlow && !inWord):
			if !inFlow || t.open[len(t.open)-1] == '[' {
				t.values += 2
			}
			inWord = false
		case inWord:
		case !inFlow && beforeSpace && (c == '-' || c == '?'):
			t.values++
		case !inFlow && (c == '|' || c == '>'):
			t.textIndent = indent
			return
		case c == '&' || c == '!':
			i += max(bytes.IndexAny(rest[i:], " \r\n,]}")-1, 0) // An anchor or a tag is not yet the value.
		default:
			inWord = t.begin(c)
		}
	}
}

// begin counts the value that starts with c, and reports whether it is unquoted text.
func (t *tally) begin(c byte) (isWord bool) {
	t.values += t.due
	t.due = 0
	switch c {
	case '[', '{':
		t.open = append(t.open, c)
		t.due = valuesInEntry(c)
	case '"', '\'':
		t.quote = c
	default:
		return true
	}
	return false
}

func valuesInEntry(bracket byte) int {
	if bracket == '{' {
		return 2
	}
	return 1
}
