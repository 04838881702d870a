# Envoy at the edge, asking Weir about every request.
#
# Nothing that Weir is told can be forged: the address is the connection's, and
# the user and tier come from a verified token. For production, change the three
# places marked CHANGE, and the clusters' addresses.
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
                xff_num_trusted_hops: 0   # CHANGE to the number of HTTP proxies in front of Envoy
                # The upstream then sees the path that was limited.
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: UNESCAPE_AND_REDIRECT
                request_headers_timeout: 10s
                route_config:
                  virtual_hosts:
                    - name: api
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: upstream}
                      # One attribute to a descriptor, since Envoy drops a
                      # whole descriptor when one of its values is missing.
                      rate_limits:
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
                        # After the response, its status, if Weir asked for that. It has
                        # all that the rule failed-logins matches and counts by.
                        - apply_on_stream_done: true
                          actions:
                            - metadata:
                                descriptor_key: weir.admitted
                                metadata_key: {key: envoy.filters.http.ratelimit, path: [{key: report}]}
                            - extension:
                                name: envoy.rate_limit_descriptors.expr
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor
                                  descriptor_key: weir.status
                                  text: "has(response.code) ? response.code : 0"
                            - remote_address: {}
                            - request_headers: {descriptor_key: method, header_name: ":method"}
                            - request_headers: {descriptor_key: path, header_name: ":path"}
                      typed_per_filter_config:
                        envoy.filters.http.cors:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.CorsPolicy
                          # CHANGE to the origins of your pages, as {exact: "https://app.example.com"}.
                          allow_origin_string_match: [{safe_regex: {regex: ".*"}}]
                          allow_methods: "*"
                          allow_headers: "*"
                          expose_headers: Retry-After,RateLimit-Limit,RateLimit-Remaining,RateLimit-Reset,X-Quota-Warning
                          max_age: "600"
                http_filters:
                  # First, so that it answers preflights and adds its headers to denials.
                  - name: envoy.filters.http.cors
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.Cors
                  - name: envoy.filters.http.jwt_authn
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication
                      providers:
                        accounts:
                          # CHANGE the issuer and the key. This key is public, so
                          # anybody can sign a token with it.
                          issuer: weir-demo
                          local_jwks:
                            inline_string: '{"keys":[{"kty":"oct","alg":"HS256","k":"d2Vpci1kZW1vLWtleS1kby1ub3QtdXNlLWluLXByb2R1Y3Rpb24"}]}'
                          from_headers:
                            - {name: Authorization, value_prefix: "Bearer "}
                            - {name: Authorization, value_prefix: "bearer "}
                            - {name: Authorization, value_prefix: "BEARER "}
                          payload_in_metadata: claims
                          forward: true
                      rules:
                        # No token means anonymous. A bad one gets 401.
                        - match: {prefix: /}
                          requires:
                            requires_any:
                              requirements: [{provider_name: accounts}, {allow_missing: {}}]
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: api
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
      # HTTP/2 for callers that use it, as gRPC needs.
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          use_downstream_protocol_config: {http_protocol_options: {}, http2_protocol_options: {}}
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: upstream, port_value: 9000}
