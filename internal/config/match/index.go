package match

import (
	"math"
	"slices"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// An Index finds the matchers that a request might meet without trying them
// all. Each is filed under one of its conditions: the one it shares with the
// fewest others.
type Index struct {
	matchers []Matcher
	unfiled  []int
	byValue  []valueIndex
	networks networks
	paths    pathNode
}

type valueIndex struct {
	attribute string
	numbers   map[string][]int
}

// A pathNode stands for the patterns that share their first segments.
type pathNode struct {
	literal       map[string]*pathNode
	wildcard      *pathNode
	ends, anyRest []int
}

// NewIndex numbers the matchers from zero.
func NewIndex(matchers []Matcher) *Index {
	uses := map[rules.Entry]int{}
	for _, m := range matchers {
		for _, c := range m {
			for _, text := range c.written {
				uses[rules.Entry{Key: c.Attribute, Value: text}]++
			}
		}
	}
	x := &Index{matchers: matchers}
	for number, m := range matchers {
		var rarest *Condition
		fewest := math.MaxInt
		for _, c := range m {
			shared := 0
			for _, text := range c.written {
				shared = max(shared, uses[rules.Entry{Key: c.Attribute, Value: text}])
			}
			if shared < fewest && c.isIndexable() {
				rarest = c
				fewest = shared
			}
		}
		x.file(number, rarest)
	}
	return x
}

func (x *Index) file(number int, c *Condition) {
	if c == nil {
		x.unfiled = append(x.unfiled, number)
		return
	}
	for _, pattern := range c.paths {
		x.paths.add(pattern, number)
	}
	for prefix := range c.networks.byPrefix {
		x.networks.add(prefix, number)
	}
	for value := range c.values {
		at := slices.IndexFunc(x.byValue, func(v valueIndex) bool { return v.attribute == c.Attribute })
		if at < 0 {
			at = len(x.byValue)
			x.byValue = append(x.byValue, valueIndex{c.Attribute, map[string][]int{}})
		}
		x.byValue[at].numbers[value] = append(x.byValue[at].numbers[value], number)
	}
}

// Candidates returns, in order, the numbers of all the matchers that r meets,
// and perhaps others. The slice lasts until r is next looked up.
func (x *Index) Candidates(r *Request) []int {
	if len(x.matchers) == len(x.unfiled) {
		return x.unfiled
	}
	found := r.candidates[:0]
	found = append(found, x.unfiled...)
	for _, v := range x.byValue {
		if v.attribute != rules.AttrGroup {
			found = append(found, v.numbers[r.Get(v.attribute)]...)
			continue
		}
		for group := range r.groups {
			found = append(found, v.numbers[group]...)
		}
	}
	found = x.networks.appendHolding(found, r.addr)
	found = x.paths.appendMatching(found, r.segments)
	slices.Sort(found)
	r.candidates = slices.Compact(found)
	return r.candidates
}

// First returns the number of the first matcher that r meets.
func (x *Index) First(r *Request) (number int, found bool) {
	for _, number := range x.Candidates(r) {
		if failed, _ := x.matchers[number].Match(r); failed == nil {
			return number, true
		}
	}
	return 0, false
}

// Matcher returns the matcher with a number.
func (x *Index) Matcher(number int) Matcher { return x.matchers[number] }

// Matchers returns them all, by number.
func (x *Index) Matchers() []Matcher { return x.matchers }

// Covers reports whether one of the matchers surely meets every request that m
// does. It tries only those that one such request meets.
func (x *Index) Covers(m Matcher) bool {
	return slices.ContainsFunc(x.Candidates(m.example()), func(number int) bool { return x.matchers[number].Covers(m) })
}

func (n *pathNode) add(pattern *PathPattern, number int) {
	for _, segment := range pattern.segments {
		n = n.child(segment)
	}
	if pattern.anyRest {
		n.anyRest = append(n.anyRest, number)
	} else {
		n.ends = append(n.ends, number)
	}
}

func (n *pathNode) child(segment Glob) *pathNode {
	if !segment.IsLiteral() {
		if n.wildcard == nil {
			n.wildcard = &pathNode{}
		}
		return n.wildcard
	}
	if n.literal == nil {
		n.literal = map[string]*pathNode{}
	}
	if n.literal[segment[0]] == nil {
		n.literal[segment[0]] = &pathNode{}
	}
	return n.literal[segment[0]]
}

func (n *pathNode) appendMatching(numbers []int, segments []string) []int {
	if n == nil {
		return numbers
	}
	numbers = append(numbers, n.anyRest...)
	if len(segments) == 0 {
		return append(numbers, n.ends...)
	}
	numbers = n.literal[segments[0]].appendMatching(numbers, segments[1:])
	return n.wildcard.appendMatching(numbers, segments[1:])
}
