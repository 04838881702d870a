# Has Envoy Gateway verify tokens. A request with none is anonymous.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: {name: accounts, namespace: default}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: eg}]
  jwt:
    optional: true
    providers:
      - name: accounts
        issuer: https://accounts.example.com
        remoteJWKS: {uri: "https://accounts.example.com/jwks.json"}
