# Kong, DB-less, with the policy and the Redis that envoy-rls uses, so that each
# client has one budget. The consumers are the users of Envoy's demo tokens.
_format_version: "3.0"

services:
  - name: api
    url: http://upstream:9000
    routes:
      - name: api
        paths: [/]
        strip_path: false

plugins:
  # It runs first, so it answers preflights and adds its headers to denials.
  - name: cors
    config:
      origins: ["*"]   # change to the origins of your pages
      exposed_headers: [Retry-After, RateLimit-Limit, RateLimit-Remaining, RateLimit-Reset, X-Quota-Warning]
      max_age: 600
  - name: key-auth
    config:
      key_names: [apikey]
      key_in_query: false
      hide_credentials: true
      anonymous: anonymous   # with no valid key, a client is limited by its address
  # Keep to this one entry: another, on a route, would turn it off there. See kong-site.yaml.
  - name: weir
    config:
      policy_file: /etc/weir/policy.yaml
      reports: true   # for failed logins; the plugin's query command needs -reports
      redis_url: redis://redis:6379   # with a password, use a reference such as "{vault://env/weir-redis}"

# These keys are public. Replace them.
consumers:
  - username: anonymous
  - username: alice
    tags: ["tier:free"]
    keyauth_credentials: [{key: demo-alice}]
  - username: bob
    tags: ["tier:pro"]
    keyauth_credentials: [{key: demo-bob}]
  - username: carol
    tags: ["tier:enterprise"]
    keyauth_credentials: [{key: demo-carol}]
  - username: billing
    tags: ["tier:internal"]
    keyauth_credentials: [{key: demo-billing}]
