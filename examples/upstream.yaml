# A stand-in for your API: an Envoy that answers every request itself.
static_resources:
  listeners:
    - name: upstream
      address:
        socket_address: {address: 0.0.0.0, port_value: 9000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: upstream
                route_config:
                  virtual_hosts:
                    - name: upstream
                      domains: ["*"]
                      # For the token budget of tokens/envoy.yaml.
                      response_headers_to_add: [{header: {key: x-tokens-used, value: "400"}}]
                      routes:
                        - match: {prefix: /}
                          direct_response: {status: 200, body: {inline_string: "Hello from the upstream.\n"}}
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
