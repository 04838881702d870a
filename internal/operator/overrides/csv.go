package overrides

import (
	"bufio"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/base/spreadsheet"
	"github.com/weir-limiter/weir/internal/config/override"
)

var errQuotes = errors.New(`its quotes do not pair up; expected them round a whole cell, and "" for one within it`)

// A sheet reads the rows of CSV that are not blank.
type sheet struct {
	*csv.Reader
	// skipped is how far the lines are ahead of the rows, for line breaks within cells.
	skipped int
}

func newSheet(text string) *sheet {
	header, _, _ := strings.Cut(strings.TrimSpace(text), "\n")
	separator := slices.MaxFunc([]rune{',', ';', '\t'}, func(a, b rune) int {
		return strings.Count(header, string(a)) - strings.Count(header, string(b))
	})
	s := &sheet{}
	if hint := strings.Trim(header, `"`); len(hint) == len("sep=;") && strings.EqualFold(hint[:4], "sep=") {
		separator = rune(hint[4])
		_, text, _ = strings.Cut(text, "\n") // Excel shows no row for it.
	}
	s.Reader = csv.NewReader(strings.NewReader(text))
	s.Comma = separator
	s.FieldsPerRecord = -1
	s.TrimLeadingSpace = separator != '\t'
	return s
}

// next returns io.EOF at the end, and can go on after any other error.
func (s *sheet) next() (number int, cells []string, err error) {
	for {
		cells, err = s.Read()
		if malformed, ok := errors.AsType[*csv.ParseError](err); ok {
			number = malformed.StartLine - s.skipped
			s.skipped += malformed.Line - malformed.StartLine
			return number, nil, errQuotes
		}
		if err != nil {
			return 0, nil, io.EOF // The text is in memory, so only a separator that is none can fail.
		}
		line, _ := s.FieldPos(0)
		number = line - s.skipped
		for i, cell := range cells {
			s.skipped += strings.Count(cell, "\n")
			cells[i] = spreadsheet.Text(strings.TrimSpace(cell))
		}
		if strings.Join(cells, "") != "" {
			return number, cells, nil
		}
	}
}

func csvRows(text string, attributes []string) (iter.Seq[row], error) {
	sheet := newSheet(text)
	number, header, err := sheet.next()
	if errors.Is(err, io.EOF) {
		return nil, errors.New("the file has no header row; expected one such as user,tier")
	}
	var columns []column
	if err == nil {
		columns, err = parseHeader(header, attributes)
	}
	if err != nil {
		return nil, BadRows{{number, err.Error()}}
	}
	return func(yield func(row) bool) {
		for {
			number, cells, err := sheet.next()
			if errors.Is(err, io.EOF) {
				return
			}
			r := row{number: number, err: err}
			if err == nil {
				r.spec, r.err = parseCells(columns, cells)
			}
			if !yield(r) {
				return
			}
		}
	}, nil
}

// parseHeader gives an empty cell a column with no name.
func parseHeader(cells, attributes []string) ([]column, error) {
	columns := make([]column, len(cells))
	var problems []error
	for i, cell := range cells {
		if cell == "" {
			continue
		}
		c, err := parseColumn(cell, attributes)
		if err == nil && slices.Contains(columns, c) {
			err = fmt.Errorf("two columns are %s", c.name)
		}
		problems = append(problems, err)
		columns[i] = c
	}
	if err := joinProblems(problems...); err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(columns, func(c column) bool { return c.isAttribute || c.name == "client" }) {
		return nil, fmt.Errorf("no column names the client; expected client, or one of %s",
			strings.Join(attributes, ", "))
	}
	if !slices.ContainsFunc(columns,
		func(c column) bool { return slices.Contains(override.Kinds, override.Kind(c.name)) }) {
		return nil, fmt.Errorf("no column says what to change; expected one of %v", override.Kinds)
	}
	return columns, nil
}

// parseCells allows too few, since spreadsheets leave out empty ones at the end.
func parseCells(columns []column, cells []string) (spec Spec, err error) {
	var problems []error
	for i, cell := range cells {
		if cell != "" && (i >= len(columns) || columns[i].name == "") {
			return spec, fmt.Errorf("cell %d is under no heading; put quotes round a cell that has the separator in it",
				i+1)
		}
		if cell != "" {
			problems = append(problems, spec.fill(columns[i], cell))
		}
	}
	return spec, joinProblems(problems...)
}

// WriteCSV writes entries as Import reads them.
func WriteCSV(w io.Writer, entries []Entry) error {
	out := bufio.NewWriter(w)
	fmt.Fprintln(out, "domain,client,deny,exempt,tier,rule,rate,quota,expires,reason,problem")
	flag := map[bool]string{true: "true"}
	for _, e := range entries {
		cells := []string{
			e.Domain, e.Client, flag[e.Deny], flag[e.Exempt], e.Tier, e.Rule,
			strings.Join(e.Rate, " + "), strings.Join(e.Quota, " + "), e.Expires, e.Reason, e.Problem,
		}
		for i := range cells {
			cells[i] = spreadsheet.Cell(cells[i])
		}
		fmt.Fprintln(out, strings.Join(cells, ","))
	}
	return out.Flush()
}
