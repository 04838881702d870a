# The descriptor workloads. Give another server this file, or its equivalent.
domain: bench
descriptors:
  - key: user
    rate_limit: {unit: hour, requests_per_unit: 1000000}
  - key: ip
    rate_limit: {unit: hour, requests_per_unit: 1000000}
  - key: global
    rate_limit: {unit: hour, requests_per_unit: 1000000000}
  - key: abuser
    rate_limit: {unit: hour, requests_per_unit: 5}
  - key: fleet
    rate_limit: {unit: day, requests_per_unit: 30000}
