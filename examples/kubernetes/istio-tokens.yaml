# Has Istio's gateway verify tokens. A request with none is anonymous.
apiVersion: security.istio.io/v1
kind: RequestAuthentication
metadata: {name: accounts, namespace: istio-system}
spec:
  selector: {matchLabels: {istio: ingressgateway}}
  jwtRules:
    - issuer: https://accounts.example.com
      jwksUri: https://accounts.example.com/jwks.json
      forwardOriginalToken: true
