# One global entry that holds a whole site's limits, by route, service and group.
_format_version: "3.0"

services:
  - name: shop
    url: http://upstream:9000
    routes:
      - {name: catalogue, paths: [/]}
      - {name: search, paths: [/search]}
  - name: billing
    url: http://upstream:9000
    routes:
      - {name: invoices, paths: [/invoices]}

plugins:
  - name: weir
    config:
      redis_url: redis://redis:6379
      policy: |
        domain: site
        rules:
          - {name: everyone, by: [], limits: [1000/second]}
          - {name: search, match: {route: search}, limits: [10/minute]}
          - {name: billing, match: {service: billing}, limits: [100/hour]}
          - name: partners
            match: {route: search, group: partners}
            limits: [600/minute]
            replaces: [search]
  - name: key-auth
    config: {anonymous: anonymous}

  # These two are needed only for the attribute group.
  - name: acl
    config: {deny: [suspended]}
  - name: pre-function
    config:
      access:
        - |
          for _, name in ipairs({"X-Consumer-Groups", "X_Consumer-Groups", "X-Consumer_Groups", "X_Consumer_Groups"}) do
            kong.service.request.clear_header(name)
          end
          kong.ctx.shared.weir_groups = true

# This key is public. Replace it.
consumers:
  - username: anonymous
  - username: acme
    keyauth_credentials: [{key: demo-acme}]
    acls: [{group: beta}, {group: partners}]
