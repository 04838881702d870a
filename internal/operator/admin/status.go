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
	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// Status is the reply of StatusPath. It names no client.
type Status struct {
	Version string       `json:"version"`
	Ready   bool         `json:"ready"`
	Config  ConfigStatus `json:"config"`
	// Redis is empty if counters are kept in memory.
	Redis []ShardStatus `json:"redis"`
	Rules []RuleStatus  `json:"rules"`
}

// ConfigStatus describes the configuration in force.
type ConfigStatus struct {
	Source   string    `json:"source"`
	LoadedAt time.Time `json:"loaded_at,omitzero"`
	Domains  []string  `json:"domains"`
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

// status says what is wrong with the configuration only to an operator.
func (s *Server) status(forOperator bool) Status {
	loadedAt, err := s.Source.Status()
	if problems, found := errors.AsType[descriptors.Problems](err); found && !forOperator {
		err = placesOnly(problems)
	}
	status := Status{
		Version: version.String(),
		Ready:   s.Ready(),
		Redis:   []ShardStatus{},
		Rules:   []RuleStatus{},
		Config:  ConfigStatus{Source: s.Source.Name, LoadedAt: loadedAt, Domains: []string{}, Error: errorText(err)},
	}
	for _, shard := range s.Store.Shards() {
		status.Redis = append(status.Redis, ShardStatus{
			shard.Addr, shard.Err == nil, errorText(shard.Err), shard.EvictionPolicy,
		})
	}
	config := s.Source.Config()
	if config == nil {
		return status
	}
	warnings := config.Warnings
	if !forOperator {
		warnings = placesOnly(warnings)
	}
	for _, warning := range warnings {
		status.Config.Warnings = append(status.Config.Warnings, warning.String())
	}
	byRule := map[metrics.RuleKey][]*metrics.RuleCounts{}
	for key, counts := range s.Metrics.Rules() {
		key.Tier = ""
		byRule[key] = append(byRule[key], counts)
	}
	for _, domain := range config.Domains() {
		status.Config.Domains = append(status.Config.Domains, domain.Name)
		for _, rule := range domain.Rules {
			r := RuleStatus{Domain: domain.Name, Name: rule.Name, Limits: describeLimits(rule), Shadow: rule.Shadow}
			for _, counts := range byRule[metrics.RuleKey{Domain: domain.Name, Rule: rule.Name}] {
				r.Allowed += counts.Allowed.Load()
				r.Denied += counts.Denied.Load()
				r.ShadowDenied += counts.ShadowDenied.Load()
			}
			status.Rules = append(status.Rules, r)
		}
	}
	return status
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
	if rule.HasCost {
		lines = append(lines, fmt.Sprint("costs ", rule.Cost))
	}
	return lines
}

// serveRLConfig lists every limit in envoyproxy/ratelimit's form.
func (s *Server) serveRLConfig(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	config := s.Source.Config()
	if config == nil {
		return
	}
	for _, domain := range config.Domains() {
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
					list(strings.ToUpper(strings.ReplaceAll(display.Period(limit.Length()), " ", "_")), limit.Count)
				}
			}
		}
	}
}
