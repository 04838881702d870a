package yamlfile

import (
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/pkg/engine"
)

// A decimal point needs a suffix: 1.000 is one to some people and a thousand to others.
var countForm = regexp.MustCompile(`(?i)^(?:(\d+|\d{1,3}(?:[,_ ]\d{3})+)|(\d+(?:\.\d+)?) ?([km]))$`)

// SingleSpaced trims text, and makes each run of white space one space.
func SingleSpaced(text string) string { return strings.Join(strings.Fields(text), " ") }

// ParseCount reads a whole number of at most 2^53, such as 100, 10,000 or 1.5k.
func ParseCount(text string) (int64, bool) {
	if count, err := strconv.ParseUint(text, 10, 53); err == nil {
		return int64(count), true
	}
	parts := countForm.FindStringSubmatch(SingleSpaced(text))
	if parts == nil || len(text) > 32 {
		return 0, false
	}
	digits := strings.NewReplacer(",", "", "_", "", " ", "").Replace(parts[1] + parts[2])
	exponent := map[string]string{"k": "e3", "m": "e6"}[strings.ToLower(parts[3])]
	count, _ := new(big.Rat).SetString(digits + exponent)
	if !count.IsInt() || count.Cmp(big.NewRat(engine.MaxCount, 1)) > 0 {
		return 0, false
	}
	return count.Num().Int64(), true
}

var (
	leadingDigits = regexp.MustCompile(`^\d{1,3}(,\d{3})*$`)
	thousands     = regexp.MustCompile(`^\d{3}(\D|$)`)
)

// RejoinThousands mends [10,000/day] and {rate: 10,000/day}, which YAML splits
// at the comma. Neither part would be valid alone.
func RejoinThousands(n *yaml.Node) *yaml.Node {
	if n.Style&yaml.FlowStyle == 0 {
		return n
	}
	width := 1
	if n.Kind == yaml.MappingNode {
		width = 2
	}
	mended := *n
	mended.Content = nil
	for item := range slices.Chunk(n.Content, width) {
		last := len(mended.Content) - 1
		if last < 0 || width == 2 && !IsNull(item[1]) || !continues(mended.Content[last], item[0]) {
			mended.Content = append(mended.Content, item...)
			continue
		}
		joined := *mended.Content[last]
		joined.Value += "," + item[0].Value
		mended.Content[last] = &joined
	}
	return &mended
}

// continues reports whether next is more digits of a number, straight after its comma.
func continues(number, next *yaml.Node) bool {
	adjacent := next.Line == number.Line && next.Column == number.Column+len(number.Value)+1
	return adjacent && thousands.MatchString(next.Value) && leadingDigits.MatchString(number.Value)
}
