{{- if .Values.prometheusRule.enabled }}
{{- $rules := .Files.Get "alerts.yaml" }}
{{- if .Values.serviceMonitor.enabled }}
  {{- /* Another release's replicas must not hide that these are gone. */}}
  {{- $own := printf `weir_build_info{namespace="%s",service="%s"}` .Release.Namespace (include "weir.name" .) }}
  {{- $rules = replace "weir_build_info" $own $rules }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "weir.metadata" . | nindent 2 }}
    {{- with .Values.prometheusRule.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  {{- trim $rules | nindent 2 }}
{{- end }}
