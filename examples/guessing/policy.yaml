# For filter.yaml. It goes in the directory that --config names, beside your own policy.
domain: addresses
rules:
  - name: any-request
    by: ip
    limits: [1200/minute]
    hidden: true
