package backend

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/metrics"
)

// CountOverrides also says why those that are orphaned have no effect.
func (s *Store) CountOverrides(domain *rules.Domain) (count metrics.OverrideCount, problems []string) {
	overrides := s.Overrides.Current().In(domain.Name)
	if overrides == nil {
		return count, nil
	}
	found := map[string]bool{}
	for need, n := range overrides.Needs {
		if problem := rules.Lacks(domain, need); problem == "" {
			count.Active += n
		} else {
			count.Orphaned += n
			found[problem] = true
		}
	}
	return count, slices.Sorted(maps.Keys(found))
}

// An orphanLog has what was last said of each domain.
type orphanLog struct {
	mu   sync.Mutex
	said map[string]string
}

// WarnOfOrphans logs, once, if a domain leaves overrides with no effect. One
// that has only its name stands for a domain that is gone.
func (s *Store) WarnOfOrphans(domain *rules.Domain) {
	count, problems := s.CountOverrides(domain)
	why := strings.Join(problems, "; ")
	s.orphans.mu.Lock()
	defer s.orphans.mu.Unlock()
	if s.orphans.said == nil {
		s.orphans.said = map[string]string{}
	}
	if why != "" && why != s.orphans.said[domain.Name] {
		s.log.Warn("overrides have no effect under this configuration; see weirctl override list --orphaned",
			"domain", domain.Name, "overrides", count.Orphaned, "problem", why)
	}
	s.orphans.said[domain.Name] = why
}
