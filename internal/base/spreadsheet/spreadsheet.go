// Package spreadsheet writes CSV whose text stays text when a spreadsheet opens it.
package spreadsheet

import "strings"

// formulaMarks start a cell that would be run as a formula.
const formulaMarks = "=+-@"

// Cell returns text in quotes, which encoding/csv leaves out where it can. Without
// them, a spreadsheet that splits at semicolons would start a cell within the text.
func Cell(text string) string {
	if text == "" {
		return ""
	}
	if isFormula(strings.TrimLeft(text, "'")) {
		text = "'" + text
	}
	return `"` + strings.ReplaceAll(text, `"`, `""`) + `"`
}

// Text takes off the apostrophe that Cell may have put on.
func Text(cell string) string {
	if isFormula(strings.TrimLeft(cell, "'")) {
		return strings.TrimPrefix(cell, "'")
	}
	return cell
}

func isFormula(text string) bool { return strings.IndexAny(text, formulaMarks) == 0 }
