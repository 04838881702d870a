// Package metrics declares Weir's Prometheus metrics. Every label comes from
// the configuration or from a fixed list, never from a request.
package metrics

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/weir-limiter/weir/internal/base/version"
)

// Metrics are one process's metrics.
type Metrics struct {
	Registry *prometheus.Registry
	Counts

	DecisionSeconds prometheus.Histogram
	Degraded        *prometheus.CounterVec // domain, fallback
	QuotaThresholds *prometheus.CounterVec // domain, rule, threshold
	QuotaOverage    *prometheus.CounterVec // domain, rule
	Metered         *prometheus.CounterVec // domain, rule
	Bans            *prometheus.CounterVec // domain, rule
	Blocked         *prometheus.CounterVec // domain
	UnknownMeters   *prometheus.CounterVec // domain
	Held            prometheus.Gauge
	Reloads         *prometheus.CounterVec // result
	StaleConfigs    prometheus.Gauge
	Panics          prometheus.Counter

	redisSeconds, batchSize prometheus.Histogram
	redisErrors             prometheus.Counter
}

// Values of the result label of Reloads.
const (
	ReloadSuccess = "success"
	ReloadFailure = "failure"
)

var latencyBuckets = []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .02, .05, .1, .25, 1}

// New returns metrics in a registry of their own.
func New() *Metrics {
	m := &Metrics{Registry: prometheus.NewRegistry()}
	auto := promauto.With(m.Registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return auto.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	gauge := func(name, help string) prometheus.Gauge {
		return auto.NewGauge(prometheus.GaugeOpts{Name: name, Help: help})
	}
	histogram := func(name, help string, buckets []float64) prometheus.Histogram {
		return auto.NewHistogram(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets})
	}

	m.DecisionSeconds = histogram("weir_decision_duration_seconds",
		"Time to decide a request, less any time it was held.", latencyBuckets)
	m.Degraded = counter("weir_degraded_total", "Answers given by on_store_failure instead of Redis.",
		"domain", "fallback")
	m.QuotaThresholds = counter("weir_quota_thresholds_total", "Clients that reached a percentage of a quota.",
		"domain", "rule", "threshold")
	m.QuotaOverage = counter("weir_quota_overage_total", "Units charged beyond a quota.", "domain", "rule")
	m.Metered = counter("weir_metered_total", "Amounts reported to a meter rule.", "domain", "rule")
	m.Bans = counter("weir_bans_total", "Bans that began.", "domain", "rule")
	m.Blocked = counter("weir_blocked_total", "Requests from clients that an override blocks.", "domain")
	m.UnknownMeters = counter("weir_unknown_meter_total", "Reports that named no meter of the policy.", "domain")
	m.Held = gauge("weir_held_requests", "Requests waiting for their turn in a leaky bucket.")
	m.Reloads = counter("weir_config_reloads_total", "Attempts to load the configuration.", "result")
	m.StaleConfigs = gauge("weir_config_stale", "Configurations whose latest version did not load.")
	m.Panics = counter("weir_panics_total", "Bugs caught while serving a request.").WithLabelValues()
	m.redisSeconds = histogram("weir_redis_duration_seconds", "Time of a round trip to Redis.", latencyBuckets)
	m.batchSize = histogram("weir_redis_batch_size", "Requests in a round trip to Redis.",
		prometheus.ExponentialBuckets(1, 2, 11))
	m.redisErrors = counter("weir_redis_errors_total", "Round trips and probes that failed.").WithLabelValues()

	m.Reloads.WithLabelValues(ReloadSuccess)
	m.Reloads.WithLabelValues(ReloadFailure)
	auto.NewGauge(prometheus.GaugeOpts{
		Name:        "weir_build_info",
		Help:        "Always 1.",
		ConstLabels: prometheus.Labels{"version": version.String()},
	}).Set(1)
	m.Registry.MustRegister(&m.Counts, collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

// ObserveRoundTrip is a redisstore.Options.OnRoundTrip.
func (m *Metrics) ObserveRoundTrip(requests int, elapsed time.Duration, err error) {
	if err != nil {
		m.redisErrors.Inc()
		return
	}
	m.redisSeconds.Observe(elapsed.Seconds())
	m.batchSize.Observe(float64(requests))
}

// WatchRedis exports, at each scrape, whether each Redis master is up.
func (m *Metrics) WatchRedis(upByAddr func() map[string]bool) {
	desc := prometheus.NewDesc("weir_redis_up", "Whether a Redis master is answering.", []string{"addr"}, nil)
	m.Registry.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		for addr, up := range upByAddr() {
			send(out, desc, prometheus.GaugeValue, oneIf(up), addr)
		}
	}))
}

// WatchLeases exports, at each scrape, how many counters have a lease.
func (m *Metrics) WatchLeases(count func() int) {
	promauto.With(m.Registry).NewGaugeFunc(
		prometheus.GaugeOpts{Name: "weir_leases", Help: "Counters that are busy enough here to have a lease."},
		func() float64 { return float64(count()) })
}

// An OverrideCount is how many overrides a domain has.
type OverrideCount struct{ Active, Orphaned int }

// WatchOverrides exports, at each scrape, the overrides by domain, and whether they may be out of date.
func (m *Metrics) WatchOverrides(read func() (byDomain map[string]OverrideCount, stale bool)) {
	count := prometheus.NewDesc("weir_overrides", "Overrides that this process has.", []string{"domain", "state"}, nil)
	staleness := prometheus.NewDesc("weir_overrides_stale", "Whether the last reading of overrides failed.", nil, nil)
	m.Registry.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		byDomain, stale := read()
		for domain, c := range byDomain {
			send(out, count, prometheus.GaugeValue, float64(c.Active), domain, "active")
			send(out, count, prometheus.GaugeValue, float64(c.Orphaned), domain, "orphaned")
		}
		send(out, staleness, prometheus.GaugeValue, oneIf(stale))
	}))
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}

// send leaves out a series whose labels are not UTF-8, rather than fail the scrape.
func send(
	out chan<- prometheus.Metric, desc *prometheus.Desc, kind prometheus.ValueType, value float64, labels ...string,
) {
	if metric, err := prometheus.NewConstMetric(desc, kind, value, labels...); err == nil {
		out <- metric
	}
}

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.Registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
}
