// Package yamlfile reads YAML as people write it, and reports everything that
// is wrong with it at once, each with its file and line. It bounds the work that
// any file can cause. What the keys mean is left to the formats.
package yamlfile

import (
	"bytes"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/base/textfile"
)

// A Reader gathers the problems of all the files of one configuration.
type Reader struct {
	// EntryMark finds the entries of a ConfigMap that are to be read.
	EntryMark *regexp.Regexp

	errors, warnings Problems
	nodesLeft        int
	documents        int
	load             func(Source, *yaml.Node)
}

// NewReader returns a reader that gives load each document: a mapping, with its
// aliases resolved.
func NewReader(load func(s Source, root *yaml.Node)) *Reader {
	return &Reader{EntryMark: configKey, nodesLeft: maxNodes, load: load}
}

// Read loads the documents of a file, and those in any Kubernetes ConfigMaps there.
func (r *Reader) Read(name string, text []byte) { Source{Reader: r, file: name}.read(text) }

// Err returns the Problems that stop the files from loading, or nil.
func (r *Reader) Err() error {
	if len(r.errors) == 0 {
		return nil
	}
	return tidy(r.errors)
}

// Warnings returns the problems that do not.
func (r *Reader) Warnings() []Problem { return tidy(r.warnings) }

// A Source is the text being loaded: a file, or an entry of a ConfigMap. Its
// methods read values from it, and report those that are wrong.
type Source struct {
	*Reader
	file string
	// A ConfigMap's entry starts after line offset. If it is a quoted string,
	// its lines are not the file's, and all are reported as that one.
	offset int
	quoted bool
}

func (s Source) read(raw []byte) {
	text, err := io.ReadAll(textfile.NewReader(bytes.NewReader(raw)))
	if err != nil {
		s.errorAt(0, "%v", err)
		return
	}
	if !s.checkCharacters(text) {
		return
	}
	mark := s.Mark()
	documentsBefore := s.documents
	for root := range s.Each(s.parse(text)) {
		s.readDocument(root)
	}
	if mark.Clean() && s.documents == documentsBefore {
		s.errorAt(1, "the file is empty or holds no limits; expected a domain, and rules or descriptors")
	}
}

func (s Source) checkCharacters(text []byte) (ok bool) {
	isControl := func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }
	line := 0
	for content := range bytes.Lines(text) {
		line++
		if !utf8.Valid(content) {
			s.errorAt(line, "the text is not UTF-8; save the file as UTF-8 or UTF-16")
			return false
		}
		if at := bytes.IndexFunc(content, isControl); at >= 0 {
			control, _ := utf8.DecodeRune(content[at:])
			s.errorAt(line, "found the control character %U; expected text", control)
			return false
		}
	}
	return true
}

// parse returns the documents that are not empty, with aliases resolved.
func (s Source) parse(text []byte) (roots []*yaml.Node) {
	if line := lineOverBudget(text, s.nodesLeft); line > 0 {
		s.errorAt(line, "the configuration has more than the maximum of %d values, counting %d for a comment",
			maxNodes, nodesPerComment)
		return nil
	}
	documents, err := decodeAll(text)
	if err != nil {
		line, message := locateSyntaxError(text, err)
		s.errorAt(line, "not valid YAML: %s; %s", message, syntaxHint(text, line))
	}
	for _, root := range documents {
		if !IsNull(root) && s.resolveAliases(&root, 0) {
			roots = append(roots, root)
		}
	}
	return roots
}

func (s Source) readDocument(root *yaml.Node) {
	if root.Kind != yaml.MappingNode {
		s.Misshapen(root, "the document", "a mapping with a domain, and rules or descriptors")
		return
	}
	top := Flatten(root)
	switch kind := top.Get("kind"); {
	case kind == nil || top.Get("apiVersion") == nil:
		s.documents++
		s.load(s, withoutAnchorKeys(root))
	case kind.Value == "ConfigMap":
		s.readConfigMap(top.Get("data"))
	}
}

var configKey = regexp.MustCompile(`\b(domain|rules|descriptors)["']?\s*:`)

func (s Source) readConfigMap(data *yaml.Node) {
	if data == nil || data.Kind != yaml.MappingNode {
		return
	}
	for _, entry := range Flatten(data) {
		if !s.EntryMark.MatchString(entry.Value.Value) {
			s.Warnf(entry.Key, "ConfigMap entry %q has no domain, rules or descriptors, and is ignored",
				entry.Key.Value)
			continue
		}
		inner := s
		inner.offset = s.PlaceOf(entry.Value).Line
		inner.quoted = s.quoted || entry.Value.Style != yaml.LiteralStyle
		inner.read([]byte(entry.Value.Value))
	}
}

// withoutAnchorKeys drops a document's x- keys, which exist to hold anchors.
func withoutAnchorKeys(root *yaml.Node) *yaml.Node {
	trimmed := *root
	trimmed.Content = nil
	for pair := range slices.Chunk(root.Content, 2) {
		if !strings.HasPrefix(pair[0].Value, "x-") {
			trimmed.Content = append(trimmed.Content, pair...)
		}
	}
	return &trimmed
}
