package hitstats

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/statsd_exporter/pkg/mapper"
)

const help = "A statistic of envoyproxy/ratelimit."

// A series is the Prometheus name of a statistic.
type series struct {
	name    string
	labels  prometheus.Labels
	scale   float64
	buckets []float64
}

// Collector returns the statistics under their Prometheus names.
func (s *Stats) Collector() (prometheus.Collector, error) {
	c := collector{stats: s}
	if s.opts.MapperFile != "" {
		c.mapper = &mapper.MetricMapper{}
		if err := c.mapper.InitFromFile(s.opts.MapperFile); err != nil {
			return nil, fmt.Errorf("PROMETHEUS_MAPPER_YAML %s: %w", s.opts.MapperFile, err)
		}
	}
	return c, nil
}

type collector struct {
	stats  *Stats
	mapper *mapper.MetricMapper // nil for the built-in names
}

// Describe describes nothing, since the names depend on the traffic.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	// Statistics that get the same name and labels are summed.
	sums := map[string]float64{}
	named := map[string]series{}
	for stat, value := range c.stats.counters() {
		if s, kept := c.seriesOf(stat, mapper.MetricTypeCounter); kept {
			id := fmt.Sprintf("%s %q", s.name, s.labels)
			sums[id] += float64(value) * s.scale
			named[id] = s
		}
	}
	for id, s := range named {
		desc := prometheus.NewDesc(s.name, help, nil, s.labels)
		if metric, err := prometheus.NewConstMetric(desc, prometheus.CounterValue, sums[id]); err == nil {
			out <- metric
		}
	}

	s, kept := c.seriesOf(timerStat, mapper.MetricTypeObserver)
	if !kept {
		return
	}
	var count uint64
	var sum float64
	buckets := map[float64]uint64{}
	for _, bound := range s.buckets {
		buckets[bound] = 0
	}
	for ms, calls := range c.stats.responseTimes() {
		value := float64(ms) * s.scale
		count += uint64(calls)
		sum += value * float64(calls)
		for bound := range buckets {
			if value <= bound {
				buckets[bound] += uint64(calls)
			}
		}
	}
	desc := prometheus.NewDesc(s.name, help, nil, s.labels)
	if metric, err := prometheus.NewConstHistogram(desc, count, sum, buckets); err == nil {
		out <- metric
	}
}

func (c collector) seriesOf(stat string, kind mapper.MetricType) (s series, kept bool) {
	s = series{name: stat, scale: 1, buckets: prometheus.DefBuckets}
	if c.mapper == nil {
		c.builtIn(&s)
	} else if mapping, labels, found := c.mapper.GetMapping(stat, kind); found {
		if mapping.Action == mapper.ActionTypeDrop {
			return s, false
		}
		s.name = mapping.Name
		s.labels = labels
		if mapping.Scale.Set {
			s.scale = mapping.Scale.Val
		}
		if mapping.HistogramOptions != nil && len(mapping.HistogramOptions.Buckets) > 0 {
			s.buckets = mapping.HistogramOptions.Buckets
		}
	}
	labels := prometheus.Labels{}
	maps.Copy(labels, c.stats.opts.Tags)
	maps.Copy(labels, s.labels)
	s.name = mapper.EscapeMetricName(s.name)
	s.labels = labels
	return s, true
}

// builtIn renames the statistics that envoyproxy/ratelimit maps by default.
func (c collector) builtIn(s *series) {
	const prefix = "ratelimit_service_"
	method := prometheus.Labels{"grpc_method": "ShouldRateLimit"}
	if kind, isError := strings.CutPrefix(s.name, errorsPrefix); isError {
		s.name = prefix + "should_rate_limit_error"
		s.labels = prometheus.Labels{"err_type": kind}
	}
	switch s.name {
	case requestsStat:
		s.name = prefix + "total_requests"
		s.labels = method
	case timerStat:
		s.name = prefix + "response_time_seconds"
		s.labels = method
		if !c.stats.opts.Milliseconds {
			s.scale = 0.001
		}
	}
	path, isHits := strings.CutPrefix(s.name, hitsPrefix)
	parts := strings.Split(path, ".")
	last := len(parts) - 1
	if !isHits || last < 2 || !slices.Contains(hitSuffixes[:domainNotFound], parts[last]) {
		return
	}
	s.name = prefix + "rate_limit_" + parts[last]
	s.labels = prometheus.Labels{"domain": parts[0], "key1": parts[1]}
	if last > 2 {
		s.labels["key2"] = parts[2]
	}
}
