// Package limits reads the keys that both formats have: rates, algorithms,
// fallbacks and header styles.
package limits

import (
	"slices"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A Tuning is the keys that choose an algorithm and set its option.
type Tuning struct {
	given     bool
	algorithm engine.Algorithm
	burst     int64
	maxDelay  time.Duration
}

// TuningKeys are the keys that LoadTuning reads.
var TuningKeys = []string{string(algorithm.Burst), "algorithm", string(algorithm.MaxDelay)}

// LoadTuning takes an option to imply its algorithm, unless another is named.
func LoadTuning(s yamlfile.Source, f yamlfile.Fields) (t Tuning) {
	if n := t.option(f, algorithm.MaxDelay); n != nil && n.Value != "0" && n.Value != "0s" {
		t.maxDelay = Duration(s, n, string(algorithm.MaxDelay))
	}
	if n := t.option(f, algorithm.Burst); n != nil {
		t.burst = s.Number(n, string(algorithm.Burst), 1, engine.MaxCount)
	}
	if n := f.Get("algorithm"); n != nil {
		t.given = true
		t.algorithm = yamlfile.Choose(s, n, "algorithm", t.algorithm, algorithm.Rates[engine.Algorithm]()...)
	}
	return t
}

// option returns an option's value, or nil. If it is given, so is its algorithm.
func (t *Tuning) option(f yamlfile.Fields, option algorithm.Option) *yaml.Node {
	n := f.Get(string(option))
	if n != nil {
		t.given = true
		t.algorithm = algorithm.With[engine.Algorithm](option)
	}
	return n
}

// Apply returns l with the tuning's algorithm and options, if any key was given.
func (t Tuning) Apply(l engine.Limit) engine.Limit {
	if t.given {
		l.Algorithm = t.algorithm
		l.Burst = t.burst
		l.MaxDelay = t.maxDelay
	}
	if l.Count == 0 {
		l.Burst = 0 // A rate of zero denies all.
	}
	return l
}

// Duration reads a length of time.
func Duration(s yamlfile.Source, n *yaml.Node, what string) time.Duration {
	unit, err := ParsePeriod(n.Value)
	if err != nil {
		s.Mismatch(n, what, err.Error())
		return time.Second
	}
	return unit.Length
}

// Fallback reads on_store_failure.
func Fallback(s yamlfile.Source, f yamlfile.Fields, otherwise engine.Fallback) engine.Fallback {
	return yamlfile.Choose(s, f.Get("on_store_failure"), "on_store_failure", otherwise,
		engine.FallbackLocal, engine.FallbackAllow, engine.FallbackDeny, engine.FallbackError)
}

// HeaderStyles reads the list under "headers".
func HeaderStyles(s yamlfile.Source, n *yaml.Node, otherwise ...rules.HeaderStyle) (styles []rules.HeaderStyle) {
	if n == nil {
		return otherwise
	}
	for item := range s.Each(yamlfile.Items(n)) {
		style := yamlfile.Choose(s, item, "a header style", rules.HeadersRateLimit,
			rules.HeadersRateLimit, rules.HeadersXRateLimit, rules.HeadersIETF, rules.HeadersKong)
		if !slices.Contains(styles, style) {
			styles = append(styles, style)
		}
	}
	return styles
}
