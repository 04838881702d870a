package descriptors

import (
	"bytes"
	"cmp"
	"io"
	"regexp"
	"slices"
	"unicode"
	"unicode/utf8"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/base/textfile"
)

// Parse builds a configuration from files. If any has a problem, the error is
// a [Problems] that lists them all.
func Parse(files []File, opts Options) (*Config, error) {
	l := &loader{opts: opts, domains: map[string]*Domain{}, nodesLeft: maxNodes}
	size := 0
	for _, file := range files {
		if size += len(file.Text); size > MaxConfigBytes {
			return nil, Problems{tooLarge(file.Name)}
		}
		source{loader: l, file: file.Name}.loadFile(file.Text)
	}
	if len(l.errors) > 0 {
		return nil, Problems(tidy(l.errors))
	}
	config := &Config{domains: l.domains}
	if opts.Previous != nil {
		l.warnOfRestarts(opts.Previous, config)
	}
	config.Warnings = tidy(l.warnings)
	return config, nil
}

// tidy orders problems by place, and drops the repeats that aliases cause.
func tidy(problems []Problem) []Problem {
	slices.SortFunc(problems, func(a, b Problem) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Message, b.Message))
	})
	return slices.Compact(problems)
}

// A loader gathers the domains and problems of all files.
type loader struct {
	opts             Options
	domains          map[string]*Domain
	errors, warnings []Problem
	nodesLeft        int
	documents        int
}

// A source is the text being loaded: a file, or an entry of a ConfigMap.
type source struct {
	*loader
	file string
	// A ConfigMap's entry starts after line offset. If it is a quoted string,
	// its lines are not the file's, and all are reported as that one.
	offset int
	quoted bool
}

func (s source) loadFile(raw []byte) {
	text, err := io.ReadAll(textfile.NewReader(bytes.NewReader(raw)))
	if err != nil {
		s.errorAt(0, "%v", err)
		return
	}
	line := 0
	for content := range bytes.Lines(text) {
		line++
		if !utf8.Valid(content) {
			s.errorAt(line, "the text is not UTF-8; save the file as UTF-8 or UTF-16")
			return
		}
		if at := bytes.IndexFunc(content, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }); at >= 0 {
			control, _ := utf8.DecodeRune(content[at:])
			s.errorAt(line, "found the control character %U; expected text", control)
			return
		}
	}
	errorsBefore, documentsBefore := len(s.errors), s.documents
	for root := range s.each(s.parseYAML(text)) {
		s.loadDocument(root)
	}
	if len(s.errors) == errorsBefore && s.documents == documentsBefore {
		s.errorAt(1, "the file is empty or holds no limits; expected a domain, and rules or descriptors")
	}
}

// parseYAML returns the documents that are not empty, with aliases resolved.
func (s source) parseYAML(text []byte) (roots []*yaml.Node) {
	if line := lineOverBudget(text, s.nodesLeft); line > 0 {
		s.tooManyValues(line)
		return nil
	}
	documents, err := decodeAll(text)
	if err != nil {
		line, message := locateSyntaxError(text, err)
		s.errorAt(line, "not valid YAML: %s; %s", message, syntaxHint(text, line))
	}
	for _, root := range documents {
		if !isNull(root) && s.resolveAliases(&root, 0) {
			roots = append(roots, root)
		}
	}
	return roots
}

func (s source) loadDocument(root *yaml.Node) {
	if root.Kind != yaml.MappingNode {
		s.misshapen(root, "the document", "a mapping with a domain, and rules or descriptors")
		return
	}
	top := fields(flatten(root))
	if kind := top.get("kind"); kind != nil && top.get("apiVersion") != nil {
		if kind.Value == "ConfigMap" {
			s.loadConfigMap(top.get("data"))
		}
		return
	}
	s.documents++
	if isPolicy(top) {
		s.loadPolicy(root)
	} else {
		s.loadTree(root)
	}
}

// isPolicy tells the formats apart, even where the deciding key is misspelt.
func isPolicy(top fields) bool {
	if top.get("rules") != nil || top.get("descriptors") != nil {
		return top.get("rules") != nil
	}
	return slices.ContainsFunc(top, func(f field) bool {
		near, _ := nearest(f.key.Value, policyKeys)
		return near != "" && !slices.Contains(treeFileKeys, near)
	})
}

func (s source) loadConfigMap(data *yaml.Node) {
	if data == nil || data.Kind != yaml.MappingNode {
		return
	}
	for _, entry := range flatten(data) {
		if !configKey.MatchString(entry.value.Value) {
			s.warnf(entry.key, "ConfigMap entry %q has no domain, rules or descriptors, and is ignored", entry.key.Value)
			continue
		}
		inner := source{loader: s.loader, file: s.file, offset: s.line(entry.value.Line), quoted: s.quoted || entry.value.Style != yaml.LiteralStyle}
		inner.loadFile([]byte(entry.value.Value))
	}
}

var configKey = regexp.MustCompile(`\b(domain|rules|descriptors)["']?\s*:`)

// addDomain returns the domain that a document's rules belong in.
func (s source) addDomain(root, name *yaml.Node, mergeable bool) *Domain {
	d := &Domain{origin: s.origin(root)}
	if name == nil {
		s.errorf(root, "the file has no domain; expected a line such as \"domain: api\"")
		return d
	}
	d.Name, d.origin = s.name(name, "domain"), s.origin(name)
	switch first := s.domains[d.Name]; {
	case d.Name == "":
	case first == nil:
		s.domains[d.Name] = d
	case !mergeable || first.tree == nil:
		s.errorf(name, "domain %q is already defined at %s", d.Name, first.origin)
	case !s.opts.MergeDomains:
		s.errorf(name, "domain %q is already defined at %s; to join them, use --merge-domains or MERGE_DOMAIN_CONFIG=true", d.Name, first.origin)
	default:
		return first
	}
	return d
}
