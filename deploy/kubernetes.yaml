# Weir for Envoy. Set the image, which you build from the Dockerfile, and create
# the secret:
#
#   kubectl create secret generic weir --from-literal=redis-url=redis://redis:6379
#
# Point Envoy at weir:8081. For the status page and weirctl:
#
#   kubectl port-forward deploy/weir 6070
apiVersion: v1
kind: ConfigMap
metadata:
  name: weir
data:
  policy.yaml: |
    domain: api
    exempt:
      - path: /health
    rules:
      - name: per-client
        limits: [{rate: 600/minute, burst: 100}]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: weir
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: weir}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels: {app.kubernetes.io/name: weir}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: weir}
      containers:
        - name: weir
          image: weir:0.2.0
          command: [/bin/envoy-rls]
          args:
            - --config=/etc/weir
            - --grpc-addr=:8081
            - --http-addr=:8080
            - --replicas=2
            - --drain-delay=10s   # for Envoy to see the endpoint go
            - --log-format=json
          env:
            - name: WEIR_REDIS
              valueFrom:
                secretKeyRef: {name: weir, key: redis-url}
          ports:
            - {name: grpc, containerPort: 8081}
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthcheck, port: http}
            periodSeconds: 10
            timeoutSeconds: 3
          resources:
            requests: {cpu: 500m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: policy, mountPath: /etc/weir, readOnly: true}
      volumes:
        - name: policy
          configMap: {name: weir}
---
# Headless, so that Envoy's STRICT_DNS cluster balances over the replicas itself.
apiVersion: v1
kind: Service
metadata:
  name: weir
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: weir}
  ports:
    - {name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc}
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: weir
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: weir}
