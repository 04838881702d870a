package overrides

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/weir-limiter/weir/internal/base/textfile"
	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// A row is a spec from a file, or why it is none.
type row struct {
	number int
	spec   Spec
	err    error
}

// A column is a CSV header or a JSON key.
type column struct {
	name string
	// isAttribute means that its cells are values of the attribute with that name.
	isAttribute bool
}

var (
	specColumns = []string{
		"domain", "client", "deny", "exempt", "tier", "rule", "rate", "quota", "for", "expires", "reason",
	}
	// listColumns are what a list has besides. An import ignores them.
	listColumns = []string{"kind", "effect", "set_at", "problem"}

	wordSeparators = strings.NewReplacer(" ", "", "-", "", "_", "")
)

func parseColumn(text string, attributes []string) (column, error) {
	known := slices.Concat(specColumns, listColumns, attributes)
	for i, name := range known {
		if strings.EqualFold(wordSeparators.Replace(strings.TrimSpace(text)), wordSeparators.Replace(name)) {
			return column{name: name, isAttribute: i >= len(specColumns)+len(listColumns)}, nil
		}
	}
	choices := slices.Concat(attributes, specColumns)
	expected := "remove it, or name it one of " + strings.Join(choices, ", ")
	if near, distance := yamlfile.Nearest(text, choices); distance == 1 {
		expected = fmt.Sprintf("did you mean %q?", near)
	}
	return column{}, fmt.Errorf("unknown column %s; %s", yamlfile.QuoteChoice(text, choices), expected)
}

// readRows tells the format by the first character.
func readRows(file io.Reader, attributes []string) (iter.Seq[row], error) {
	raw, err := io.ReadAll(io.LimitReader(file, MaxFileBytes+1))
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(textfile.NewReader(bytes.NewReader(raw)))
	switch start := bytes.TrimSpace(text); {
	case err != nil:
		return nil, err
	case len(raw) > MaxFileBytes:
		return nil, fmt.Errorf("the file has over %d MiB", MaxFileBytes>>20)
	case len(start) == 0:
		return nil, errors.New("the file is empty; expected CSV with a header row, or JSON lines")
	case bytes.HasPrefix(raw, []byte("PK\x03\x04")) || bytes.HasPrefix(raw, []byte("\xd0\xcf\x11\xe0")):
		return nil, errors.New("the file is a workbook; save it as CSV")
	case start[0] == '[' || bytes.HasPrefix(start, []byte("{\n")):
		return nil, errors.New("the file is one JSON value; expected an object on each line, as jq -c writes them")
	case start[0] == '{':
		return jsonRows(string(text), attributes), nil
	}
	return csvRows(string(text), attributes)
}

func jsonRows(text string, attributes []string) iter.Seq[row] {
	columns := map[string]column{}
	parse := func(line string) (spec Spec, err error) {
		object := gjson.Parse(line)
		if !gjson.Valid(line) || !object.IsObject() {
			return spec, errors.New(`it is not a JSON object; expected one such as {"user":"alice","tier":"pro"}`)
		}
		var used []column
		for key, value := range object.ForEach {
			c, isKnown := columns[key.Str]
			if !isKnown {
				if c, err = parseColumn(key.Str, attributes); err != nil {
					return spec, err
				}
				columns[key.Str] = c
			}
			if slices.Contains(used, c) {
				return spec, fmt.Errorf("it has %s twice", c.name)
			}
			used = append(used, c)
			if err := spec.fillFromJSON(c, value); err != nil {
				return spec, err
			}
		}
		return spec, nil
	}
	return func(yield func(row) bool) {
		var r row
		for line := range strings.Lines(text) {
			if r.number++; strings.TrimSpace(line) == "" {
				continue
			}
			if r.spec, r.err = parse(line); !yield(r) {
				return
			}
		}
	}
}

func (s *Spec) fillFromJSON(c column, value gjson.Result) error {
	switch {
	case value.IsArray() && (c.name == "rate" || c.name == "quota"):
		var texts []string
		for _, item := range value.Array() {
			texts = append(texts, item.String())
		}
		return s.fill(c, strings.Join(texts, "+"))
	case value.Type == gjson.JSON:
		return fmt.Errorf("%s is a list or an object; expected a single value", c.name)
	case value.Type == gjson.Number:
		return s.fill(c, value.Raw) // A long id must not be rounded.
	}
	return s.fill(c, value.String())
}

// A spreadsheet shows a long number, such as an id, in this form, and saves what it shows.
var roundedNumber = regexp.MustCompile(`^\d([.,]\d+)?E\+\d+$`)

// fill takes one cell. An empty one says nothing.
func (s *Spec) fill(c column, cell string) (err error) {
	switch {
	case cell == "":
		return nil
	case !utf8.ValidString(cell):
		return fmt.Errorf("%s is not UTF-8; save the file as CSV UTF-8", c.name)
	case (c.isAttribute || c.name == "client") && s.Client != "":
		return errors.New("it names two clients; expected one in a row")
	case c.isAttribute && roundedNumber.MatchString(cell):
		return fmt.Errorf("%s is %s, as a spreadsheet rounds a long number; format the column as text", c.name, cell)
	case c.isAttribute:
		s.Client = override.Client{Attribute: c.name, Value: cell}.String()
		return nil
	}
	switch c.name {
	case "domain":
		s.Domain = cell
	case "client":
		s.Client = cell
	case "deny":
		s.Deny, err = parseFlag(c, cell)
	case "exempt":
		s.Exempt, err = parseFlag(c, cell)
	case "tier":
		s.Tier = cell
	case "rule":
		s.Rule = cell
	case "rate":
		s.Rate = Texts{cell}
	case "quota":
		s.Quota = Texts{cell}
	case "for":
		s.For = cell
	case "expires":
		s.Expires = cell
	case "reason":
		s.Reason = cell
	}
	return err
}

func parseFlag(c column, cell string) (bool, error) {
	switch strings.ToLower(cell) {
	case "true", "t", "yes", "y", "1", "x":
		return true, nil
	case "false", "f", "no", "n", "0":
		return false, nil
	}
	return false, fmt.Errorf("%s is %s; expected true, false, yes, no, or nothing", c.name, secret.Quote(cell))
}
