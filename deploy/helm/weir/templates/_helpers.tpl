{{/* The release "weir" has objects called weir, and the release "edge" edge-weir. */}}
{{- define "weir.name" -}}
{{- ternary .Release.Name (printf "%s-weir" .Release.Name) (contains "weir" .Release.Name) | trunc 63 | trimSuffix "-" -}}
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
{{- if and (gt $most 1) (not .Values.redis.existingSecret) }}
  {{- fail "without Redis, each replica would count by itself; set redis.existingSecret, or replicas=1" }}
{{- end }}
{{- if lt $most (include "weir.replicas" . | int) }}
  {{- fail "autoscaling.maxReplicas is below minReplicas" }}
{{- end }}
{{- if and .Values.networkPolicy.enabled (not .Values.networkPolicy.gateways) }}
  {{- fail "networkPolicy.gateways is empty, so no gateway could reach Weir and nothing would be limited" }}
{{- end }}
{{- range .Values.extraArgs }}
  {{- if regexMatch "^--?(replicas|config|grpc-addr|http-addr)(=|$)" . }}
    {{- fail (printf "extraArgs has %s, which the chart sets from its own values" .) }}
  {{- end }}
{{- end }}
{{- end -}}
