package integration

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

func manuals(t *testing.T) []string {
	paths, err := filepath.Glob(testenv.Root("docs", "*.md"))
	testenv.Must(t, err)
	return append(paths, testenv.Root("README.md"), testenv.Root("CONTRIBUTING.md"))
}

// Each YAML snippet in the docs is a whole configuration, a list of rules, or
// lines from the example that its first line names.
func TestEverySnippetLoads(t *testing.T) {
	snippets := 0
	for _, path := range manuals(t) {
		for _, match := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(testenv.ReadFile(t,
			path), -1) {
			text := match[1]
			snippets++
			if source, isExcerpt := strings.CutPrefix(text, "# From "); isExcerpt {
				source, text, _ = strings.Cut(source, "\n")
				testenv.Must(t, yaml.Unmarshal([]byte(text), &yaml.Node{}))
				testenv.Contains(t, strings.Join(strings.Fields(testenv.ReadFile(t, testenv.Root(source))), " "),
					strings.Join(strings.Fields(text), " "))
				continue
			}
			if strings.HasPrefix(text, "- name:") {
				text = "domain: api\nrules:\n" + text
			}
			config, err := descriptors.Parse([]descriptors.File{{Name: path, Text: []byte(text)}},
				descriptors.Options{})
			if err != nil {
				t.Errorf("%v in:\n%s", err, text)
			} else if len(config.Warnings) > 0 {
				t.Errorf("%v in:\n%s", config.Warnings, text)
			}
		}
	}
	if snippets == 0 {
		t.Error("found no snippets")
	}
}

var relativeLink = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`)

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	for _, path := range manuals(t) {
		for _, link := range relativeLink.FindAllStringSubmatch(testenv.ReadFile(t, path), -1) {
			file, anchor := link[1], link[2]
			target := filepath.Join(filepath.Dir(path), cmp.Or(file, filepath.Base(path)))
			heading := regexp.MustCompile(`(?im)^#+ ` + strings.ReplaceAll(anchor, "-", "[ -]") + `$`)
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", path, err)
			} else if anchor != "" && !heading.MatchString(testenv.ReadFile(t, target)) {
				t.Errorf("%s: %s has no heading %s", path, target, anchor)
			}
		}
	}
}
