package descriptors

import (
	"fmt"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func parse(text string) (*Config, error) {
	return Parse([]File{{Name: "f.yaml", Text: []byte(text)}}, Options{})
}

func mustParse(t testing.TB, text string) *Config {
	t.Helper()
	config, err := parse(text)
	testenv.Must(t, err)
	return config
}

// callOf builds a call to the domain "api". Descriptors are split by "; " and
// entries by spaces.
func callOf(attributes string) *Call {
	call := &Call{Domain: "api"}
	for descriptor := range strings.SplitSeq(attributes, "; ") {
		var d Descriptor
		for entry := range strings.FieldsSeq(descriptor) {
			key, value, _ := strings.Cut(entry, "=")
			d.Entries = append(d.Entries, Entry{Key: key, Value: value})
		}
		call.Descriptors = append(call.Descriptors, d)
	}
	return call
}

func planOf(t testing.TB, config *Config, call *Call) *Plan {
	t.Helper()
	var plan Plan
	testenv.Must(t, config.Plan(call, &plan))
	return &plan
}

// summary lists a plan's checks as rule:count(subject).
func summary(plan *Plan) string {
	var checks []string
	for i, c := range plan.Checks {
		checks = append(checks, fmt.Sprintf("%s:%d(%s)", plan.Matches[i].Rule.Name, c.Limit.Count, c.Subject))
	}
	if plan.Exempt {
		return "exempt"
	}
	return strings.Join(checks, " ")
}

func expectPlans(t *testing.T, text string, want map[string]string) {
	t.Helper()
	config := mustParse(t, text)
	for attributes, want := range want {
		if got := summary(planOf(t, config, callOf(attributes))); got != want {
			t.Errorf("%s\n got %s\nwant %s", attributes, got, want)
		}
	}
}
