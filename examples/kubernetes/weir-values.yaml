# Values for Weir's chart, with every option on.
redis: {existingSecret: weir}
autoscaling: {enabled: true, minReplicas: 3, maxReplicas: 8}
networkPolicy:
  enabled: true
  gateways:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: istio-system}}
  scrapers:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}
serviceMonitor: {enabled: true, labels: {release: prometheus}}
prometheusRule: {enabled: true, labels: {release: prometheus}}
