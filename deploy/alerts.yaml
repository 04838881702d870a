# Prometheus alert rules. They work under any job name.
groups:
  - name: weir
    rules:
      - alert: WeirDown
        expr: absent(weir_build_info)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No Weir replica is answering, so gateways that fail open are not limiting.

      - alert: WeirRedisDown
        expr: min by (addr) (weir_redis_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Redis at {{ $labels.addr }} is down, and on_store_failure applies."

      - alert: WeirDegradedAnswers
        expr: sum by (domain) (rate(weir_degraded_total[5m])) / sum by (domain) (rate(weir_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of answers for {{ $labels.domain }} do not come from Redis. It may be too slow for the gateway's timeout."

      - alert: WeirConfigStale
        expr: weir_config_stale > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot load its latest configuration. Its log says why."

      - alert: WeirOverridesStale
        expr: weir_overrides_stale > 0 and on () max(weir_overrides) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot read the overrides, so changes do not reach it. Its log says why."

      - alert: WeirOverridesOrphaned
        expr: max by (domain) (weir_overrides{state="orphaned"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Overrides for {{ $labels.domain }} name a tier or rule that is gone. See weirctl override list --orphaned."

      - alert: WeirCallsNotLimited
        expr: sum by (result) (rate(weir_requests_total{result=~"unknown_domain|invalid"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A gateway's calls end as {{ $labels.result }}, so its requests are not limited."

      - alert: WeirMeterNotCharged
        expr: weir_meter_unreported_requests > 1000 or rate(weir_unknown_meter_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Reports for {{ $labels.domain }} are not reaching a rule that needs them. The log says which."

      - alert: WeirDenyingMostRequests
        expr: sum by (domain) (rate(weir_requests_total{result="denied"}[5m])) / sum by (domain) (rate(weir_requests_total[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most requests for {{ $labels.domain }} are denied: an attack, or a limit set too low. See weirctl top."

      - alert: WeirSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(weir_decision_duration_seconds_bucket[5m]))) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One decision in a hundred takes over half of Envoy's default timeout.

      - alert: WeirPanics
        expr: increase(weir_panics_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} recovered from a bug. Its log has the stack."
