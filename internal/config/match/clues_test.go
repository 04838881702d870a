package match

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestClues(t *testing.T) {
	for source, want := range map[string]string{
		`(?i)Bot|bing|crawl`: "[bing bot crawl]",
		`^/v[12]/\w+/export`: "[/export]",
		`^curl/\d+`:          "[curl/]",
		`bot|\d`:             "[]",
		`(bot)?`:             "[]",
	} {
		x, err := compileRegex(source, false)
		testenv.Must(t, err)
		testenv.Equal(t, source, fmt.Sprint(x.clues), want)
	}
}

func TestCluesChangeNoAnswer(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	pick := func(values ...string) string { return values[random.IntN(len(values))] }
	var pattern func(depth int) string
	pattern = func(depth int) string {
		if depth == 0 {
			return pick("a", "k", "S", "é", "ab", "[ak]", "[^a]", ".", "^", "$", `\b`, "σ", `\x{FFFD}`)
		}
		format := pick("%s%s", "%s%s", "(%s|%s)", "(%s)?%s", "(%s)+%s", "(%s)*%s", "(?i:%s)%s", "(%s){2}%s")
		return fmt.Sprintf(format, pattern(depth-1), pattern(random.IntN(depth)))
	}
	matched := 0
	for range 2000 {
		x, err := compileRegex(pattern(3), random.IntN(4) == 0)
		testenv.Must(t, err)
		for range 40 {
			var value strings.Builder
			for range random.IntN(8) {
				value.WriteString(pick("a", "a", "b", "k", "K", "\u212a", "S", "ſ", "é", "É", "ς", "Σ", "\xff", "\n"))
			}
			want := x.MatchString(value.String())
			if got := x.matches(value.String(), &Request{}); got != want {
				t.Fatalf("%v with the clues %q gave %v for %q", x, x.clues, got, value.String())
			} else if got && x.clues != nil {
				matched++
			}
		}
	}
	if matched < 1000 {
		t.Errorf("only %d values matched by their clues", matched)
	}
}
