package metrics

import (
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

// An Outcome is how a call ended.
type Outcome uint8

// Each call has exactly one outcome.
const (
	Allowed Outcome = iota
	Denied
	Exempt
	Unmatched
	UnknownDomain
	Invalid
	Failed
)

var outcomeLabels = [...]string{"allowed", "denied", "exempt", "unmatched", "unknown_domain", "invalid", "error"}

// A RuleKey names the requests of one tier that met one rule.
type RuleKey struct{ Domain, Rule, Tier string }

// RuleCounts count requests by what the rule said, whatever other rules did.
type RuleCounts struct {
	Allowed, Denied, ShadowDenied, NearLimit, Leased atomic.Int64
}

// MeterCounts tell whether a rule is getting its reports: of amounts, or of statuses.
type MeterCounts struct {
	// Unreported counts the requests that it has passed since its last.
	Unreported atomic.Int64
	Reported   atomic.Bool
}

// NoteReport starts the count of requests again.
func (m *MeterCounts) NoteReport() {
	m.Reported.Store(true)
	m.Unreported.Store(0)
}

// Counts are the counters that every request touches. They are plain atomics,
// which cost less than a labelled lookup and which the status page can read.
type Counts struct {
	calls  table[string, [len(outcomeLabels)]atomic.Int64]
	leased table[string, atomic.Int64]
	rules  table[RuleKey, RuleCounts]
	meters table[RuleKey, MeterCounts] // with no tier
}

// CountCall counts one call. The domain is "" if it is not a configured one.
func (c *Counts) CountCall(domain string, outcome Outcome) { c.calls.get(domain)[outcome].Add(1) }

// CountLeased counts a call that leases alone have answered.
func (c *Counts) CountLeased(domain string) { c.leased.get(domain).Add(1) }

// Rule returns the counters for key.
func (c *Counts) Rule(key RuleKey) *RuleCounts { return c.rules.get(key) }

// Meter returns the counts of a meter rule.
func (c *Counts) Meter(domain, rule string) *MeterCounts {
	return c.meters.get(RuleKey{Domain: domain, Rule: rule})
}

// Rules returns the counters of every rule that a request has met.
func (c *Counts) Rules() map[RuleKey]*RuleCounts { return c.rules.all() }

// KeepRulesOf drops the counters of rules that are in none of the configs, so
// that a changing configuration does not pile them up.
func (c *Counts) KeepRulesOf(configs ...*descriptors.Config) {
	exists := map[RuleKey]bool{}
	for _, config := range configs {
		for _, domain := range config.Domains() {
			for _, rule := range domain.Rules {
				exists[RuleKey{Domain: domain.Name, Rule: rule.Name}] = true
			}
		}
	}
	for key := range c.rules.all() {
		if !exists[RuleKey{Domain: key.Domain, Rule: key.Rule}] {
			c.rules.rows.Delete(key)
		}
	}
	for key := range c.meters.all() {
		if !exists[key] {
			c.meters.rows.Delete(key)
		}
	}
}

var (
	callsDesc = prometheus.NewDesc("weir_requests_total",
		"Calls, by how they ended.", []string{"domain", "result"}, nil)
	decisionsDesc = prometheus.NewDesc("weir_decisions_total",
		"Requests that met a rule, by what the rule said.", []string{"domain", "rule", "tier", "result"}, nil)
	nearLimitDesc = prometheus.NewDesc("weir_near_limit_total",
		"Requests that a rule allowed with over 80% of a limit used.", []string{"domain", "rule", "tier"}, nil)
	leasedCallsDesc = prometheus.NewDesc("weir_leased_requests_total",
		"Calls that leases alone answered, with no wait for Redis.", []string{"domain"}, nil)
	leasedDecisionsDesc = prometheus.NewDesc("weir_leased_decisions_total",
		"Requests for which leases answered all of a rule's limits.", []string{"domain", "rule", "tier"}, nil)
	unreportedDesc = prometheus.NewDesc("weir_meter_unreported_requests",
		"Requests that a rule has passed since its last report.", []string{"domain", "rule"}, nil)
)

// Describe implements prometheus.Collector.
func (c *Counts) Describe(out chan<- *prometheus.Desc) {
	out <- callsDesc
	out <- decisionsDesc
	out <- nearLimitDesc
	out <- leasedCallsDesc
	out <- leasedDecisionsDesc
	out <- unreportedDesc
}

// Collect implements prometheus.Collector.
func (c *Counts) Collect(out chan<- prometheus.Metric) {
	count := func(desc *prometheus.Desc, value *atomic.Int64, labels ...string) {
		send(out, desc, prometheus.CounterValue, float64(value.Load()), labels...)
	}
	c.calls.get("") // An alert on these needs them to start at zero.
	for domain, outcomes := range c.calls.all() {
		for outcome, label := range outcomeLabels {
			count(callsDesc, &outcomes[outcome], domain, label)
		}
		count(leasedCallsDesc, c.leased.get(domain), domain)
	}
	for key, rule := range c.rules.all() {
		count(decisionsDesc, &rule.Allowed, key.Domain, key.Rule, key.Tier, "allowed")
		count(decisionsDesc, &rule.Denied, key.Domain, key.Rule, key.Tier, "denied")
		count(decisionsDesc, &rule.ShadowDenied, key.Domain, key.Rule, key.Tier, "shadow_denied")
		count(nearLimitDesc, &rule.NearLimit, key.Domain, key.Rule, key.Tier)
		count(leasedDecisionsDesc, &rule.Leased, key.Domain, key.Rule, key.Tier)
	}
	for key, meter := range c.meters.all() {
		send(out, unreportedDesc, prometheus.GaugeValue, float64(meter.Unreported.Load()), key.Domain, key.Rule)
	}
}

// A table makes a row for each key on first use. Finding one takes no lock.
type table[K comparable, Row any] struct{ rows sync.Map }

func (t *table[K, Row]) get(key K) *Row {
	row, found := t.rows.Load(key)
	if !found {
		row, _ = t.rows.LoadOrStore(key, new(Row))
	}
	return row.(*Row)
}

func (t *table[K, Row]) all() map[K]*Row {
	rows := map[K]*Row{}
	for key, row := range t.rows.Range {
		rows[key.(K)] = row.(*Row)
	}
	return rows
}
