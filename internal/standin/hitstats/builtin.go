package hitstats

import (
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/statsd_exporter/pkg/mapper"
)

// builtInMapping gives a statistic the name that envoyproxy/ratelimit gives it
// when it has no mapper file.
func builtInMapping(stat string, milliseconds bool) mapper.MetricMapping {
	const prefix = "ratelimit_service_"
	method := prometheus.Labels{"grpc_method": "ShouldRateLimit"}
	switch stat {
	case requestsStat:
		return mapper.MetricMapping{Name: prefix + "total_requests", Labels: method}
	case timerStat:
		return mapper.MetricMapping{
			Name:         prefix + "response_time_seconds",
			Labels:       method,
			ObserverType: mapper.ObserverTypeHistogram,
			Scale:        mapper.MaybeFloat64{Set: !milliseconds, Val: 0.001},
		}
	}
	if kind, isError := strings.CutPrefix(stat, errorsPrefix); isError {
		return mapper.MetricMapping{
			Name:   prefix + "should_rate_limit_error",
			Labels: prometheus.Labels{"err_type": kind},
		}
	}
	path, isHits := strings.CutPrefix(stat, hitsPrefix)
	parts := strings.Split(path, ".")
	last := len(parts) - 1
	if !isHits || last < 2 || !slices.Contains(hitSuffixes[:domainNotFound], parts[last]) {
		return mapper.MetricMapping{Name: stat}
	}
	labels := prometheus.Labels{"domain": parts[0], "key1": parts[1]}
	if last > 2 {
		labels["key2"] = parts[2]
	}
	return mapper.MetricMapping{Name: prefix + "rate_limit_" + parts[last], Labels: labels}
}
