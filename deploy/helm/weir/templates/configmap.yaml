{{- if .Values.policy }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "weir.metadata" . | nindent 2 }}
# The server reloads it, so an edit restarts nothing.
data:
  {{- dict "policy.yaml" .Values.policy | toYaml | nindent 2 }}
{{- end }}
