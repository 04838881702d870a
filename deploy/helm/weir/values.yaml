# The text of a policy or descriptor file: --set-file policy=policy.yaml
policy: ""
# Or a ConfigMap of your own, whose .yaml keys are all loaded.
existingConfigMap: ""

redis:
  # The Secret that holds Redis's URL. Without one, a single replica counts in memory.
  existingSecret: ""
  key: redis-url

# The server's --replicas follows this, or autoscaling.minReplicas.
replicas: 2
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 6
  targetCPUUtilizationPercentage: 70

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# Whoever can reach either port can spend or refund any limit. Each list holds
# NetworkPolicy peers, such as {namespaceSelector: {matchLabels: {...}}}.
networkPolicy:
  enabled: false
  gateways: []   # may reach gRPC
  scrapers: []   # may reach HTTP, for /metrics

# These two need the Prometheus Operator, which picks them by their labels.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

image:
  repository: ghcr.io/weir-limiter/weir
  tag: ""   # the chart's appVersion
  digest: ""   # sha256:..., which then decides
  pullPolicy: IfNotPresent
imagePullSecrets: []

# More of the server's flags, such as --shadow, and what they need.
extraArgs: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

resources:
  requests: {cpu: 500m, memory: 128Mi}
  limits: {memory: 512Mi}
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
serviceAccountName: ""
# It must outlast --drain-delay, which is 10s, by 7 seconds.
terminationGracePeriodSeconds: 30
fullnameOverride: ""
