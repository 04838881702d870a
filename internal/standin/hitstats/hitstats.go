// Package hitstats keeps envoyproxy/ratelimit's statistics under its names, and
// exports them to Prometheus and statsd, so that its dashboards keep working.
package hitstats

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// Options say where the statistics go. An empty address turns that export off.
type Options struct {
	NearLimitRatio float32
	Tags           map[string]string
	// FlatNames makes the dots within a descriptor's keys and values underscores.
	FlatNames bool

	StatsDAddr     string
	UDP, DogStatsD bool
	FlushInterval  time.Duration

	PrometheusAddr, PrometheusPath string
	// MapperFile is a statsd_exporter mapping that replaces the built-in names.
	MapperFile string
	// Milliseconds keeps the built-in response time in that unit.
	Milliseconds bool
}

const (
	servicePrefix = "ratelimit.service."
	hitsPrefix    = servicePrefix + "rate_limit."
	errorsPrefix  = servicePrefix + "call.should_rate_limit."
	requestsStat  = "ratelimit_server.ShouldRateLimit.total_requests"
	timerStat     = "ratelimit_server.ShouldRateLimit.response_time"

	// MaxRequestNames caps the names made from request values. Beyond it, hits
	// are counted under their rule's own name, and unknown domains under otherDomains.
	MaxRequestNames = 2000
	otherDomains    = "other"

	// Response times are kept in whole milliseconds, up to this many.
	maxMilliseconds = 10_000
)

type hitKind uint8

const (
	totalHits hitKind = iota
	withinLimit
	nearLimit
	overLimit
	shadowMode
	negativeHits
	domainNotFound
)

var hitSuffixes = [...]string{
	"total_hits", "within_limit", "near_limit", "over_limit", "shadow_mode", "total_negative_hits", "domain_not_found",
}

// A name has no rule if it stands for an unknown domain.
type name struct{ domain, rule string }

type hits struct {
	stem   string
	counts [len(hitSuffixes)]atomic.Int64
}

// Stats are safe for concurrent use.
type Stats struct {
	opts Options
	// These are nil unless the statistics go to Prometheus.
	exporter *exporter
	timer    prometheus.Observer

	loads, loadErrors, redisErrors, serviceErrors, globalShadow, requests atomic.Int64
	byMilliseconds                                                        [maxMilliseconds + 1]atomic.Int64

	mu           sync.RWMutex
	byName       map[name]*hits
	requestNames int
}

// New returns empty statistics. A mapper file that cannot be used is only logged.
func New(opts Options, log *slog.Logger) *Stats {
	s := &Stats{opts: opts, byName: map[name]*hits{}}
	if opts.PrometheusAddr == "" {
		return s
	}
	var err error
	if s.exporter, err = newExporter(opts); err != nil {
		log.Warn("PROMETHEUS_MAPPER_YAML cannot be used, so metrics have their default names",
			"file", opts.MapperFile, "error", err)
	}
	s.timer = s.exporter.timer()
	return s
}

// CountLoad counts an attempt to load the configuration.
func (s *Stats) CountLoad(err error) {
	if err != nil {
		s.loadErrors.Add(1)
	} else {
		s.loads.Add(1)
	}
}

// CountGRPC counts a gRPC call.
func (s *Stats) CountGRPC(elapsed time.Duration) {
	s.requests.Add(1)
	s.byMilliseconds[min(elapsed.Milliseconds(), maxMilliseconds)].Add(1)
	if s.timer != nil {
		s.timer.Observe(float64(elapsed.Milliseconds()))
	}
}

// CountAnswer counts the hits of one decision.
func (s *Stats) CountAnswer(call *descriptors.Call, a *limiter.Answer, err error) {
	switch {
	case errors.Is(err, limiter.ErrBadCall), errors.Is(err, limiter.ErrNoConfig), errors.Is(err, context.Canceled):
		s.serviceErrors.Add(1)
		return
	case err != nil:
		s.redisErrors.Add(1)
		return
	case a.Domain == nil:
		unknown := s.hits(name{domain: display.Clip(call.Domain)}, name{domain: otherDomains})
		unknown.counts[domainNotFound].Add(int64(len(call.Descriptors)))
	case a.Over && a.Allowed:
		s.globalShadow.Add(1)
	}
	for i := range a.Outcomes {
		o := &a.Outcomes[i]
		detailed, own := rules.FormatOf(a.Domain).StatNames(call, o.Match, s.opts.FlatNames)
		if detailed != own {
			detailed = display.Clip(detailed)
		}
		s.hits(name{a.Domain.Name, detailed}, name{a.Domain.Name, own}).count(o, s.opts.NearLimitRatio)
	}
}

func (h *hits) count(o *limiter.Outcome, nearLimitRatio float32) {
	if o.Check.Cost < 0 {
		h.counts[negativeHits].Add(-o.Check.Cost)
		return
	}
	r := o.Result
	cost := o.Check.Cost
	after := r.Used
	if !r.Allowed && after <= r.Limit {
		after = r.Limit + cost // It was refused without being charged.
	}
	// Only the part of a cost that lies beyond a mark counts against it.
	beyond := func(mark int64) int64 { return min(cost, max(0, after-mark)) }
	nearMark := min(int64(float32(r.Limit)*nearLimitRatio), r.Limit)
	over := beyond(r.Limit)

	h.counts[totalHits].Add(cost)
	h.counts[nearLimit].Add(beyond(nearMark) - over)
	if r.Allowed {
		h.counts[withinLimit].Add(cost)
		return
	}
	h.counts[overLimit].Add(over)
	if o.Rule.Shadow {
		h.counts[shadowMode].Add(over)
	}
}

// hits returns the counters for wanted, or for fixed if wanted is a new name
// from a request and there are too many of those.
func (s *Stats) hits(wanted, fixed name) *hits {
	s.mu.RLock()
	h := s.byName[wanted]
	if h == nil && s.requestNames >= MaxRequestNames {
		wanted = fixed
		h = s.byName[wanted]
	}
	s.mu.RUnlock()
	if h != nil {
		return h
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byName[wanted] == nil {
		s.byName[wanted] = &hits{stem: hitsPrefix + sanitise(strings.TrimSuffix(wanted.domain+"."+wanted.rule, "."))}
		if wanted != fixed {
			s.requestNames++
		}
	}
	return s.byName[wanted]
}

var (
	ipv4   = regexp.MustCompile(`\d{1,3}(\.\d{1,3}){3}`)
	unsafe = regexp.MustCompile(`[:|\x00-\x1f\x7f]`)
)

// sanitise keeps an address in one part of a name, and a name on one statsd line.
func sanitise(stat string) string {
	return ipv4.ReplaceAllStringFunc(unsafe.ReplaceAllString(stat, "_"), func(ip string) string {
		return strings.ReplaceAll(ip, ".", "_")
	})
}

// counters returns every counter by its statsd name.
func (s *Stats) counters() map[string]int64 {
	values := map[string]int64{
		servicePrefix + "config_load_success": s.loads.Load(),
		servicePrefix + "config_load_error":   s.loadErrors.Load(),
		servicePrefix + "global_shadow_mode":  s.globalShadow.Load(),
		errorsPrefix + "redis_error":          s.redisErrors.Load(),
		errorsPrefix + "service_error":        s.serviceErrors.Load(),
		requestsStat:                          s.requests.Load(),
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	for name, h := range s.byName {
		for kind, suffix := range hitSuffixes {
			count := h.counts[kind].Load()
			// Few rules see refunds, and older mapper files would give each rule's a name of its own.
			unused := hitKind(kind) == negativeHits && count == 0
			if (hitKind(kind) == domainNotFound) == (name.rule == "") && !unused {
				values[h.stem+"."+suffix] += count
			}
		}
	}
	return values
}

// responseTimes yields how many calls took each number of milliseconds.
func (s *Stats) responseTimes() iter.Seq2[int, int64] {
	return func(yield func(int, int64) bool) {
		for ms := range s.byMilliseconds {
			if calls := s.byMilliseconds[ms].Load(); calls > 0 && !yield(ms, calls) {
				return
			}
		}
	}
}

// ServeHTTP lists the counters, as /stats.
func (s *Stats) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	counters := s.counters()
	for _, stat := range slices.Sorted(maps.Keys(counters)) {
		fmt.Fprintf(w, "%s: %d\n", stat, counters[stat])
	}
}
