package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
)

// A row is one case of a suite.
type row struct {
	name string
	run  func() sample
	// baseline marks a row that the others are compared with.
	baseline bool
	samples  []sample
}

// A column is one figure of a sample.
type column struct {
	title, format string
	of            func(sample) float64
}

var (
	perSecond    = column{"calls/s", "%.0f", func(s sample) float64 { return s.perSecond }}
	p50          = column{"p50 µs", "%.0f", func(s sample) float64 { return s.p50 }}
	p99          = column{"p99 µs", "%.0f", func(s sample) float64 { return s.p99 }}
	cpu          = column{"CPU µs", "%.1f", func(s sample) float64 { return s.cpu }}
	redisCPU     = column{"Redis µs", "%.2f", func(s sample) float64 { return s.redisCPU }}
	reachedRedis = column{"% to Redis", "%.2f", func(s sample) float64 { return 100 * s.reachedRedis }}
	waited       = column{"% waited", "%.2f", func(s sample) float64 { return 100 * s.waited }}
	perExchange  = column{"calls/trip", "%.1f", func(s sample) float64 { return s.perExchange }}
)

func (r *row) sorted(c column) []float64 {
	values := make([]float64, len(r.samples))
	for i, s := range r.samples {
		values[i] = c.of(s)
	}
	slices.Sort(values)
	return values
}

func (r *row) median(c column) float64 { return r.sorted(c)[len(r.samples)/2] }

// interleave runs every row in turn, round after round, so that a slow spell of
// the machine falls on all alike. The first round only warms up.
func interleave(rows []*row) {
	for round := range 1 + *rounds {
		for _, r := range rows {
			if s := r.run(); round > 0 {
				r.samples = append(r.samples, s)
			}
		}
	}
}

// compare runs rows and prints their medians. Each figure is followed by its
// ratio to that of each baseline. The spread is that of the first column.
func compare(title string, rows []*row, columns ...column) {
	interleave(rows)
	lines := [][]string{{"case"}}
	for _, c := range columns {
		lines[0] = append(lines[0], c.title)
	}
	lines[0] = append(lines[0], "spread")
	for _, r := range rows {
		line := []string{r.name}
		for _, c := range columns {
			cell := fmt.Sprintf(c.format, r.median(c))
			for _, base := range rows {
				if base.baseline && !r.baseline && base.median(c) > 0 {
					cell += fmt.Sprintf(" ×%.2f", r.median(c)/base.median(c))
				}
			}
			line = append(line, cell)
		}
		first := r.sorted(columns[0])
		lines = append(lines,
			append(line, fmt.Sprintf("±%.0f%%", 50*(first[len(first)-1]-first[0])/r.median(columns[0]))))
	}
	printTable(title, lines)
}

func printTable(title string, lines [][]string) {
	fmt.Printf("\n%s\n", title)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	for _, line := range lines {
		fmt.Fprintln(table, " ", strings.Join(line, "\t"))
	}
	check(table.Flush())
}
