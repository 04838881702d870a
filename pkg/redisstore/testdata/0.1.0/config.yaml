domain: api
default_tier: free
assign: [{tier: pro, match: {user: bob}}]
rules:
  - name: plan
    match: {path: /plan}
    tiers:
      anonymous: [20/minute]
      free: [{rate: 7/hour, burst: 15}, {quota: 1000/day}]
      pro: [{rate: 70/hour, burst: 200}, {quota: 100k/month, timezone: Europe/Paris, overage: allow}]
  - name: algorithms
    match: {path: /algorithms}
    limits:
      - 9/minute
      - {rate: 9/hour, algorithm: token_bucket}
      - {rate: 9/5m, algorithm: fixed_window}
      - {rate: 9/hour, algorithm: sliding_log}
      - {rate: 9/hour, max_delay: 1h}
  - name: periods
    match: {path: /periods}
    limits:
      - {quota: 9/hour, timezone: Asia/Kolkata}
      - {quota: 9/day, timezone: America/Los_Angeles}
      - {quota: 9/week}
      - {quota: 9/month}
      - {quota: 9/year, timezone: Pacific/Auckland}
  - {name: twins, match: {path: /twins}, limits: [8/hour, 9/hour, {quota: 8/day}, {quota: 9/day, timezone: Asia/Tokyo}]}
  - {name: 'odd, name=\é', match: {path: /odd}, limits: 9/hour}
  - {name: network, match: {path: /network}, by: ip, ipv6_prefix: 48, limits: 9/hour}
  - {name: address, match: {path: /address}, by: remote_address, ipv6_prefix: 128, limits: 9/hour}
  - {name: key, match: {path: /key}, by: api_key, limits: 9/hour}
  - {name: header, match: {path: /header}, by: [zone, X-API-Key, authorization], limits: 9/hour}
  - {name: page, match: {path: /pages/**}, by: [client, path], limits: 9/hour}
  - {name: site, match: {path: /site}, by: [host, method, tier], limits: 9/hour}
  - {name: project, match: {path: "/projects/{project}/**"}, by: [client, project], limits: 9/hour}
  - {name: file, match: {path: "/files/{dir}/{file}"}, by: [file, dir], limits: 9/hour}
  - {name: account, match: {path: "/clients/{client}"}, by: client, limits: 9/hour}
  - {name: profile, match: {path: "/users/{user}"}, by: [user, ip], limits: 9/hour}
  - {name: region, match: {path: /region}, by: [user, region], limits: 9/hour}
  - {name: both, match: {path: /both}, by: [user, ip, region], limits: 9/hour}
  - {name: tenant, match: {path: /tenant}, by: [tenant, region], limits: 9/hour}
  - {name: everyone, match: {path: /everyone}, by: [], limits: 900/hour, cost: 25}
  - {name: trial, match: {path: /trial}, limits: 2/hour, shadow: true}
  - {name: tokens, match: {path: /chat}, meter: tokens, limits: [1000/hour, {quota: 5m/month}]}
---
domain: edge,1
descriptors:
  - {key: remote_address, rate_limit: {unit: hour, requests_per_unit: 2}}
  - {key: generic_key, value: all, rate_limit: {unit: day, requests_per_unit: 9}}
  - {key: x-api-key, rate_limit: {unit: month, requests_per_unit: 9}}
  - {key: path, value: "/open/*", rate_limit: {unit: week, requests_per_unit: 9}}
  - {key: path, value: "/pooled/*", share_threshold: true, rate_limit: {unit: year, requests_per_unit: 9}}
  - {key: "h-*", rate_limit: {unit: minute, requests_per_unit: 9}}
  - {key: trial, shadow_mode: true, rate_limit: {unit: hour, requests_per_unit: 1}}
  - {key: model, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 9}}
  - key: plan
    value: free
    descriptors: [{key: user, rate_limit: {unit: day, requests_per_unit: 9}}]
  - {key: sliding, rate_limit: {unit: minute, requests_per_unit: 9, algorithm: sliding_window}}
  - {key: bucket, rate_limit: {window: 90m, requests_per_unit: 9, burst: 20}}
  - {key: log, rate_limit: {unit: hour, requests_per_unit: 9, algorithm: sliding_log}}
  - {key: leaky, rate_limit: {unit: hour, requests_per_unit: 9, max_delay: 1h}}
---
domain: buckets
algorithm: token_bucket
descriptors: []
