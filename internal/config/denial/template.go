package denial

import (
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// A Name is something that a body can say, as ${name}.
type Name uint8

// The names, in the order of names.
const (
	Code Name = iota
	Message
	Rule
	Tier
	Limit
	RetryAfter
	ResetAt
	// literal marks a piece that is the template's own text.
	literal
)

var names = []string{"code", "message", "rule", "tier", "limit", "retry_after", "reset_at"}

// Values are what the names stand for in one denial, as plain text.
type Values [literal][]byte

var sampleValues = Values{
	[]byte("a_code"), []byte("A message."), []byte("a-rule"), []byte("a-tier"),
	[]byte("5"), []byte("12"), []byte("2026-01-01T12:00:12Z"),
}

// A Template is a body with places for values.
type Template struct {
	pieces []piece
	escape func(b, value []byte) []byte
}

type piece struct {
	name Name
	text string
}

// Literal returns a template's source for text that is to stand as it is.
func Literal(text string) string { return strings.ReplaceAll(text, "${", "$${") }

// parseTemplate takes $${ for a literal ${. An error completes the sentence "body ...".
func parseTemplate(source string) (*Template, error) {
	t := &Template{}
	for {
		before, rest, found := strings.Cut(source, "${")
		if text, escaped := strings.CutSuffix(before, "$"); found && escaped {
			t.pieces = append(t.pieces, piece{literal, text + "${"})
			source = rest
			continue
		}
		t.pieces = append(t.pieces, piece{literal, before})
		if !found {
			return t, nil
		}
		name, after, closed := strings.Cut(rest, "}")
		if !closed {
			return nil, errors.New("has a ${ with no }; write $${ for those two characters")
		}
		if !slices.Contains(names, name) {
			return nil, fmt.Errorf("has the unknown name %s; %s",
				yamlfile.QuoteChoice(name, names), yamlfile.ExpectedOneOf(name, names))
		}
		t.pieces = append(t.pieces, piece{name: Name(slices.Index(names, name))})
		source = after
	}
}

// Append writes the body, with each value escaped for its content type.
func (t *Template) Append(b []byte, values *Values) []byte {
	for _, p := range t.pieces {
		if p.name == literal {
			b = append(b, p.text...)
		} else {
			b = t.escape(b, values[p.name])
		}
	}
	return b
}

// JSONTemplate returns a template that Weir itself has written, and so must be valid.
func JSONTemplate(source string) *Template {
	t, err := parseTemplate(source)
	if err != nil {
		panic("denial: body " + err.Error())
	}
	t.escape = appendJSON
	return t
}

// appendJSON writes the inside of a string.
func appendJSON(b, value []byte) []byte {
	for _, c := range value {
		if c < ' ' || c > '~' || c == '"' || c == '\\' || c == '<' || c == '>' || c == '&' {
			quoted, _ := json.Marshal(string(value)) // A string cannot fail.
			return append(b, quoted[1:len(quoted)-1]...)
		}
	}
	return append(b, value...)
}

func appendMarkup(b, value []byte) []byte { return append(b, html.EscapeString(string(value))...) }

func appendPlain(b, value []byte) []byte { return append(b, value...) }
