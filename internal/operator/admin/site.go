package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/core/reload"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A Site is a configuration and the store of its counters. The server has one, and
// the Kong plugin has one for each entry.
type Site struct {
	// Source says where the configuration comes from.
	Source string
	// Config is nil if none has loaded. Domains are those of it that are in use.
	Config   *descriptors.Config
	Domains  []*descriptors.Domain
	LoadedAt time.Time
	// Err is why a later version was not loaded.
	Err   error
	Store *backend.Store
}

// SiteOf returns the site that uses all of a source, as it is now.
func SiteOf(source *reload.Source, store *backend.Store) Site {
	site := Site{Source: source.Name, Config: source.Config(), Store: store}
	site.LoadedAt, site.Err = source.Status()
	if site.Config != nil {
		site.Domains = site.Config.Domains()
	}
	return site
}

// A placedDomain is a domain at one site.
type placedDomain struct {
	*descriptors.Domain
	config *descriptors.Config
	store  *backend.Store
}

// domainsOf lists a domain once if several sites have it with the same store.
func domainsOf(sites []Site) (domains []placedDomain) {
	seen := map[placedDomain]bool{}
	for _, site := range sites {
		for _, domain := range site.Domains {
			if placed := (placedDomain{domain, site.Config, site.Store}); !seen[placed] {
				seen[placed] = true
				domains = append(domains, placed)
			}
		}
	}
	return domains
}

// These pass by themselves, so the API asks its caller to try again.
var (
	errNoConfig = errors.New("no configuration is loaded")
	errNoEntry  = errors.New("no entry is in use: Kong tells the plugin of one only when a request meets it; " +
		"send one, or give weirctl --config and --redis")
)

// chooseDomain returns the domain called name, or the only one if name is "".
func chooseDomain(sites []Site, name string) (placedDomain, error) {
	var names []string
	var found []placedDomain
	for _, domain := range domainsOf(sites) {
		names = append(names, domain.Name)
		if name == "" || domain.Name == name {
			found = append(found, domain)
		}
	}
	slices.Sort(names)
	names = slices.Compact(names)
	var err error
	switch {
	case len(found) == 1:
		return found[0], nil
	case len(sites) == 0:
		err = errNoEntry
	case !slices.ContainsFunc(sites, func(site Site) bool { return site.Config != nil }):
		err = errNoConfig
	case name == "" && len(names) != 1:
		err = fmt.Errorf("name a domain; the configuration has %q", names)
	case len(found) == 0:
		err = fmt.Errorf("unknown domain %q; the configuration has %q", display.Clip(name), names)
	default:
		err = fmt.Errorf("%d entries have the domain %q, with different policies or stores; "+
			"give each a domain of its own, or use --config and --redis", len(found), found[0].Name)
	}
	return placedDomain{}, err
}

// inDomain adapts a function to one that first finds a query's domain.
func inDomain[Reply any](
	s *Server, serve func(context.Context, placedDomain, inspect.Query) (Reply, error),
) func(context.Context, inspect.Query) (Reply, error) {
	return func(ctx context.Context, q inspect.Query) (none Reply, err error) {
		domain, err := chooseDomain(s.Sites(), q.Domain)
		if err != nil {
			return none, err
		}
		q.Domain = domain.Name
		q.Overrides = domain.store.Overrides.Current()
		return serve(ctx, domain, q)
	}
}
