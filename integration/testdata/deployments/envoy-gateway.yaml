# What Envoy Gateway 1.9 gives its rate limit container by default.
apiVersion: apps/v1
kind: Deployment
spec:
  template:
    spec:
      containers:
        - command: [/bin/ratelimit]
          env:
            - {name: CONFIG_TYPE, value: GRPC_XDS_SOTW}
            - {name: CONFIG_GRPC_XDS_NODE_ID, value: envoy-ratelimit}
            - {name: CONFIG_GRPC_XDS_SERVER_URL, value: "envoy-gateway:18001"}
            - {name: CONFIG_GRPC_XDS_SERVER_USE_TLS, value: "true"}
            - {name: CONFIG_GRPC_XDS_SERVER_TLS_CACERT, value: /certs/ca.crt}
            - {name: CONFIG_GRPC_XDS_CLIENT_TLS_CERT, value: /certs/tls.crt}
            - {name: CONFIG_GRPC_XDS_CLIENT_TLS_KEY, value: /certs/tls.key}
            - {name: FORCE_START_WITHOUT_INITIAL_CONFIG, value: "true"}
            - {name: GRPC_SERVER_USE_TLS, value: "true"}
            - {name: GRPC_SERVER_TLS_CA_CERT, value: /certs/ca.crt}
            - {name: GRPC_SERVER_TLS_CERT, value: /certs/tls.crt}
            - {name: GRPC_SERVER_TLS_KEY, value: /certs/tls.key}
            - {name: LOG_LEVEL, value: info}
            - {name: REDIS_SOCKET_TYPE, value: tcp}
            - {name: REDIS_URL, value: "redis:6379"}
            - {name: RUNTIME_ROOT, value: /data}
            - {name: RUNTIME_SUBDIRECTORY, value: ratelimit}
            - {name: RUNTIME_IGNOREDOTFILES, value: "true"}
            - {name: RUNTIME_WATCH_ROOT, value: "false"}
            - {name: USE_STATSD, value: "false"}
            - {name: USE_PROMETHEUS, value: "true"}
            - {name: PROMETHEUS_ADDR, value: ":19001"}
            - {name: PROMETHEUS_MAPPER_YAML, value: /etc/statsd-exporter/conf.yaml}
          startupProbe: {httpGet: {path: /healthcheck, port: 8080}}
          readinessProbe: {httpGet: {path: /healthcheck, port: 8080}}
          livenessProbe: {httpGet: {path: /healthcheck, port: 8080}}
          securityContext: {runAsUser: 65534, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: certs, mountPath: /certs}
            - {name: mapper, mountPath: /etc/statsd-exporter}
      volumes:
        - {name: certs, secret: {secretName: certs}}
        - {name: mapper, configMap: {name: mapper, optional: true}}
---
# One mapping of each kind that its mapper has.
apiVersion: v1
kind: ConfigMap
metadata: {name: mapper}
data:
  conf.yaml: |
    mappings:
      - match: ratelimit.service.rate_limit.*.*.over_limit
        name: ratelimit_service_rate_limit_over_limit
        timer_type: histogram
        labels: {domain: $1, key1: $2}
      - match: 'ratelimit\.service\.rate_limit\.([^.]*)\.([^.]*)\.([^.]*)(\..*)?\.over_limit'
        match_type: regex
        name: ratelimit_service_rate_limit_over_limit
        timer_type: histogram
        labels: {domain: $1, key1: $2, key2: $3}
      - match: ratelimit_server.*.total_requests
        match_metric_type: counter
        name: ratelimit_service_total_requests
        labels: {grpc_method: $1}
      - match: ratelimit_server.*.response_time
        name: ratelimit_service_response_time_seconds
        timer_type: histogram
        labels: {grpc_method: $1}
