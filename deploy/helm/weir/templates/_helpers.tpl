{{/* The release "weir" has objects called weir, and the release "edge" edge-weir. */}}
{{- define "weir.name" -}}
{{- $name := ternary .Release.Name (printf "%s-weir" .Release.Name) (contains "weir" .Release.Name) -}}
{{- default $name .Values.fullnameOverride | trunc 63 | trimSuffix "-" -}}
{{- end -}}

{{/* A tag such as 20261220 arrives as a number. */}}
{{- define "weir.image" -}}
{{- $tag := default .Chart.AppVersion .Values.image.tag -}}
{{- .Values.image.repository }}:{{ ternary $tag (int64 $tag) (kindIs "string" $tag) }}
{{- with .Values.image.digest }}@{{ . }}{{ end -}}
{{- end -}}

{{- define "weir.selector" -}}
app.kubernetes.io/name: weir
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* It ends with the labels, so that more can follow. */}}
{{- define "weir.metadata" -}}
name: {{ include "weir.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "weir.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/*
While Redis is down, each replica enforces this share of a limit. An autoscaler's
fewest errs towards letting requests through.
*/}}
{{- define "weir.replicas" -}}
{{- ternary .Values.autoscaling.minReplicas .Values.replicas .Values.autoscaling.enabled | int -}}
{{- end -}}

{{/* These are the mistakes that a schema cannot explain well. */}}
{{- define "weir.check" -}}
{{- $most := ternary .Values.autoscaling.maxReplicas .Values.replicas .Values.autoscaling.enabled | int }}
{{- if eq (empty .Values.policy) (empty .Values.existingConfigMap) }}
  {{- fail "expected exactly one of policy (--set-file policy=policy.yaml) and existingConfigMap" }}
{{- end }}
{{- if and .Values.policy (not (contains "domain" .Values.policy)) }}
  {{- fail "policy has no domain; expected the file's text, as from --set-file policy=policy.yaml" }}
{{- end }}
{{- if and (gt $most 1) (not .Values.redis.existingSecret) }}
  {{- fail "without Redis, each replica would count by itself; set redis.existingSecret, or replicas=1" }}
{{- end }}
{{- if lt $most (include "weir.replicas" . | int) }}
  {{- fail "autoscaling.maxReplicas is below minReplicas" }}
{{- end }}
{{- if and .Values.networkPolicy.enabled (not .Values.networkPolicy.gateways) }}
  {{- fail "networkPolicy.gateways is empty, so no gateway could reach Weir and nothing would be limited" }}
{{- end }}
{{- if and .Values.networkPolicy.enabled .Values.serviceMonitor.enabled (not .Values.networkPolicy.scrapers) }}
  {{- fail "networkPolicy.scrapers is empty, so Prometheus could not reach the serviceMonitor's port" }}
{{- end }}
{{- $resources := default dict .Values.resources }}
{{- if and .Values.autoscaling.enabled (not (or ($resources.requests).cpu ($resources.limits).cpu)) }}
  {{- fail "autoscaling goes by a share of resources.requests.cpu, which is not set" }}
{{- end }}
{{- range .Values.extraEnv }}
  {{- if regexMatch "^WEIR_(REPLICAS|CONFIG|GRPC_ADDR|HTTP_ADDR|DRAIN_DELAY|LOG_FORMAT)$" (toString .name) }}
    {{- fail (printf "extraEnv has %s, which the chart's own flag would override; see extraArgs" .name) }}
  {{- end }}
{{- end }}
{{- range .Values.extraArgs }}
  {{- if regexMatch "^--?(replicas|config|grpc-addr|http-addr)(=|$)" . }}
    {{- fail (printf "extraArgs has %s, which the chart sets from its own values" .) }}
  {{- end }}
{{- end }}
{{- end -}}
