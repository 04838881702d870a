# yaml-language-server: $schema=../schema/policy.schema.json
#
# The limits of a SaaS API. Every rule that matches a request applies, and a
# request that one limit denies is charged to none.
domain: api
default_tier: free        # for a known caller with no tier, or an unknown one
on_store_failure: local   # while Redis is down, keep limiting from memory
headers: [ratelimit]

exempt:
  - path: [/health, /ready]

rules:
  # Each client's plan: a bucket that absorbs bursts, and a calendar quota.
  - name: plan
    by: client            # the user, else the API key, else the address
    tiers:
      anonymous:  [{rate: 20/minute, burst: 10}, {quota: 1000/day}]
      free:       [{rate: 60/minute, burst: 15}, {quota: 10000/day}]
      pro:        [{rate: 1000/minute, burst: 200}, {quota: 100000/day}]
      enterprise: [{rate: 10000/minute, burst: 2000}, {quota: 5000000/day, overage: allow}]
      internal:   unlimited

  # Counted exactly, and by address, since a guesser chooses the user name.
  # Add "on_store_failure: deny" to refuse logins while Redis is down.
  - name: login
    match: {method: POST, path: /auth/login}
    by: ip
    limits: [{rate: 5/minute, algorithm: sliding_log}]

  # Only wrong passwords count here. An address that goes on trying is shut out.
  - name: failed-logins
    match: {method: POST, path: /auth/login}
    by: ip
    count: {status: [401, 403]}
    limits: [{rate: 10/hour, algorithm: sliding_log}]
    ban: {after: 3/10m, for: 4h}

  - name: register
    match: {method: POST, path: /auth/register}
    by: ip
    limits: [3/hour]

  - name: upload
    match: {method: [POST, PUT], path: /upload/**}
    limits: [10/hour]     # for the tiers that are not named below
    tiers:
      pro:        [100/hour]
      enterprise: [1000/hour]
      internal:   unlimited

  - name: search
    match: {path: /search}
    limits: [8/minute]
    tiers:
      pro:        [100/minute]
      enterprise: [1000/minute]
      internal:   unlimited

  # Exports are budgeted for each project, and do not count against the plan.
  - name: export
    match: {method: GET, path: "/projects/{project}/export/**"}
    by: [client, project]
    limits: [5/hour]
    tiers:
      pro:        [50/hour]
      enterprise: [500/hour]
      internal:   unlimited
    replaces: [plan]

  # Project names are the client's choice, so cap exports across all of them too.
  - name: all-exports
    match: {method: GET, path: /projects/*/export/**}
    limits: [20/hour]
    tiers:
      pro:        [200/hour]
      enterprise: [2000/hour]
      internal:   unlimited

  # A ceiling that protects the backends. Clients see it only when it denies.
  - name: everyone
    by: []
    limits: [100000/minute]
    lease: 1s             # charged ahead, so that its Redis shard is not on every request's path
    hidden: true
