# envoyproxy/ratelimit's format, which Weir answers in the same way.
domain: edge
descriptors:
  # Each address gets 100 requests a minute.
  - key: remote_address
    rate_limit: {unit: minute, requests_per_unit: 100}

  - key: remote_address
    value: 10.*
    rate_limit: {unlimited: true}

  # Each user of the free plan. The line with "burst" is Weir's own: it turns
  # the fixed window into a token bucket.
  - key: plan
    value: free
    descriptors:
      - key: user
        rate_limit:
          name: free-plan
          unit: minute
          requests_per_unit: 60
          burst: 10
