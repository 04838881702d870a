package yamlfile

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"sort"
	"strconv"
	"strings"

	"gopkg.in/yaml.v3"
)

// decodeAll returns the root of each document, up to any syntax error.
func decodeAll(text []byte) (roots []*yaml.Node, err error) {
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	for {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return roots, nil
		} else if err != nil {
			return roots, err
		}
		roots = append(roots, document.Content[0])
	}
}

var syntaxError = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)

// An unquoted value that starts with * is taken for an alias, and named in the error.
var anchorName = regexp.MustCompile(` '.*' referenced`)

// maxSearchedBytes keeps a large file's refusal quick.
const maxSearchedBytes = 256 << 10

// locateSyntaxError returns the line at fault. The YAML library often names
// the start of the enclosing block, or no line at all, so this looks for the
// shortest beginning of the text that fails in the same way.
func locateSyntaxError(text []byte, cause error) (line int, message string) {
	message = anchorName.ReplaceAllString(cause.Error(), "")
	line = 1
	if match := syntaxError.FindStringSubmatch(message); match != nil {
		message = strings.TrimPrefix(message, match[0])
		if reported, err := strconv.Atoi(match[1]); err == nil {
			line = max(reported, 1)
		}
	}
	if len(text) > maxSearchedBytes {
		return line, message
	}
	var ends []int
	end := 0
	for content := range bytes.Lines(text) {
		end += len(content)
		ends = append(ends, end)
	}
	return 1 + sort.Search(len(ends), func(i int) bool {
		_, err := decodeAll(text[:ends[i]])
		return err != nil && err.Error() == cause.Error()
	}), message
}

// syntaxHint names the likely cause of a syntax error. It does not quote the
// line, which may hold an API key.
func syntaxHint(text []byte, line int) string {
	var content string
	if lines := strings.SplitN(string(text), "\n", line+1); line <= len(lines) {
		content = lines[line-1]
	}
	switch {
	case strings.HasPrefix(strings.TrimLeft(content, " "), "\t"):
		return "the line is indented with a tab, and YAML needs spaces"
	case strings.HasPrefix(content, "```"):
		return "remove the Markdown fence"
	case bytes.ContainsRune(text, '\u00a0'):
		return "the file has a no-break space, as text copied from a web page can; replace it with a plain one"
	}
	return "check the indentation, and quote values that hold * { } or a colon"
}
