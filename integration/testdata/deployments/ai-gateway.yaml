# What Envoy AI Gateway 1.1 gives the container that serves its QuotaPolicy.
apiVersion: apps/v1
kind: Deployment
spec:
  template:
    spec:
      containers:
        - command: [/bin/ratelimit]
          args: [--quotaRateLimitServiceAddr=envoy-ai-gateway-ratelimit.envoy-gateway-system]
          env:
            - {name: CONFIG_TYPE, value: GRPC_XDS_SOTW}
            - {name: CONFIG_GRPC_XDS_NODE_ID, value: envoy-ai-gateway-ratelimit}
            - {name: CONFIG_GRPC_XDS_SERVER_URL, value: "ai-gateway-controller:18002"}
            - {name: GRPC_PORT, value: "8081"}
            - {name: LOG_LEVEL, value: debug}
            - {name: REDIS_SOCKET_TYPE, value: tcp}
            - {name: REDIS_URL, value: "redis:6379"}
            - {name: RUNTIME_ROOT, value: /data}
            - {name: RUNTIME_SUBDIRECTORY, value: ratelimit}
            - {name: USE_STATSD, value: "false"}
