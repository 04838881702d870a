# A second rate limit filter, for http_filters just before jwt_authn.
- name: weir-before-authentication
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
    domain: addresses
    timeout: 0.1s
    rate_limited_as_resource_exhausted: true
    rate_limit_service:
      transport_api_version: V3
      grpc_service: {envoy_grpc: {cluster_name: weir}}
    rate_limits: [{actions: [{remote_address: {}}]}]
