// Package display makes text for people to read: periods in words, and what
// clients sent in a form that is safe to print.
package display

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

const day = 24 * time.Hour

var units = []struct {
	name   string
	length time.Duration
}{
	{"year", 365 * day}, {"month", 30 * day}, {"week", 7 * day}, {"day", day},
	{"hour", time.Hour}, {"minute", time.Minute}, {"second", time.Second},
}

// Period returns what follows "per": "minute", or "10 seconds".
func Period(d time.Duration) string {
	for _, unit := range units {
		switch {
		case d == unit.length:
			return unit.name
		case d%unit.length == 0 && unit.length <= day:
			return fmt.Sprintf("%d %ss", d/unit.length, unit.name)
		}
	}
	return d.String()
}

// maxClip is enough to recognise a client by.
const maxClip = 200

// Clip returns a copy of text that is short, valid UTF-8 and free of control
// characters, and so safe to keep, log or print on a terminal.
func Clip(text string) string {
	more := ""
	if len(text) > maxClip {
		end := maxClip
		for end > maxClip-utf8.UTFMax && !utf8.RuneStart(text[end]) {
			end--
		}
		text = text[:end]
		more = "…"
	}
	return strings.Clone(Whole(text)) + more
}

// Whole returns text in Go's quotes, unless it is plain.
func Whole(text string) string {
	if IsPlain(text) {
		return text
	}
	return strconv.Quote(text)
}

// IsPlain reports whether text is valid UTF-8, and all of it prints.
func IsPlain(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) })
}

// Client returns the subject of a check as people should see it.
func Client(subject string) string {
	if subject == "" {
		return "(everyone)"
	}
	return Clip(subject)
}

// Length is Period with its number, as in "1 hour".
func Length(d time.Duration) string {
	text := Period(d)
	if text[0] > '9' {
		return "1 " + text
	}
	return text
}
