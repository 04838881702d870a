package policy

import (
	"fmt"
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // Quotas must work in an image that has no zone files.

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/limits"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

var (
	rateKeys       = append([]string{"rate"}, limits.TuningKeys...)
	quotaKeys      = []string{"quota", "timezone", "overage", "report"}
	concurrentKeys = []string{"concurrent", "timeout"}
	limitKeys      = slices.Concat(rateKeys, quotaKeys, concurrentKeys)
)

// loadTiers reads a rule's "limits" and "tiers".
func (l *loader) loadTiers(r *rule, f yamlfile.Fields, fallback engine.Fallback) {
	l.adopt(r, &r.blank, fallback)
	if n := f.Get("limits"); n != nil {
		l.setLimits(r, otherTiers, l.loadLimits(n, "limits"), fallback)
	}
	if n := f.Get("tiers"); n != nil {
		for _, entry := range l.Mapping(n, "tiers") {
			tier := l.Name(entry.Key, "a tier's name")
			l.nameTier(tier, entry.Key)
			l.setLimits(r, tier, l.loadLimits(entry.Value, fmt.Sprintf("tier %q", tier)), fallback)
		}
	}
	r.settleReports()
}

func (l *loader) setLimits(r *rule, tier string, loaded []limit, fallback engine.Fallback) {
	r.limits[tier] = loaded
	r.Limits[tier] = []engine.Limit{}
	seen := map[engine.Key]int{}
	for i := range loaded {
		c := &loaded[i]
		r.Limits[tier] = append(r.Limits[tier], c.Limit)
		l.adopt(r, c, fallback)
		key := c.Key()
		seen[key]++
		if seen[key] > 1 {
			c.Name += fmt.Sprintf(",%d", seen[key]) // Otherwise two limits would share a counter.
		}
		details := rules.DetailsOf(&r.Rule)
		details.HasSlots = details.HasSlots || c.hasSlots()
		details.Lease = max(details.Lease, rules.LeaseOf(&c.Check))
	}
}

// adopt gives a limit what it takes from its rule.
func (l *loader) adopt(r *rule, c *limit, fallback engine.Fallback) {
	// The tier is not in the name, so a change of tier keeps what was used.
	c.Name = rules.LedgerOf(l.domain.Name, r.id)
	c.Lease = r.lease
	if r.Shadow && c.role == rules.Enforced {
		c.role = rules.Shadow
	}
	switch {
	case r.Shadow:
		c.OnFailure = engine.FallbackAllow
	case c.role == rules.Overage && fallback == engine.FallbackDeny:
		c.OnFailure = engine.FallbackLocal // It never denies, so it must not outrank rules that would.
	default:
		c.OnFailure = fallback
	}
}

// loadLimits returns an empty list for "unlimited", and never nil.
func (l *loader) loadLimits(n *yaml.Node, what string) []limit {
	loaded := []limit{}
	items := yamlfile.Items(yamlfile.RejoinThousands(n))
	if len(items) == 1 && strings.EqualFold(items[0].Value, "unlimited") {
		return loaded
	}
	if len(items) == 0 || yamlfile.IsNull(n) {
		l.Mismatch(n, what, `a list of limits such as [100/minute], or "unlimited"`)
		return loaded
	}
	for item := range l.Each(items) {
		mark := l.Mark()
		one := l.loadLimit(item)
		if err := one.Limit.Validate(); err != nil && mark.Clean() {
			l.Errorf(item, "%v", err)
		}
		if one.reporting == reported && slices.ContainsFunc(loaded, one.isReportedLike) {
			l.Errorf(item, "two quotas by the %v have report; expected it on one, since a client has one total",
				one.Limit.Period)
		}
		loaded = append(loaded, one)
	}
	return loaded
}

func (l *loader) loadLimit(n *yaml.Node) (loaded limit) {
	mark := l.Mark()
	f := yamlfile.Fields{{Key: &yaml.Node{Value: "rate"}, Value: n}}
	if n.Kind != yaml.ScalarNode {
		f = l.Mapping(yamlfile.RejoinThousands(n), "a limit", limitKeys...)
	}
	switch {
	case f.Get("quota") != nil:
		return l.loadQuota(f)
	case f.Get("rate") != nil:
		count, unit, _ := l.loadCount(f, "rate", rateKeys)
		loaded.Limit = limits.LoadTuning(l.Source, f).Apply(engine.Limit{Count: count, Window: unit.Length})
	case f.Get("concurrent") != nil:
		return l.loadConcurrent(f)
	case mark.Clean():
		l.Errorf(n, "the limit has no rate, quota or concurrent; expected one such as {rate: 100/minute}")
	}
	return loaded
}

func (l *loader) loadQuota(f yamlfile.Fields) (loaded limit) {
	count, unit, ok := l.loadCount(f, "quota", quotaKeys)
	if ok && unit.Period == engine.NoPeriod {
		l.Mismatch(f.Get("quota"), "quota", "a count per hour, day, week, month or year")
	}
	loaded.Limit = engine.Limit{
		Algorithm: engine.FixedWindow,
		Count:     count,
		Period:    unit.Period,
		Location:  l.loadTimezone(f.Get("timezone")),
	}
	if yamlfile.Choose(l.Source, f.Get("overage"), "overage", "deny", "allow", "deny") == "allow" {
		loaded.role = rules.Overage
	}
	if l.Boolean(f.Get("report"), "report") {
		loaded.reporting = reported
	}
	return loaded
}

// refuseOthers reports the keys that belong to another kind of limit.
func (l *loader) refuseOthers(f yamlfile.Fields, kind string, own []string) {
	for _, field := range f {
		if key := field.Key.Value; !slices.Contains(own, key) {
			l.Errorf(field.Value, "%s does not go with %s; expected it in a limit of its own kind", key, kind)
		}
	}
}

// loadCount reads the COUNT/PERIOD under kind.
func (l *loader) loadCount(f yamlfile.Fields, kind string, own []string) (count int64, unit limits.Unit, ok bool) {
	l.refuseOthers(f, kind, own)
	count, unit, err := limits.ParseRate(f.Get(kind).Value)
	if err != nil {
		l.Mismatch(f.Get(kind), kind, err.Error())
	}
	return count, unit, err == nil
}

func (l *loader) loadTimezone(n *yaml.Node) *time.Location {
	if n == nil {
		return nil
	}
	// Local would differ between replicas.
	location, err := time.LoadLocation(n.Value)
	if err != nil || n.Value == "" || n.Value == "Local" {
		l.Mismatch(n, "timezone", "an IANA name such as Europe/Paris or UTC")
		return nil
	}
	return location
}
