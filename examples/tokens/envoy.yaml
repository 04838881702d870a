# Envoy charging a token budget from an upstream response header.
#
# It asks Weir twice: before the request, whether any budget is left, and when
# the response is done, to record what x-tokens-used says. Both calls must name
# the client in the same way. As it stands, that is by address. Put the jwt_authn
# filter of ../envoy.yaml first, and a request with a token is counted by its user.
static_resources:
  listeners:
    - name: edge
      address:
        socket_address: {address: 0.0.0.0, port_value: 10000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: edge
                use_remote_address: true
                normalize_path: true
                merge_slashes: true
                route_config:
                  virtual_hosts:
                    - name: llm
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: upstream}
                      # hits_addend does not work in the virtual host's own rate_limits.
                      # This list takes the place of that one.
                      typed_per_filter_config:
                        envoy.filters.http.ratelimit:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                          rate_limits:
                            # Before the request.
                            - actions: [{remote_address: {}}]
                            - actions: [{request_headers: {descriptor_key: method, header_name: ":method"}}]
                            - actions: [{request_headers: {descriptor_key: path, header_name: ":path"}}]
                            - actions: [{request_headers: {descriptor_key: host, header_name: ":authority"}}]
                            - actions:
                                - metadata:
                                    descriptor_key: user
                                    metadata_key: {key: envoy.filters.http.jwt_authn, path: [{key: claims}, {key: sub}]}
                            - actions:
                                - metadata:
                                    descriptor_key: tier
                                    metadata_key: {key: envoy.filters.http.jwt_authn, path: [{key: claims}, {key: tier}]}
                            # The report, after the response.
                            - apply_on_stream_done: true
                              hits_addend: {format: "%DYNAMIC_METADATA(weir:x-tokens-used)%"}
                              actions:
                                - generic_key: {descriptor_key: meter, descriptor_value: tokens}
                                - remote_address: {}
                                - metadata:
                                    descriptor_key: user
                                    metadata_key: {key: envoy.filters.http.jwt_authn, path: [{key: claims}, {key: sub}]}
                                    skip_if_absent: true
                                - metadata:
                                    descriptor_key: tier
                                    metadata_key: {key: envoy.filters.http.jwt_authn, path: [{key: claims}, {key: tier}]}
                                    skip_if_absent: true
                http_filters:
                  # Before Envoy 1.40, the rate limit filter cannot read a response's headers itself.
                  - name: envoy.filters.http.header_to_metadata
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_to_metadata.v3.Config
                      response_rules:
                        - header: x-tokens-used
                          on_header_present: {metadata_namespace: weir, key: x-tokens-used}
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: llm
                      timeout: 0.1s
                      failure_mode_deny: false   # if Weir cannot be reached, requests pass
                      disable_x_envoy_ratelimited_header: true
                      rate_limited_as_resource_exhausted: true   # for gRPC callers
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service: {envoy_grpc: {cluster_name: weir}}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: weir
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 1s
      # Calls to a replica that has died would go unlimited.
      health_checks:
        - grpc_health_check: {}
          interval: 0.5s
          no_traffic_interval: 0.5s
          timeout: 1s
          unhealthy_threshold: 1
          healthy_threshold: 1
      ignore_health_on_host_removal: true
      # Try unhealthy replicas only if there are no others.
      common_lb_config: {healthy_panic_threshold: {value: 1}}
      # Calls beyond these limits, 1,024 by default, would go unlimited.
      circuit_breakers:
        thresholds: [{max_requests: 16384, max_pending_requests: 16384}]
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      load_assignment:
        cluster_name: weir
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: envoy-rls, port_value: 8081}

    - name: upstream
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 1s
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: upstream, port_value: 9000}
