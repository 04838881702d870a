# What the rate limit example of Contour 1.33 gives its container. Redis is in the same pod.
apiVersion: apps/v1
kind: Deployment
spec:
  template:
    spec:
      containers:
        - command: [/bin/ratelimit]
          env:
            - {name: LOG_LEVEL, value: debug}
            - {name: REDIS_SOCKET_TYPE, value: tcp}
            - {name: REDIS_URL, value: "localhost:6379"}
            - {name: RUNTIME_ROOT, value: /data}
            - {name: RUNTIME_SUBDIRECTORY, value: ratelimit}
            - {name: RUNTIME_IGNOREDOTFILES, value: "true"}
            - {name: RUNTIME_WATCH_ROOT, value: "false"}
            - {name: USE_STATSD, value: "false"}
          livenessProbe: {httpGet: {path: /healthcheck, port: 8080}}
          volumeMounts: [{name: limits, mountPath: /data/ratelimit/config}]
      volumes: [{name: limits, configMap: {name: limits}}]
---
apiVersion: v1
kind: ConfigMap
metadata: {name: limits}
data:
  ratelimit-config.yaml: |
    domain: api
    descriptors:
      - {key: remote_address, rate_limit: {unit: day, requests_per_unit: 3}}
