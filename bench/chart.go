package main

import (
	"fmt"
	"html"
	"os"
	"strings"
)

// A panel is a titled group of bars.
type panel struct {
	title string
	rows  []*row
}

// writeChart draws each row's CPU a call as a bar, with Redis's part darker.
func writeChart(path string, panels []panel) {
	const left, barWidth, lineHeight, width = 260, 400, 22, 720
	longest := 0.0
	for _, p := range panels {
		for _, r := range p.rows {
			longest = max(longest, r.median(cpu))
		}
	}
	var body strings.Builder
	y := 24
	text := func(x int, attributes, content string) {
		fmt.Fprintf(&body, "<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, attributes, html.EscapeString(content))
	}
	bar := func(micros float64, colour string) int {
		length := int(barWidth * micros / longest)
		fmt.Fprintf(&body, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"15\" fill=\"%s\"/>\n", left, y-12, length,
			colour)
		return length
	}
	text(12, "", "CPU microseconds a call from 100 clients, server plus Redis (the darker part). Less is better.")
	for _, p := range panels {
		y += lineHeight * 3 / 2
		text(12, `font-weight="bold"`, p.title)
		for _, r := range p.rows {
			y += lineHeight
			light := "#5db4f2"
			dark := "#0b5a94"
			if r.baseline {
				light = "#b8c0c9"
				dark = "#66727f"
			}
			text(left-8, `text-anchor="end"`, r.name)
			text(left+6+bar(r.median(cpu), light), "", fmt.Sprintf("%.1f", r.median(cpu)))
			bar(r.median(redisCPU), dark)
		}
	}
	svg := fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d"
 font-family="sans-serif" font-size="13" fill="#1c2530">
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`, width, y+lineHeight, body.String())
	check(os.WriteFile(path, []byte(svg), 0o644))
}
