# The routes of the Kong benchmark. bench fills in the capitals. The "weir"
# routes do what the bundled ones do; the "full" ones read from Kong all that the
# example policy reads, and the "site" ones read the route and the service.
_format_version: "3.0"
services:
  - name: s
    url: http://UPSTREAM
    routes:
      - paths: [/none]
      - paths: [/bundled1]
        plugins:
          - name: rate-limiting
            config: &bundled
              minute: 1000000
              limit_by: header
              header_name: x-user
              policy: redis
              fault_tolerant: false
              redis: {host: 127.0.0.1, port: REDIS_PORT}
      - paths: [/bundled3]
        plugins:
          - name: rate-limiting
            config: {<<: *bundled, hour: 1000000, day: 1000000}
      - paths: [/synced1]
        plugins:
          - name: rate-limiting
            config: {<<: *bundled, sync_rate: 1}
      - paths: [/synced3]
        plugins:
          - name: rate-limiting
            config: {<<: *bundled, hour: 1000000, day: 1000000, sync_rate: 1}
      - paths: [/weir1]
        plugins:
          - name: weir
            config: &weir
              redis_url: redis://127.0.0.1:REDIS_PORT
              attributes: {caller: "header:x-user"}
              policy: "{domain: w1, on_store_failure: error, rules: [{name: r, by: caller, limits: [1m/minute]}]}"
      - paths: [/weir3]
        plugins:
          - name: weir
            config:
              <<: *weir
              policy: "{domain: w3, on_store_failure: error, rules: [{name: r, by: caller, limits: [1m/minute, 1m/hour, 1m/day]}]}"
      - paths: [/leased1]
        plugins:
          - name: weir
            config:
              <<: *weir
              lease: 1s
              policy: "{domain: l1, on_store_failure: error, rules: [{name: r, by: caller, limits: [1m/minute]}]}"
      - paths: [/leased3]
        plugins:
          - name: weir
            config:
              <<: *weir
              lease: 1s
              policy: "{domain: l3, on_store_failure: error, rules: [{name: r, by: caller, limits: [1m/minute, 1m/hour, 1m/day]}]}"
      - paths: [/full1]
        plugins:
          - name: weir
            config:
              <<: *weir
              policy: "{domain: f1, on_store_failure: error, rules: [{name: r, match: {method: GET, path: /**}, limits: [10m/minute]}]}"
      - paths: [/full3]
        plugins:
          - name: weir
            config:
              <<: *weir
              policy: "{domain: f3, on_store_failure: error, rules: [{name: r, match: {method: GET, path: /**}, limits: [10m/minute, 10m/hour, 10m/day]}]}"
      - name: site1
        paths: [/site1]
        plugins:
          - name: weir
            config:
              <<: *weir
              policy: "{domain: s1, on_store_failure: error, rules: [{name: r, match: {route: site1, service: s}, by: caller, limits: [1m/minute]}]}"
      - name: site3
        paths: [/site3]
        plugins:
          - name: weir
            config:
              <<: *weir
              policy: "{domain: s3, on_store_failure: error, rules: [{name: r, match: {route: site3, service: s}, by: caller, limits: [1m/minute, 1m/hour, 1m/day]}]}"
