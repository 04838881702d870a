# Every key and keyword of both formats. This must always load with no warning.
domain: policy
x-anchors: []
default_tier: free
on_store_failure: local
headers: [ratelimit, x-ratelimit, ietf]
ipv6_prefix: 56
exempt: [{path: /health}]
assign: [{tier: pro, match: {user: alice}}]
rules:
  - name: plan
    by: client
    on_store_failure: allow
    ipv6_prefix: 48
    limits:
      - {rate: 100/second, algorithm: sliding_window}
      - {rate: 100/minute, algorithm: token_bucket, burst: 10}
      - {rate: 100/hour, algorithm: fixed_window}
      - {rate: 100/day, algorithm: sliding_log}
      - {rate: 100/week, algorithm: leaky_bucket, max_delay: 1s}
    tiers:
      free:
        - {quota: 100/hour, timezone: Europe/Paris, overage: allow}
        - {quota: 100/day, overage: deny}
        - {quota: 100/week}
        - {quota: 100/month}
        - {quota: 100/year}
      pro: unlimited
      billed: [{quota: 100/month, report: true}]
  - name: export
    match: {ip: 10.0.0.0/8, method: GET, host: "*.example.com", path: "/a/{id}/**", user: "*", api_key: k, tier: free}
    by: [remote_address, id]
    limits: [100/month, 100/year]
    replaces: [plan]
    hidden: true
    cost: 2
    on_store_failure: deny
  - {name: tokens, meter: tokens, shadow: true, limits: [1k/hour], on_store_failure: error}
---
domain: descriptors
algorithm: token_bucket
burst: 5
window: 30s
count_denied: false
headers: [ratelimit]
on_store_failure: local
descriptors:
  - key: a
    value: "b*"
    share_threshold: true
    shadow_mode: true
    quota_mode: true
    detailed_metric: true
    value_to_metric: true
    metadata: {a: b}
    rate_limit: {name: first, unit: second, requests_per_unit: 1, replaces: [{name: second}]}
    descriptors:
      - {key: b, rate_limit: {name: second, unlimited: true}}
      - {key: c, rate_limit: {unit: minute, requests_per_unit: 1, algorithm: sliding_log, window: 10s}}
      - {key: d, rate_limit: {unit: hour, requests_per_unit: 1, burst: 2}}
      - {key: e, rate_limit: {unit: day, requests_per_unit: 1, max_delay: 1s}}
      - {key: f, rate_limit: {unit: week, requests_per_unit: 1}}
      - {key: g, rate_limit: {unit: month, requests_per_unit: 1}}
      - {key: h, rate_limit: {unit: year, requests_per_unit: 1}}
---
domain: held
max_delay: 1s
descriptors: []
---
domain: replies
headers: [kong]
reply: {status: 503, content_type: text/plain, body: "${code} ${message} ${rule} ${tier} $${"}
rules:
  - {name: a, limits: 1/s, reply: problem, match: {route: r, service: s, consumer: c, group: g}}
  - {name: b, limits: 1/s, reply: {body: "${limit} ${retry_after} ${reset_at}"}}
---
domain: more
ignore_path_case: true
ignore_path_parameters: true
ipv4_prefix: 24
upstream_headers: true
rules:
  - name: a
    id: b
    ipv4_prefix: 16
    match: {agent: {regex: bot}, user: {not: "*"}, query.format: csv}
    except: [{method: GET}]
    count: {status: [401, 5xx]}
    limits: [5/10m, {concurrent: 2, timeout: 10m}]
    ban: {after: 3/10m, for: 1h}
  - {name: c, count: {status: {not: 5xx}}, limits: 1/s}
---
domain: leased
lease: 1s
rules:
  - {name: a, limits: 1/s, lease: 0}
---
domain: leased-descriptors
lease: 1s
descriptors:
  - {key: a, rate_limit: {unit: second, requests_per_unit: 1000, lease: 500ms}}
