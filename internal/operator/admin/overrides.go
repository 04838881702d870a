package admin

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/internal/operator/overrides"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// maxImported keeps an import, at about 1 KB an override, well within the chart's limit on memory.
const maxImported = 250_000

// desksOf returns one for each store. A domain that several entries have there is listed once.
func desksOf(sites []Site) (desks []overrides.Desk) {
	for _, domain := range domainsOf(sites) {
		at := slices.IndexFunc(desks, func(d overrides.Desk) bool { return d.Keeper == domain.store.Overrides })
		if at < 0 {
			at = len(desks)
			desks = append(desks, overrides.Desk{Keeper: domain.store.Overrides})
		}
		if !serves(desks[at], domain.Name) {
			desks[at].Domains = append(desks[at].Domains, domain.Domain)
		}
	}
	return desks
}

func serves(desk overrides.Desk, domain string) bool {
	return slices.ContainsFunc(desk.Domains, func(d *descriptors.Domain) bool { return d.Name == domain })
}

// chooseDesk needs a domain only if the sites have several stores.
func chooseDesk(sites []Site, domain string) (overrides.Desk, error) {
	desks := desksOf(sites)
	if len(desks) > 1 {
		desks = slices.DeleteFunc(desks, func(d overrides.Desk) bool { return !serves(d, domain) })
	}
	if len(desks) == 1 {
		return desks[0], nil
	}
	_, err := chooseDomain(sites, domain)
	return overrides.Desk{}, cmp.Or(err, errors.New("name a domain"))
}

func (s *Server) setOverride(ctx context.Context, spec overrides.Spec) (overrides.Result, error) {
	desk, err := chooseDesk(s.Sites(), spec.Domain)
	if err != nil {
		return overrides.Result{}, err
	}
	return desk.Set(ctx, spec)
}

func (s *Server) removeOverride(ctx context.Context, removal overrides.Removal) (overrides.Result, error) {
	desk, err := chooseDesk(s.Sites(), removal.Domain)
	if err != nil {
		return overrides.Result{}, err
	}
	return desk.Remove(ctx, removal)
}

func (s *Server) listOverrides(w http.ResponseWriter, r *http.Request) {
	p := parametersOf(r)
	filter := overrides.Filter{
		Domain:   p.text("domain"),
		Client:   p.text("client"),
		Orphaned: p.flag("orphaned"),
		Newest:   p.count("newest"),
	}
	if err := p.done(); err != nil {
		answer(w, overrides.List{}, err)
		return
	}
	list, err := listAll(r.Context(), s.Sites(), filter)
	answer(w, list, err)
}

func listAll(ctx context.Context, sites []Site, filter overrides.Filter) (overrides.List, error) {
	desks := desksOf(sites)
	if len(desks) == 0 {
		_, err := chooseDomain(sites, filter.Domain)
		return overrides.List{}, err
	}
	all := overrides.List{Overrides: []overrides.Entry{}}
	for _, desk := range desks {
		list, err := desk.List(ctx, filter)
		if err != nil {
			return overrides.List{}, err
		}
		all.Overrides = append(all.Overrides, list.Overrides...)
		all.Total += list.Total
		for _, warning := range list.Warnings {
			all.Warnings = appendNew(all.Warnings, warning)
		}
	}
	return all, nil
}

func (s *Server) importOverrides(w http.ResponseWriter, r *http.Request) {
	if !requireType(w, r, "text/csv", "application/x-ndjson", "application/jsonl") {
		return
	}
	p := parametersOf(r)
	opts := overrides.ImportOptions{Domain: p.text("domain"), Replace: p.flag("replace"), DryRun: p.flag("dry_run")}
	opts.MaxOverrides = maxImported
	desk, err := chooseDesk(s.Sites(), opts.Domain)
	if err = cmp.Or(p.done(), err); err != nil {
		answer(w, overrides.Imported{}, err)
		return
	}
	result, err := desk.Import(r.Context(), r.Body, opts)
	answer(w, result, err)
}

// OverridesStatus counts the overrides of the domains in use.
type OverridesStatus struct {
	Active   int `json:"active"`
	Orphaned int `json:"orphaned"`
	// Durable is false if any would end with the process.
	Durable bool `json:"durable"`
	// Error is why they may be out of date.
	Error string `json:"error,omitempty"`
}

func overridesStatus(sites []Site) OverridesStatus {
	status := OverridesStatus{Durable: true}
	for _, site := range sites {
		status.Durable = status.Durable && site.Store.Overrides.IsDurable()
		status.Error = cmp.Or(status.Error, errorText(site.Store.Overrides.Err()))
	}
	for _, count := range countOverrides(sites) {
		status.Active += count.Active
		status.Orphaned += count.Orphaned
	}
	return status
}

func countOverrides(sites []Site) map[string]metrics.OverrideCount {
	byDomain := map[string]metrics.OverrideCount{}
	for _, domain := range domainsOf(sites) {
		byDomain[domain.Name], _ = domain.store.CountOverrides(domain.Domain)
	}
	return byDomain
}

// WatchOverrides puts the sites' overrides in the metrics.
func WatchOverrides(m *metrics.Metrics, sites func() []Site) {
	m.WatchOverrides(func() (map[string]metrics.OverrideCount, bool) {
		now := sites()
		isStale := func(site Site) bool { return site.Store.Overrides.Err() != nil }
		return countOverrides(now), slices.ContainsFunc(now, isStale)
	})
}
