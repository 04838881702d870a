package admin

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/base/version"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// Status is the reply of StatusPath. It names no client.
type Status struct {
	Version string       `json:"version"`
	Ready   bool         `json:"ready"`
	Config  ConfigStatus `json:"config"`
	// Redis is empty if counters are kept in memory.
	Redis     []ShardStatus   `json:"redis"`
	Rules     []RuleStatus    `json:"rules"`
	Overrides OverridesStatus `json:"overrides"`
}

// ConfigStatus describes the configuration in force.
type ConfigStatus struct {
	Source   string    `json:"source"`
	LoadedAt time.Time `json:"loaded_at,omitzero"`
	Domains  []string  `json:"domains"`
	// Tiers are those that an override can give, by domain.
	Tiers map[string][]string `json:"tiers"`
	// Error is why a later version was not loaded.
	Error    string   `json:"error,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// ShardStatus describes one Redis master.
type ShardStatus struct {
	Addr           string `json:"addr"`
	Up             bool   `json:"up"`
	Error          string `json:"error,omitempty"`
	EvictionPolicy string `json:"eviction_policy,omitempty"`
}

// RuleStatus is a rule, and what it has said on this server since the start.
type RuleStatus struct {
	Domain       string   `json:"domain"`
	Name         string   `json:"name"`
	Limits       []string `json:"limits"`
	Shadow       bool     `json:"shadow,omitempty"`
	Allowed      int64    `json:"allowed"`
	Denied       int64    `json:"denied"`
	ShadowDenied int64    `json:"shadow_denied"`
	// Leased counts the requests for which leases answered.
	Leased int64 `json:"leased,omitempty"`
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// placesOnly returns problems without their messages, which quote the files.
func placesOnly(problems descriptors.Problems) descriptors.Problems {
	places := slices.Clone(problems)
	for i := range places {
		places[i].Message = "see the server's log, or ask with its --admin-token"
	}
	return slices.Compact(places)
}

func (s *Server) status(forOperator bool) Status {
	sites := s.Sites()
	return Status{
		Version:   version.String(),
		Ready:     s.Ready(),
		Config:    configStatus(sites, forOperator),
		Redis:     shardStatuses(sites),
		Rules:     s.ruleStatuses(sites),
		Overrides: overridesStatus(sites),
	}
}

// configStatus says what is wrong with the configuration only to an operator.
func configStatus(sites []Site, forOperator bool) ConfigStatus {
	status := ConfigStatus{Domains: []string{}, Tiers: map[string][]string{}}
	var sources, failures []string
	for _, site := range sites {
		sources = appendNew(sources, site.Source)
		if site.LoadedAt.After(status.LoadedAt) {
			status.LoadedAt = site.LoadedAt
		}
		if problems, found := errors.AsType[descriptors.Problems](site.Err); found && !forOperator {
			site.Err = placesOnly(problems)
		}
		if site.Err != nil {
			failures = appendNew(failures, site.Err.Error())
		}
		if site.Config == nil {
			continue
		}
		warnings := site.Config.Warnings
		if !forOperator {
			warnings = placesOnly(warnings)
		}
		for _, warning := range warnings {
			status.Warnings = appendNew(status.Warnings, warning.String())
		}
		for _, domain := range site.Domains {
			status.Domains = append(status.Domains, domain.Name)
			if domain.IsPolicy() {
				status.Tiers[domain.Name] = rules.FormatOf(domain).Tiers()
			}
		}
	}
	slices.Sort(status.Domains)
	status.Domains = slices.Compact(status.Domains)
	status.Source = strings.Join(sources, ", ")
	status.Error = strings.Join(failures, "\n")
	return status
}

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

func shardStatuses(sites []Site) []ShardStatus {
	shards := []ShardStatus{}
	for _, site := range sites {
		for _, shard := range site.Store.Shards() {
			shards = appendNew(shards,
				ShardStatus{shard.Addr, shard.Err == nil, errorText(shard.Err), shard.EvictionPolicy})
		}
	}
	return shards
}

func (s *Server) ruleStatuses(sites []Site) []RuleStatus {
	byRule := map[metrics.RuleKey][]*metrics.RuleCounts{}
	for key, counts := range s.Metrics.Rules() {
		key.Tier = ""
		byRule[key] = append(byRule[key], counts)
	}
	statuses := []RuleStatus{}
	for _, domain := range domainsOf(sites) {
		for _, rule := range domain.Rules {
			r := RuleStatus{Domain: domain.Name, Name: rule.Name, Limits: describeLimits(rule), Shadow: rule.Shadow}
			for _, counts := range byRule[metrics.RuleKey{Domain: domain.Name, Rule: rule.Name}] {
				r.Allowed += counts.Allowed.Load()
				r.Denied += counts.Denied.Load()
				r.ShadowDenied += counts.ShadowDenied.Load()
				r.Leased += counts.Leased.Load()
			}
			statuses = append(statuses, r)
		}
	}
	return statuses
}

// describeLimits returns one line for each tier.
func describeLimits(rule *descriptors.Rule) []string {
	lines := []string{}
	for _, tier := range slices.Sorted(maps.Keys(rule.Limits)) {
		var limits []string
		for _, limit := range rule.Limits[tier] {
			limits = append(limits, limit.String())
		}
		line := cmp.Or(strings.Join(limits, "; "), "unlimited")
		if tier != "" {
			line = tier + ": " + line
		}
		lines = append(lines, line)
	}
	if rule.Meter != "" {
		lines = append(lines, "counts "+rule.Meter)
	}
	if counted := rules.DetailsOf(rule).Count; counted != nil {
		lines = append(lines, fmt.Sprint("counts ", counted))
	}
	if ban := rules.DetailsOf(rule).Ban; ban != nil {
		lines = append(lines, ban.String())
	}
	if len(rules.DetailsOf(rule).Reported) > 0 {
		lines = append(lines, "keeps usage reports")
	}
	if lease := rules.DetailsOf(rule).Lease; lease > 0 {
		lines = append(lines, "lease of "+display.Length(lease))
	}
	if rule.HasCost {
		lines = append(lines, fmt.Sprint("costs ", rule.Cost))
	}
	return lines
}

// serveRLConfig lists every limit in envoyproxy/ratelimit's form.
func (s *Server) serveRLConfig(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	for _, domain := range domainsOf(s.Sites()) {
		for _, rule := range domain.Rules {
			for _, tier := range slices.Sorted(maps.Keys(rule.Limits)) {
				name := domain.Name + "." + rule.Name
				if tier != "" {
					name += "." + tier
				}
				list := func(unit string, count int64) {
					fmt.Fprintf(w, "%s: unit=%s requests_per_unit=%d, shadow_mode: %t, quota_mode: %t\n", name, unit,
						count, rule.Shadow, rule.QuotaMode)
				}
				if len(rule.Limits[tier]) == 0 {
					list("UNKNOWN", 0)
				}
				for _, limit := range rule.Limits[tier] {
					if limit.Algorithm == engine.InFlight {
						list("IN_FLIGHT", limit.Count)
						continue
					}
					list(strings.ToUpper(strings.ReplaceAll(display.Period(limit.Length()), " ", "_")), limit.Count)
				}
			}
		}
	}
}
