package integration

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

func manuals(t *testing.T) []string {
	paths, err := filepath.Glob(testenv.Root("docs", "*.md"))
	testenv.Must(t, err)
	return append(paths, testenv.Root("README.md"), testenv.Root("CONTRIBUTING.md"))
}

// A snippet is a fenced block of a manual page.
type snippet struct{ language, text string }

var fenced = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")

func snippetsOf(page string) (snippets []snippet) {
	for _, match := range fenced.FindAllStringSubmatch(page, -1) {
		snippets = append(snippets, snippet{language: match[1], text: match[2]})
	}
	return snippets
}

// directive returns the rest of the snippet's first line, if that is a comment
// that starts with words.
func (s snippet) directive(words string) (rest string, found bool) {
	first, _, _ := strings.Cut(s.text, "\n")
	return strings.CutPrefix(first, "# "+words+" ")
}

// policy returns the snippet as a whole configuration, even if it is only a list of rules.
func (s snippet) policy() string {
	if strings.HasPrefix(s.text, "- name:") {
		return "domain: api\nrules:\n" + s.text
	}
	return s.text
}

// Each YAML snippet in the docs is a whole configuration, a list of rules, or
// lines from the example that its first line names. TestTutorial runs those that edit a file.
func TestEverySnippetLoads(t *testing.T) {
	checked := 0
	for _, path := range manuals(t) {
		for _, s := range snippetsOf(testenv.ReadFile(t, path)) {
			source, isExcerpt := s.directive("From")
			switch {
			case s.language != "yaml":
				continue
			case isExcerpt:
				_, lines, _ := strings.Cut(s.text, "\n")
				testenv.Must(t, yaml.Unmarshal([]byte(lines), &yaml.Node{}))
				whole := testenv.ReadFile(t, testenv.Root(source))
				testenv.Contains(t, yamlfile.SingleSpaced(whole), yamlfile.SingleSpaced(lines))
			case path != tutorialPath():
				expectLoadsCleanly(t, path, s.policy())
			}
			checked++
		}
	}
	if checked == 0 {
		t.Error("found no snippets")
	}
}

func expectLoadsCleanly(t *testing.T, name, text string) {
	t.Helper()
	config, err := descriptors.Parse([]descriptors.File{{Name: name, Text: []byte(text)}}, descriptors.Options{})
	if err != nil {
		t.Errorf("%v in:\n%s", err, text)
	} else if len(config.Warnings) > 0 {
		t.Errorf("%v in:\n%s", config.Warnings, text)
	}
}

var (
	relativeLink = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`)
	heading      = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnchor  = regexp.MustCompile(`[^\w -]`)
)

// anchorsOf names a page's headings as GitHub does.
func anchorsOf(page string) map[string]bool {
	anchors := map[string]bool{}
	for _, match := range heading.FindAllStringSubmatch(page, -1) {
		words := notInAnchor.ReplaceAllString(strings.ToLower(match[1]), "")
		anchors[strings.ReplaceAll(words, " ", "-")] = true
	}
	return anchors
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	for _, path := range manuals(t) {
		for _, link := range relativeLink.FindAllStringSubmatch(testenv.ReadFile(t, path), -1) {
			file, anchor := link[1], link[2]
			target := filepath.Join(filepath.Dir(path), cmp.Or(file, filepath.Base(path)))
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", path, err)
			} else if anchor != "" && !anchorsOf(testenv.ReadFile(t, target))[anchor] {
				t.Errorf("%s: %s has no heading %s", path, target, anchor)
			}
		}
	}
}

func TestReadmeListsEveryPage(t *testing.T) {
	readme := testenv.ReadFile(t, testenv.Root("README.md"))
	for _, path := range manuals(t) {
		if filepath.Dir(path) == testenv.Root("docs") && !strings.Contains(readme, "(docs/"+filepath.Base(path)+")") {
			t.Errorf("the README has no link to %s", path)
		}
	}
}
