package yamlfile

import (
	"regexp"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func countValues(n *yaml.Node) int {
	count := 1
	for _, child := range n.Content {
		count += countValues(child)
	}
	return count
}

func TestValuesAreCountedBeforeParsing(t *testing.T) {
	texts := []string{
		regexp.MustCompile(`#.*`).ReplaceAllString(testenv.ReadFile(t, testenv.Root("examples", "policy.yaml")), ""),
	}
	for _, shape := range [][3]string{
		{"k: [", "a,", "]"}, {"k: {", "a,", "}"}, {"[", `{"a":"b, c"},`, "]"}, {"[", "[],", "]"}, {"[", "a: b,", "]"},
		{"", "- a\n", ""}, {"", "-\n", ""}, {"", "- - k: v\n", ""}, {"", "k: it's [a, b]\n", ""},
		{"k: !!seq &x [", "&a 'b''s',\n", "]"}, {"", "k: |\n  - a: [b, c]\n\n  d: e\n", ""}, {"", "---\na\n", ""},
	} {
		texts = append(texts, shape[0]+strings.Repeat(shape[1], 100)+shape[2])
	}
	for _, text := range texts {
		roots, err := decodeAll([]byte(text))
		testenv.Must(t, err)
		values := countValues(&yaml.Node{Content: roots}) - 1
		if lineOverBudget([]byte(text), values) != 0 || lineOverBudget([]byte(text), values*9/10) == 0 {
			t.Errorf("the %d values were miscounted in:\n%.100s", values, text)
		}
	}
}

func TestCommentsCountTowardsTheBound(t *testing.T) {
	text := []byte(strings.Repeat("- a # b: [c, d, e, f]\n", 100))
	testenv.Equal(t, "line", lineOverBudget(text, 10*(1+nodesPerComment)), 11)
}
