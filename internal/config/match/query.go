package match

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// Upstreams disagree on which value of a repeated parameter counts, whether ";"
// parts parameters, and whether "#" ends the query. As with a path, each way to
// take it is a reading.

// maxQueryReadings bounds those that a policy can tell apart.
const maxQueryReadings = 64

var errManyValues = fmt.Errorf("%w, or a query that repeats its parameters too often", rules.ErrValueTooLong)

// A Parameter is one that a policy reads, as the attribute query.NAME.
type Parameter struct {
	attribute string
	// listed are the values that conditions name. Unless isOpen, all others are alike.
	listed map[string]bool
	isOpen bool
}

// NewParameter returns the parameter for an attribute, given all of a policy's
// matchers and whether any rule counts by it.
func NewParameter(attribute string, matchers []Matcher, isCounted bool) Parameter {
	p := Parameter{attribute: attribute, listed: map[string]bool{"": true}, isOpen: isCounted}
	for _, m := range matchers {
		for _, c := range m {
			if c.Attribute != attribute {
				continue
			}
			p.isOpen = p.isOpen || len(c.regexes) > 0
			for value := range c.values {
				p.listed[value] = true
			}
		}
	}
	return p
}

// A Query is one reading: a value for each parameter, which may be empty.
type Query []rules.Entry

// Queries returns the readings of the request's query. There is one at least.
func (r *Request) Queries(parameters []Parameter) ([]Query, error) {
	readings := []Query{nil}
	for _, p := range parameters {
		if r.sent(p.attribute) != "" {
			continue
		}
		var longer []Query
		for _, value := range p.valuesIn(r.target) {
			for _, q := range readings {
				longer = append(longer, append(slices.Clip(q), rules.Entry{Key: p.attribute, Value: value}))
			}
		}
		if readings = longer; len(readings) > maxQueryReadings {
			return nil, errManyValues
		}
	}
	return readings, nil
}

// SetQuery takes one of the query's readings.
func (r *Request) SetQuery(q Query) { r.query = q }

// valuesIn returns the values that differ to the policy, and stops once there are too many.
func (p Parameter) valuesIn(target string) (values []string) {
	name := strings.TrimPrefix(p.attribute, rules.QueryPrefix)
	add := func(value string) {
		isAlike := func(other string) bool {
			return other == value || !p.isOpen && !p.listed[other] && !p.listed[value]
		}
		if len(values) <= maxQueryReadings && !slices.ContainsFunc(values, isAlike) {
			values = append(values, value)
		}
	}
	beforeFragment, _, _ := strings.Cut(target, "#")
	for _, text := range branch([]string{beforeFragment, target}, asWritten, partAtSemicolons) {
		_, query, _ := strings.Cut(text, "?")
		found := false
		for argument := range strings.SplitSeq(query, "&") {
			if key, value, _ := strings.Cut(argument, "="); unescapeQuery(key) == name {
				add(unescapeQuery(value))
				found = true
			}
		}
		if !found {
			add("")
		}
	}
	return values
}

func partAtSemicolons(target string) string { return strings.ReplaceAll(target, ";", "&") }

// unescapeQuery leaves a bad escape as it is, and decodes the rest.
func unescapeQuery(text string) string {
	if !strings.ContainsAny(text, "%+") {
		return text
	}
	b := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		c := text[i]
		if c == '+' {
			c = ' '
		} else if c == '%' && i+2 < len(text) {
			if code, err := strconv.ParseUint(text[i+1:i+3], 16, 8); err == nil {
				c = byte(code)
				i += 2
			}
		}
		b = append(b, c)
	}
	return string(b)
}
