# Run with: promtool test rules alerts_test.yaml
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'weir_redis_up{addr="redis:6379",instance="a"}', values: 1x4 0x10}
      - {series: 'weir_redis_up{addr="redis:6379",instance="b"}', values: 1x15}
      - {series: 'weir_requests_total{domain="api",result="allowed"}', values: 0+1000x15}
      - {series: 'weir_degraded_total{domain="api",fallback="local"}', values: 0x4 0+500x10}
    alert_rule_test:
      - {eval_time: 4m, alertname: WeirRedisDown}
      - {eval_time: 4m, alertname: WeirDegradedAnswers}
      - eval_time: 7m
        alertname: WeirRedisDown
        exp_alerts:
          - exp_labels: {severity: critical, addr: "redis:6379"}
            exp_annotations: {summary: "Redis at redis:6379 is down, and on_store_failure applies."}
      - eval_time: 14m
        alertname: WeirDegradedAnswers
        exp_alerts:
          - exp_labels: {severity: warning, domain: api}
            exp_annotations: {summary: "Over 1% of answers for api do not come from Redis. It may be too slow for the gateway's timeout."}

  # Pods that are found by their annotations are all in one job.
  - interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods",pod="weir-1"}', values: 1x5 0x10}
      - {series: 'weir_build_info{job="kubernetes-pods",pod="weir-1"}', values: 1x5 stale}
    alert_rule_test:
      - {eval_time: 5m, alertname: WeirDown}
      - eval_time: 9m
        alertname: WeirDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No Weir replica is answering, so gateways that fail open are not limiting."}

  # A site that has no overrides may well withhold the commands that read them.
  - interval: 1m
    input_series:
      - {series: 'weir_overrides_stale{instance="a"}', values: 1x20}
      - {series: 'weir_overrides{instance="b",domain="api",state="active"}', values: 0x9 3x10}
    alert_rule_test:
      - {eval_time: 9m, alertname: WeirOverridesStale}
      - eval_time: 16m
        alertname: WeirOverridesStale
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a cannot read the overrides, so changes do not reach it. Its log says why."}
