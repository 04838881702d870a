package policy

import (
	"encoding/json"
	"maps"
	"slices"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestSchemaHasTheLoadersKeys(t *testing.T) {
	type object struct{ Properties map[string]json.RawMessage }
	var schema struct {
		object
		Defs map[string]object `json:"$defs"`
	}
	testenv.Must(t, json.Unmarshal([]byte(testenv.ReadFile(t, testenv.Root("schema", "policy.schema.json"))), &schema))
	schema.Defs["policy"] = schema.object
	for name, keys := range map[string][]string{
		"policy":     Keys,
		"rule":       ruleKeys,
		"assignment": assignKeys,
		"rate":       rateKeys,
		"quota":      quotaKeys,
		"concurrent": concurrentKeys,
		"count":      countKeys,
		"ban":        banKeys,
	} {
		if got := slices.Sorted(maps.Keys(schema.Defs[name].Properties)); !slices.Equal(got,
			slices.Sorted(slices.Values(keys))) {
			t.Errorf("%s: the schema has %q, and the loader %q", name, got, keys)
		}
	}
}
