# What Istio's rate limit sample gives its container, in August 2026. Kubernetes
# adds the last variables for the sample's two Services.
apiVersion: apps/v1
kind: Deployment
spec:
  template:
    spec:
      containers:
        - command: [/bin/ratelimit]
          env:
            - {name: HOST, value: "::"}
            - {name: GRPC_HOST, value: "::"}
            - {name: LOG_LEVEL, value: debug}
            - {name: REDIS_SOCKET_TYPE, value: tcp}
            - {name: REDIS_URL, value: "redis:6379"}
            - {name: RUNTIME_ROOT, value: /data}
            - {name: RUNTIME_SUBDIRECTORY, value: ratelimit}
            - {name: RUNTIME_IGNOREDOTFILES, value: "true"}
            - {name: RUNTIME_WATCH_ROOT, value: "false"}
            - {name: USE_STATSD, value: "false"}
            - {name: REDIS_PORT, value: "tcp://192.0.2.1:6379"}
            - {name: REDIS_SERVICE_HOST, value: 192.0.2.1}
            - {name: RATELIMIT_PORT_8081_TCP, value: "tcp://192.0.2.2:8081"}
            - {name: RATELIMIT_SERVICE_PORT_GRPC_PORT, value: "8081"}
          volumeMounts: [{name: limits, mountPath: /data/ratelimit/config}]
      volumes: [{name: limits, configMap: {name: limits}}]
---
apiVersion: v1
kind: ConfigMap
metadata: {name: limits}
data:
  config.yaml: |
    domain: api
    descriptors:
      - {key: PATH, value: /productpage, rate_limit: {unit: day, requests_per_unit: 2}}
