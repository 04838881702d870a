package integration

import (
	"context"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

// A recipeRow is a line of a recipe's table.
type recipeRow struct {
	circumstance  string // what stands before the attributes
	attributes    string
	sent, allowed int
	deniedBy      string
}

var recipeCells = regexp.MustCompile("^\\| (?:(.+): )?`(.+)` \\| ([\\d,]+) \\| ([\\d,]+) \\|(.*)\\|$")

// TestRecipes holds each recipe's policy to the answers in its table.
func TestRecipes(t *testing.T) {
	recipes := strings.Split(testenv.ReadFile(t, testenv.Root("docs", "recipes.md")), "\n## ")[1:]
	if len(recipes) == 0 {
		t.Fatal("found no recipes")
	}
	for _, recipe := range recipes {
		need, _, _ := strings.Cut(recipe, "\n")
		t.Run(need, func(t *testing.T) {
			snippets := snippetsOf(recipe)
			rows := rowsOf(t, recipe)
			if len(snippets) != 1 || len(rows) == 0 {
				t.Fatal("a recipe needs one policy, and a table of its answers")
			}
			rig := limitertest.New(t, snippets[0].policy())
			for _, row := range rows {
				row.check(t, rig)
			}
		})
	}
}

func rowsOf(t *testing.T, recipe string) (rows []recipeRow) {
	_, table, _ := strings.Cut(recipe, "| --- |\n")
	for line := range strings.Lines(table) {
		if !strings.HasPrefix(line, "|") {
			break
		}
		cells := recipeCells.FindStringSubmatch(strings.TrimSpace(line))
		if cells == nil {
			t.Fatalf("cannot read the row %s", line)
		}
		rows = append(rows, recipeRow{
			circumstance: cells[1],
			attributes:   cells[2],
			sent:         withCommas(t, cells[3]),
			allowed:      withCommas(t, cells[4]),
			deniedBy:     strings.TrimSpace(cells[5]),
		})
	}
	return rows
}

func withCommas(t *testing.T, number string) int {
	n, err := strconv.Atoi(strings.ReplaceAll(number, ",", ""))
	testenv.Must(t, err)
	return n
}

func (row recipeRow) check(t *testing.T, rig *limitertest.Rig) {
	call := limitertest.Call(row.attributes)
	row.bringAbout(t, rig, call)
	allowed := 0
	var last *limiter.Answer
	for range row.sent {
		if last = rig.Decide(context.Background(), call); last.Allowed {
			allowed++
		}
	}
	testenv.Equal(t, row.attributes+": allowed", allowed, row.allowed)
	testenv.Equal(t, row.attributes+": denied by", denierOf(last), row.deniedBy)
}

// bringAbout sets up the row's circumstance.
func (row recipeRow) bringAbout(t *testing.T, rig *limitertest.Rig, call *descriptors.Call) {
	pause, isPause := strings.CutSuffix(row.circumstance, " later")
	amount, isReport := strings.CutPrefix(row.circumstance, "A report of ")
	switch {
	case isPause:
		d, err := time.ParseDuration(pause)
		testenv.Must(t, err)
		rig.Advance(d)
	case isReport:
		call.Descriptors[0].Hits = uint64(withCommas(t, amount))
		call.Descriptors[0].HasHits = true
	case row.circumstance == "With Redis down":
		store, err := redisstore.New("redis://"+testenv.FreeAddr(t), redisstore.Options{Logger: rig.Logger()})
		testenv.Must(t, err)
		t.Cleanup(func() { testenv.Must(t, store.Close()) })
		rig.Store = store
	case row.circumstance != "":
		t.Fatalf("unknown circumstance %q", row.circumstance)
	}
}

func denierOf(a *limiter.Answer) string {
	if !a.Allowed {
		return a.Shown.Rule.Name
	}
	for _, o := range a.Outcomes {
		if o.Role == rules.Shadow && !o.Result.Allowed {
			return o.Rule.Name + ", in shadow"
		}
	}
	return ""
}
