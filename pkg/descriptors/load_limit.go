package descriptors

import (
	"regexp"
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // Quotas must work in an image that has no zone files.

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

var (
	rateKeys  = []string{"rate", "burst", "algorithm", "max_delay"}
	quotaKeys = []string{"quota", "timezone", "overage"}
	limitKeys = slices.Concat(rateKeys, quotaKeys)
)

// policyLimits returns a check for each limit, or none for "unlimited".
func (s source) policyLimits(n *yaml.Node, what string) []engine.Check {
	checks := []engine.Check{}
	limits := items(rejoinThousands(n))
	if len(limits) == 1 && strings.EqualFold(limits[0].Value, "unlimited") {
		return checks
	}
	if len(limits) == 0 || isNull(n) {
		s.mismatch(n, what, `a list of limits such as [100/minute], or "unlimited"`)
		return checks
	}
	for limit := range s.each(limits) {
		errorsBefore := len(s.errors)
		check := s.policyLimit(limit)
		if err := check.Limit.Validate(); err != nil && len(s.errors) == errorsBefore {
			s.errorf(limit, "%v", err)
		}
		checks = append(checks, check)
	}
	return checks
}

func (s source) policyLimit(n *yaml.Node) (check engine.Check) {
	errorsBefore := len(s.errors)
	f := fields{{key: &yaml.Node{Value: "rate"}, value: n}}
	if n.Kind != yaml.ScalarNode {
		f = s.mapping(rejoinThousands(n), "a limit", limitKeys...)
	}
	kind, others := "rate", quotaKeys
	if f.get("quota") != nil {
		kind, others = "quota", rateKeys
	}
	rate := f.get(kind)
	if rate == nil {
		if len(s.errors) == errorsBefore {
			s.errorf(n, "the limit has no rate or quota; expected one such as {rate: 100/minute}")
		}
		return check
	}
	for _, other := range others {
		if value := f.get(other); value != nil {
			s.errorf(value, "%s does not go with %s; expected it in a limit of its own kind", other, kind)
		}
	}
	count, period, err := parseRate(rate.Value)
	if err != nil {
		s.mismatch(rate, kind, err.Error())
	}
	if kind == "rate" {
		check.Limit = s.tuning(f).apply(engine.Limit{Count: count, Window: period.length})
		return check
	}

	if err == nil && period.period == engine.NoPeriod {
		s.mismatch(rate, kind, "a count per hour, day, week, month or year")
	}
	check.Limit = engine.Limit{Algorithm: engine.FixedWindow, Count: count, Period: period.period, Location: s.timezone(f.get("timezone"))}
	if choose(s, f.get("overage"), "overage", "deny", "allow", "deny") == "allow" {
		check.Shadow, check.Charge = true, engine.ChargeIfAllowed
	}
	return check
}

func (s source) timezone(n *yaml.Node) *time.Location {
	if n == nil {
		return nil
	}
	// Local would differ between replicas.
	location, err := time.LoadLocation(n.Value)
	if err != nil || n.Value == "" || n.Value == "Local" {
		s.mismatch(n, "timezone", "an IANA name such as Europe/Paris or UTC")
		return nil
	}
	return location
}

// A tuning is the keys that choose an algorithm and its settings.
type tuning struct {
	given     bool
	algorithm engine.Algorithm
	burst     int64
	maxDelay  time.Duration
}

func (s source) tuning(f fields) (t tuning) {
	if n := f.get("max_delay"); n != nil {
		t.given, t.algorithm = true, algorithm.With[engine.Algorithm](algorithm.MaxDelay)
		if n.Value != "0" && n.Value != "0s" {
			t.maxDelay = s.duration(n, "max_delay")
		}
	}
	if n := f.get("burst"); n != nil {
		t.given, t.algorithm, t.burst = true, algorithm.With[engine.Algorithm](algorithm.Burst), s.number(n, "burst", 1, engine.MaxCount)
	}
	if n := f.get("algorithm"); n != nil {
		t.given, t.algorithm = true, choose(s, n, "algorithm", t.algorithm, algorithm.All[engine.Algorithm]()...)
	}
	return t
}

func (t tuning) apply(l engine.Limit) engine.Limit {
	if t.given {
		l.Algorithm, l.Burst, l.MaxDelay = t.algorithm, t.burst, t.maxDelay
	}
	if l.Count == 0 {
		l.Burst = 0 // A rate of zero denies all.
	}
	return l
}

func (s source) duration(n *yaml.Node, what string) time.Duration {
	period, err := parsePeriod(n.Value)
	if err != nil {
		s.mismatch(n, what, err.Error())
		return time.Second
	}
	return period.length
}

func (s source) fallback(f fields, otherwise engine.Fallback) engine.Fallback {
	return choose(s, f.get("on_store_failure"), "on_store_failure", otherwise,
		engine.FallbackLocal, engine.FallbackAllow, engine.FallbackDeny, engine.FallbackError)
}

func (s source) headers(n *yaml.Node, otherwise ...HeaderStyle) (styles []HeaderStyle) {
	if n == nil {
		return otherwise
	}
	for item := range s.each(items(n)) {
		style := choose(s, item, "a header style", HeadersRateLimit, HeadersRateLimit, HeadersXRateLimit, HeadersIETF)
		if !slices.Contains(styles, style) {
			styles = append(styles, style)
		}
	}
	return styles
}

var (
	leadingDigits = regexp.MustCompile(`^\d{1,3}(,\d{3})*$`)
	thousands     = regexp.MustCompile(`^\d{3}(\D|$)`)
)

// rejoinThousands mends [10,000/day] and {rate: 10,000/day}, which YAML splits
// at the comma. Neither part would be valid alone.
func rejoinThousands(n *yaml.Node) *yaml.Node {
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
		if last < 0 || !thousands.MatchString(item[0].Value) || width == 2 && !isNull(item[1]) {
			mended.Content = append(mended.Content, item...)
			continue
		}
		joined := *mended.Content[last]
		if !leadingDigits.MatchString(joined.Value) || item[0].Line != joined.Line || item[0].Column != joined.Column+len(joined.Value)+1 {
			mended.Content = append(mended.Content, item...)
			continue
		}
		joined.Value += "," + item[0].Value
		mended.Content[last] = &joined
	}
	return &mended
}
