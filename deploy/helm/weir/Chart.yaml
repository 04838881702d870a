apiVersion: v2
name: weir
description: A rate limit service for Envoy, Istio, Envoy Gateway and Contour
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.25.0-0"
home: https://github.com/weir-limiter/weir
