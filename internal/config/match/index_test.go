package match

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestIndexMissesNoMatcher(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(values ...string) string { return values[random.IntN(len(values))] }
	var text strings.Builder
	for range 300 {
		fmt.Fprintf(&text, "---\n{%s%s%s%s}\n",
			pick("", "path: /a,", "path: /a/**,", "path: '/{x}/b',", "path: [/b/b*, /a/*/c],", "path: /**,",
				"path: /,"),
			pick("", "", "user: u,", "user: [u, v],", "user: '*',", "user: {not: u},", "user: [w, {regex: v}],"),
			pick("", "", "ip: 10.0.0.0/8,", "ip: [10.1.0.0/16, '::/0'],", "ip: '*',"),
			pick("", "", "host: '*.x',", "host: [a.x, b],"))
	}
	var matchers []Matcher
	reader := yamlfile.NewReader(func(s yamlfile.Source, n *yaml.Node) {
		matchers = append(matchers, Load(s, n, "match", PathStyle{}))
	})
	reader.Read("matches", []byte(text.String()))
	testenv.Must(t, reader.Err())
	index := NewIndex(matchers)

	matched := 0
	for range 500 {
		entries := []rules.Entry{
			{Key: "path", Value: pick("", "/", "/a", "/a/b", "/b/bb", "/a/b/c")},
			{Key: "user", Value: pick("", "u", "v", "w")},
			{Key: "ip", Value: pick("", "10.1.0.1", "10.2.0.1", "::1", "x")},
			{Key: "host", Value: pick("", "a.x", "b")},
		}
		var r Request
		r.Read(&rules.Call{Descriptors: []rules.Descriptor{{Entries: entries}}}, Needs{Host: true, Path: true})
		candidates := index.Candidates(&r)
		testenv.Equal(t, "in order", slices.IsSorted(candidates), true)
		for number, m := range matchers {
			if failed, _ := m.Match(&r); failed != nil {
				continue
			}
			matched++
			if !slices.Contains(candidates, number) {
				t.Fatalf("the index missed %v for %v", m, entries)
			}
		}
	}
	if matched == 0 {
		t.Fatal("nothing matched")
	}
}
