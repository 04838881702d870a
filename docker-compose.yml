# Envoy on http://127.0.0.1:10000 and Kong on http://127.0.0.1:8000, with one
# policy and one Redis.
#
#   docker compose up --build --wait
#   make smoke
name: weir

services:
  redis:
    image: redis:7.4.12-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    healthcheck: &healthcheck
      test: [CMD, redis-cli, ping]
      interval: 2s
      timeout: 3s
      retries: 30

  envoy-rls:
    build: {context: ., target: server}
    command: [/bin/envoy-rls]
    environment:
      WEIR_CONFIG: /etc/weir/policy.yaml
      WEIR_REDIS: redis://redis:6379
      WEIR_GRPC_ADDR: 0.0.0.0:8081
      WEIR_HTTP_ADDR: 0.0.0.0:8080
    # The directory, not the file: a mounted file misses edits that replace it.
    volumes: ["./examples:/etc/weir:ro"]
    depends_on:
      redis: {condition: service_healthy}
    healthcheck:
      <<: *healthcheck
      test: [CMD, /bin/weirctl, status]

  upstream:
    image: envoyproxy/envoy:v1.40.0
    command: [envoy, -c, /etc/weir/upstream.yaml, --log-level, warn]
    volumes: ["./examples:/etc/weir:ro"]
    healthcheck:
      <<: *healthcheck
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/9000"]

  envoy:
    image: envoyproxy/envoy:v1.40.0
    command: [envoy, -c, /etc/weir/envoy.yaml, --log-level, warn]
    volumes: ["./examples:/etc/weir:ro"]
    ports: ["127.0.0.1:10000:10000"]
    depends_on:
      envoy-rls: {condition: service_healthy}
      upstream: {condition: service_healthy}
    healthcheck:
      <<: *healthcheck
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/10000"]

  kong:
    build: {context: ., target: kong}
    environment:
      KONG_DATABASE: "off"
      KONG_DECLARATIVE_CONFIG: /etc/weir/kong.yaml
      KONG_PLUGINSERVER_WEIR_QUERY_CMD: /usr/local/bin/weir -dump -reports
      KONG_PROXY_LISTEN: 0.0.0.0:8000
      KONG_ADMIN_LISTEN: "off"
      KONG_ADMIN_GUI_LISTEN: "off"
      KONG_ANONYMOUS_REPORTS: "off"
    volumes: ["./examples:/etc/weir:ro"]
    ports: ["127.0.0.1:8000:8000"]
    depends_on:
      redis: {condition: service_healthy}
      upstream: {condition: service_healthy}
    healthcheck:
      <<: *healthcheck
      test: [CMD, kong, health]

volumes:
  redis:
