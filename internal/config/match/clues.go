package match

import (
	"regexp/syntax"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Go's regexp takes microseconds to reject a user agent, and a search for a plain
// text takes nanoseconds. So a pattern is tried only on a value that has one of the
// texts that any match must contain.

const maxClues = 64

// cluesOf returns nil if it finds no such texts.
func cluesOf(re *syntax.Regexp) []string {
	texts, _ := textsOf(re)
	if shortest(texts) == 0 {
		return nil
	}
	slices.Sort(texts)
	return slices.Compact(texts)
}

// textsOf returns folded texts of which any match of re has one, or nil. If they are
// whole, the match is nothing but one of them.
func textsOf(re *syntax.Regexp) (texts []string, whole bool) {
	switch re.Op {
	case syntax.OpLiteral:
		return []string{fold(string(re.Rune))}, true
	case syntax.OpEmptyMatch, syntax.OpBeginLine, syntax.OpEndLine, syntax.OpBeginText, syntax.OpEndText,
		syntax.OpWordBoundary, syntax.OpNoWordBoundary:
		return []string{""}, true
	case syntax.OpCharClass:
		return textsOfClass(re.Rune)
	case syntax.OpCapture:
		return textsOf(re.Sub[0])
	case syntax.OpPlus:
		texts, _ = textsOf(re.Sub[0])
		return texts, false
	case syntax.OpAlternate:
		return textsOfAny(re.Sub)
	case syntax.OpConcat:
		return textsOfSequence(re.Sub)
	}
	return nil, false
}

func textsOfClass(ranges []rune) (texts []string, whole bool) {
	const fewRunes = 4
	for bounds := range slices.Chunk(ranges, 2) {
		for r := bounds[0]; r <= bounds[1]; r++ {
			if texts = append(texts, fold(string(r))); len(texts) > fewRunes {
				return nil, false
			}
		}
	}
	return texts, texts != nil
}

func textsOfAny(alternatives []*syntax.Regexp) (texts []string, whole bool) {
	whole = true
	for _, alternative := range alternatives {
		own, isWhole := textsOf(alternative)
		if own == nil || len(texts)+len(own) > maxClues {
			return nil, false
		}
		texts = append(texts, own...)
		whole = whole && isWhole
	}
	return texts, whole
}

// textsOfSequence joins the parts that are whole, and takes the most telling run of them.
func textsOfSequence(parts []*syntax.Regexp) (best []string, whole bool) {
	consider := func(texts []string) {
		if best == nil || shortest(texts) > shortest(best) {
			best = texts
		}
	}
	run := []string{""}
	whole = true
	for _, part := range parts {
		texts, isWhole := textsOf(part)
		if isWhole && len(run)*len(texts) <= maxClues {
			run = product(run, texts)
			continue
		}
		consider(run)
		consider(texts)
		run, whole = []string{""}, false
	}
	consider(run)
	return best, whole
}

func product(starts, ends []string) (texts []string) {
	for _, start := range starts {
		for _, end := range ends {
			texts = append(texts, start+end)
		}
	}
	return texts
}

func shortest(texts []string) int {
	if len(texts) == 0 {
		return 0
	}
	return len(slices.MinFunc(texts, func(a, b string) int { return len(a) - len(b) }))
}

// fold gives all the cases of a text one spelling, in lower case where it is ASCII.
func fold(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return strings.ToLower(text)
	}
	return strings.Map(func(r rune) rune {
		least := r
		for other := unicode.SimpleFold(r); other != r; other = unicode.SimpleFold(other) {
			least = min(least, other)
		}
		return unicode.ToLower(least)
	}, text)
}
