package billing

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/weir-limiter/weir/internal/base/spreadsheet"
)

// WriteCSV writes a header, and then the rows as they are read.
func (r Report) WriteCSV(w io.Writer) error {
	out := bufio.NewWriter(w)
	fmt.Fprintln(out, "client,used,limit,overage")
	for row, err := range r.Rows {
		if err == nil {
			_, err = fmt.Fprintf(out, "%s,%d,%d,%d\n", spreadsheet.Cell(row.Client), row.Used, row.Limit, row.Overage)
		}
		if err != nil {
			return err
		}
	}
	return out.Flush()
}

// The JSON form is one object, with the heading on its first line and a row on each of the others.
const (
	jsonRowsStart = `,"clients":[`
	jsonEnd       = "]}"
)

// WriteJSON leaves the object open if it fails, so that no parser takes it for whole.
func (r Report) WriteJSON(w io.Writer) error {
	out := bufio.NewWriter(w)
	heading, _ := json.Marshal(r.Heading) // Neither it nor a row has anything that can fail.
	fmt.Fprint(out, strings.TrimSuffix(string(heading), "}"), jsonRowsStart)
	separator := ""
	for row, err := range r.Rows {
		if err == nil {
			text, _ := json.Marshal(row)
			_, err = fmt.Fprintf(out, "%s\n%s", separator, text)
		}
		if err != nil {
			return err
		}
		separator = ","
	}
	fmt.Fprint(out, "\n", jsonEnd, "\n")
	return out.Flush()
}

var errCutShort = errors.New("the report was cut short, so some clients are missing; the server's log says why")

// ReadJSON undoes WriteJSON, a row at a time.
func ReadJSON(r io.Reader) (report Report, err error) {
	lines := bufio.NewScanner(r)
	lines.Scan()
	heading, isReport := strings.CutSuffix(lines.Text(), jsonRowsStart)
	if !isReport || json.Unmarshal([]byte(heading+"}"), &report.Heading) != nil {
		return Report{}, errors.New("the answer is not a usage report")
	}
	report.Rows = func(yield func(Row, error) bool) {
		for lines.Scan() {
			var row Row
			if lines.Text() == jsonEnd {
				return
			}
			if json.Unmarshal(bytes.TrimSuffix(lines.Bytes(), []byte(",")), &row) != nil {
				break
			}
			if !yield(row, nil) {
				return
			}
		}
		yield(Row{}, errCutShort)
	}
	return report, nil
}
