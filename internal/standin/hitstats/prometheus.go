package hitstats

import (
	"cmp"
	"maps"
	"sync"

	"github.com/go-kit/log"
	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/statsd_exporter/pkg/mapper"
	"github.com/prometheus/statsd_exporter/pkg/registry"
)

const help = "A statistic of envoyproxy/ratelimit."

// An exporter turns statistics into Prometheus series. It does so with the
// library that envoyproxy/ratelimit uses, at the same version, since later ones
// refuse keys that Envoy Gateway's mapper has.
type exporter struct {
	opts   Options
	mapper *mapper.MetricMapper
	// builtIn reports that there is no mapper file to name the series.
	builtIn  bool
	gatherer *prometheus.Registry
	// unshown takes the library's count of its own series.
	unshown *prometheus.GaugeVec

	mu       sync.Mutex
	series   *registry.Registry
	exported map[string]int64 // the counters as they last were
}

// newExporter returns one that works even with an error, under the built-in names.
func newExporter(opts Options) (e *exporter, mapperErr error) {
	e = &exporter{
		opts:     opts,
		mapper:   &mapper.MetricMapper{Logger: log.NewNopLogger()},
		gatherer: prometheus.NewRegistry(),
		unshown:  prometheus.NewGaugeVec(prometheus.GaugeOpts{Name: "unshown"}, []string{"type"}),
		exported: map[string]int64{},
	}
	if opts.MapperFile != "" {
		mapperErr = e.mapper.InitFromFile(opts.MapperFile)
	}
	e.builtIn = opts.MapperFile == "" || mapperErr != nil
	if e.builtIn {
		_ = e.mapper.InitFromYAMLString("") // This sets the defaults, and cannot fail.
	}
	e.series = registry.NewRegistry(e.gatherer, e.mapper)
	return e, mapperErr
}

// mapping returns how a statistic is exported, or nil if it is dropped.
func (e *exporter) mapping(stat string, kind mapper.MetricType) *mapper.MetricMapping {
	m := mapper.MetricMapping{Name: stat, ObserverType: e.mapper.Defaults.ObserverType, Ttl: e.mapper.Defaults.Ttl}
	if e.builtIn {
		m = builtInMapping(stat, e.opts.Milliseconds)
	} else if found, labels, ok := e.mapper.GetMapping(stat, kind); ok {
		m = *found
		m.Labels = labels
	}
	if m.Action == mapper.ActionTypeDrop || m.Name == "" {
		return nil
	}
	labels := prometheus.Labels{}
	maps.Copy(labels, e.opts.Tags)
	maps.Copy(labels, m.Labels)
	m.Labels = labels
	m.Name = mapper.EscapeMetricName(m.Name)
	m.HelpText = cmp.Or(m.HelpText, help)
	if !m.Scale.Set {
		m.Scale.Val = 1
	}
	return &m
}

// timer returns what takes each response time in milliseconds, or nil if nothing does.
func (e *exporter) timer() prometheus.Observer {
	m := e.mapping(timerStat, mapper.MetricTypeObserver)
	if m == nil {
		return nil
	}
	m.Ttl = 0 // The series is held for good, so it must not expire.
	find := e.series.GetSummary
	if m.ObserverType == mapper.ObserverTypeHistogram {
		find = e.series.GetHistogram
	}
	observer, err := find(m.Name, m.Labels, m.HelpText, m, e.unshown)
	if err != nil {
		return nil
	}
	return prometheus.ObserverFunc(func(ms float64) { observer.Observe(ms * m.Scale.Val) })
}

// update adds what the counters have gained. A series whose name is taken by
// another kind of metric is left out, as it is by envoyproxy/ratelimit.
func (e *exporter) update(counters func() map[string]int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for stat, value := range counters() {
		before, seen := e.exported[stat]
		if seen && value == before {
			continue
		}
		e.exported[stat] = value
		m := e.mapping(stat, mapper.MetricTypeCounter)
		if m == nil || m.Scale.Val < 0 {
			continue
		}
		if counter, err := e.series.GetCounter(m.Name, m.Labels, m.HelpText, m, e.unshown); err == nil {
			counter.Add(float64(value-before) * m.Scale.Val)
		}
	}
	e.series.RemoveStaleMetrics()
}

// Gather implements prometheus.Gatherer, if Options.PrometheusAddr was set.
func (s *Stats) Gather() ([]*dto.MetricFamily, error) {
	s.exporter.update(s.counters)
	return s.exporter.gatherer.Gather()
}
