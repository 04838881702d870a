package testenv

import (
	"slices"
	"strings"
	"testing"
)

// Equal fails the test unless got is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}

// Contains fails the test unless text holds each part.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("want %q in:\n%s", part, text)
		}
	}
}

// Omits fails the test if text holds any of the parts.
func Omits(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("want no %q in:\n%s", part, text)
		}
	}
}

// ExpectLines fails the test unless text has each line, however it is spaced.
func ExpectLines(t testing.TB, text string, want ...string) {
	t.Helper()
	var lines []string
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(line, "#") && !strings.HasPrefix(line, "go_") { // The bulk of a metrics page.
			lines = append(lines, strings.Join(strings.Fields(line), " "))
		}
	}
	for _, line := range want {
		if !slices.Contains(lines, line) {
			t.Errorf("want the line %q in:\n%s", line, strings.Join(lines, "\n"))
		}
	}
}
