openapi: 3.1.0
info:
  title: Weir admin API
  version: "1"
  description: >-
    The admin listener of envoy-rls, and of the Kong plugin. Later releases may add routes, and
    fields to replies. With no --admin-token, guarded routes are open on loopback and off elsewhere.
  license: {name: Apache-2.0, identifier: Apache-2.0}
servers:
  - url: http://127.0.0.1:6070
security:
  - token: []

paths:
  /api/status:
    get:
      operationId: getStatus
      summary: Health, configuration and counts by rule. It names no client.
      security: [{}, {token: []}]
      responses:
        "200":
          description: The status.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Failure"}

  /api/openapi.yaml:
    get:
      operationId: getOpenAPI
      summary: This description.
      security: [{}, {token: []}]
      responses:
        "200":
          description: The description.
          content: {application/yaml: {}}
        default: {$ref: "#/components/responses/Failure"}

  /api/top:
    get:
      operationId: listMostDenied
      summary: The clients that this process has denied most in the last five to ten minutes.
      parameters:
        - {name: limit, in: query, schema: {type: integer, minimum: 1, default: 20}}
      responses:
        "200":
          description: The clients, most denied first.
          content: {application/json: {schema: {$ref: "#/components/schemas/TopList"}}}
        default: {$ref: "#/components/responses/Failure"}

  /api/explain:
    post:
      operationId: explainRequest
      summary: Say which rules and overrides a request meets. It charges nothing.
      requestBody: {$ref: "#/components/requestBodies/Query"}
      responses:
        "200":
          description: The explanation. Its wording may change.
          content: {application/json: {schema: {$ref: "#/components/schemas/Explanation"}}}
        default: {$ref: "#/components/responses/Failure"}

  /api/usage:
    post:
      operationId: getUsage
      summary: Read each counter that a request meets. It charges nothing.
      requestBody: {$ref: "#/components/requestBodies/Query"}
      responses:
        "200":
          description: The counters.
          content: {application/json: {schema: {$ref: "#/components/schemas/Usage"}}}
        default: {$ref: "#/components/responses/Failure"}

  /api/reset:
    post:
      operationId: resetCounters
      summary: Give a client a fresh start. Its totals in usage reports stay.
      requestBody: {$ref: "#/components/requestBodies/Query"}
      responses:
        "200":
          description: The counters as they were.
          content: {application/json: {schema: {$ref: "#/components/schemas/Usage"}}}
        default: {$ref: "#/components/responses/Failure"}

  /api/overrides:
    get:
      operationId: listOverrides
      summary: List the overrides that have not expired.
      parameters:
        - {name: domain, in: query, schema: {type: string}}
        - {name: client, in: query, schema: {$ref: "#/components/schemas/Client"}}
        - name: orphaned
          in: query
          description: Only those whose tier, rule or domain is gone.
          schema: {type: boolean, default: false}
        - name: newest
          in: query
          description: Only this many, of those set last. Otherwise they are all there, by client.
          schema: {type: integer, minimum: 1}
      responses:
        "200":
          description: The overrides.
          content: {application/json: {schema: {$ref: "#/components/schemas/OverrideList"}}}
        default: {$ref: "#/components/responses/Failure"}
    post:
      operationId: setOverride
      summary: Set one client's overrides. It is safe to repeat.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Spec"}
            example: {client: user=alice, tier: pro, for: 7d, reason: trial}
      responses:
        "200":
          description: They are stored, and in force in this process.
          content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
        default: {$ref: "#/components/responses/Failure"}

  /api/overrides/remove:
    post:
      operationId: removeOverrides
      summary: Remove all of a client's overrides, or some. Finding none is no error.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Removal"}
            example: {client: user=alice}
      responses:
        "200":
          description: What was removed.
          content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
        default: {$ref: "#/components/responses/Failure"}

  /api/overrides/import:
    post:
      operationId: importOverrides
      summary: Set all the overrides in a file of up to 250,000 and 64 MiB, or none.
      parameters:
        - {name: domain, in: query, description: The only domain that the file is about., schema: {type: string}}
        - name: replace
          in: query
          description: Also remove every override that the file lacks.
          schema: {type: boolean, default: false}
        - {name: dry_run, in: query, description: Change nothing., schema: {type: boolean, default: false}}
      requestBody:
        required: true
        description: >-
          CSV with a header row, or JSON lines. The columns or keys are those of a Spec, and an
          attribute such as user may take the place of client.
        content:
          text/csv:
            schema: {type: string}
            example: "user,tier\nalice,pro\n"
          application/x-ndjson:
            schema: {type: string}
            example: "{\"user\":\"alice\",\"tier\":\"pro\"}\n"
      responses:
        "200":
          description: What changed.
          content: {application/json: {schema: {$ref: "#/components/schemas/Imported"}}}
        default: {$ref: "#/components/responses/Failure"}

  /api/report:
    get:
      operationId: getReport
      summary: Each client's total for one period of a quota that has report.
      description: >-
        The reply is streamed. If it fails on the way, the connection is broken, so treat a
        read error as a failure of the whole. Up to 10,000 clients are sorted, and more are in no order.
      parameters:
        - {name: domain, in: query, description: Needed if there are several., schema: {type: string}}
        - {name: rule, in: query, description: Needed if several have reports., schema: {type: string}}
        - name: period
          in: query
          description: current, previous, or a name such as 2026, 2026-11, 2026-W45, 2026-11-05 or 2026-11-05T13.
          schema: {type: string, default: current}
        - {name: format, in: query, schema: {enum: [json, csv], default: json}}
      responses:
        "200":
          description: The report. In CSV, the columns are client, used, limit and overage.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Report"}}
            text/csv: {schema: {type: string}}
        default: {$ref: "#/components/responses/Failure"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: The process's --admin-token.}

  requestBodies:
    Query:
      required: true
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Query"}
          example: {attributes: [user=alice]}

  responses:
    Failure:
      description: >-
        400 for a mistake in the request, 401 or 403 for want of the token, 415 for another content
        type, and 503 if Redis cannot be used or no configuration is in use yet.
        After a 503, a change may or may not have been made.
      content: {application/json: {schema: {$ref: "#/components/schemas/Failure"}}}

  schemas:
    Failure:
      type: object
      required: [error]
      properties:
        error: {type: string}
        rows:
          description: Every bad row of a file that was not imported.
          type: array
          items:
            type: object
            required: [row, problem]
            properties:
              row: {type: integer}
              problem: {type: string}

    Texts: {type: array, items: {type: string}}
    Count: {type: integer, format: int64, minimum: 0}
    Time: {type: string, format: date-time}
    Kind: {type: string, enum: [deny, exempt, tier, rate, quota]}

    Client:
      description: >-
        attribute=value. An ip may be a range. An API key may be itself, or the digest that replies
        show. A client that has characters which do not print is in double quotes, with Go's escapes.
      type: string
      examples: [user=alice, ip=203.0.113.0/24]

    Limits:
      description: Each is COUNT/PERIOD, or the only one is unlimited.
      type: [array, string]
      items: {type: string}
      examples: [[5000/minute]]

    Spec:
      description: Each of deny, exempt, tier, rate and quota makes one override, in place of the client's last like it.
      type: object
      required: [client]
      additionalProperties: false
      properties:
        domain: {type: string, description: Needed if there are several.}
        client: {$ref: "#/components/schemas/Client"}
        deny: {type: boolean}
        exempt: {type: boolean}
        tier: {type: string}
        rule: {type: string, description: "The rule that rate, quota or exempt is for."}
        rate: {$ref: "#/components/schemas/Limits"}
        quota: {$ref: "#/components/schemas/Limits"}
        for: {type: string, description: "How long they last, such as 1h or 7d."}
        expires: {type: string, description: "When they end, as an RFC 3339 time or a date in UTC."}
        reason: {type: string, maxLength: 500}

    Removal:
      type: object
      required: [client]
      additionalProperties: false
      properties:
        domain: {type: string}
        client: {$ref: "#/components/schemas/Client"}
        only: {$ref: "#/components/schemas/Kind"}
        rule: {type: string}

    Override:
      type: object
      required: [domain, client, kind, effect, set_at]
      properties:
        domain: {type: string}
        client: {$ref: "#/components/schemas/Client"}
        kind: {$ref: "#/components/schemas/Kind"}
        deny: {type: boolean}
        exempt: {type: boolean}
        tier: {type: string}
        rule: {type: string}
        rate: {$ref: "#/components/schemas/Texts"}
        quota: {$ref: "#/components/schemas/Texts"}
        effect: {type: string, description: For people.}
        reason: {type: string}
        set_at: {$ref: "#/components/schemas/Time"}
        expires: {$ref: "#/components/schemas/Time"}
        problem: {type: string, description: Why it has no effect.}

    Overrides: {type: array, items: {$ref: "#/components/schemas/Override"}}

    OverrideList:
      type: object
      required: [overrides, total]
      properties:
        overrides: {$ref: "#/components/schemas/Overrides"}
        total: {type: integer, description: "How many there are, whatever newest asked for."}
        warnings: {$ref: "#/components/schemas/Texts"}

    Result:
      description: set are those asked for, removed those that went or were replaced, and others the client's rest.
      type: object
      required: [set, removed, others]
      properties:
        set: {$ref: "#/components/schemas/Overrides"}
        removed: {$ref: "#/components/schemas/Overrides"}
        others: {$ref: "#/components/schemas/Overrides"}
        warnings: {$ref: "#/components/schemas/Texts"}

    Imported:
      type: object
      required: [added, changed, removed, unchanged, expired, idle, examples]
      properties:
        added: {type: integer}
        changed: {type: integer}
        removed: {type: integer}
        unchanged: {type: integer}
        expired: {type: integer, description: Rows that were skipped for having ended.}
        idle: {type: integer, description: Rows that were skipped for asking for nothing.}
        examples: {$ref: "#/components/schemas/Texts"}
        dry_run: {type: boolean}
        warnings: {$ref: "#/components/schemas/Texts"}

    Report:
      type: object
      required: [domain, rule, period, ended, clients]
      properties:
        domain: {type: string}
        rule: {type: string}
        period: {type: string}
        ended: {type: boolean, description: The period is over in each of the rule's time zones.}
        clients:
          type: array
          items:
            type: object
            required: [client, attributes, used, limit, overage]
            properties:
              client: {type: string, examples: [user=acme]}
              attributes:
                description: The parts of client, with no escapes.
                type: object
                additionalProperties: {type: string}
              used: {$ref: "#/components/schemas/Count"}
              limit: {$ref: "#/components/schemas/Count"}
              overage: {$ref: "#/components/schemas/Count"}

    Query:
      type: object
      additionalProperties: false
      properties:
        domain: {type: string, description: Needed if there are several.}
        attributes:
          description: Each is key=value. For a descriptor file, a lone + starts the next descriptor.
          $ref: "#/components/schemas/Texts"
        rules:
          description: The only rules to read or reset.
          $ref: "#/components/schemas/Texts"

    OverridesMet:
      type: array
      items:
        type: object
        required: [client, effect]
        properties:
          client: {$ref: "#/components/schemas/Client"}
          effect: {type: string}
          reason: {type: string}
          expires: {$ref: "#/components/schemas/Time"}
          problem: {type: string, description: Why it has no effect.}

    Explanation:
      type: object
      required: [domain, rules]
      properties:
        domain: {type: string}
        tier: {type: string}
        tier_reason: {type: string}
        exempt: {type: string}
        overrides: {$ref: "#/components/schemas/OverridesMet"}
        rules:
          type: array
          items:
            type: object
            required: [name, applies]
            properties:
              name: {type: string}
              applies: {type: boolean}
              reason: {type: string}
              limits: {$ref: "#/components/schemas/Texts"}
              client: {type: string}

    Usage:
      type: object
      required: [domain, limits]
      properties:
        domain: {type: string}
        tier: {type: string}
        exempt: {type: boolean}
        overrides: {$ref: "#/components/schemas/OverridesMet"}
        limits:
          type: array
          items:
            type: object
            required: [rule, client, description, shared, limit, used, remaining, overage, reset_seconds]
            properties:
              rule: {type: string}
              client: {type: string}
              description: {type: string}
              shared: {type: boolean}
              limit: {$ref: "#/components/schemas/Count"}
              used: {$ref: "#/components/schemas/Count"}
              remaining: {$ref: "#/components/schemas/Count"}
              overage: {$ref: "#/components/schemas/Count"}
              reset_seconds: {$ref: "#/components/schemas/Count"}
              lease_seconds: {type: number, description: "If set, used may include what other processes hold unspent."}
              cleared: {type: boolean}

    TopList:
      type: object
      required: [clients]
      properties:
        clients:
          type: array
          items:
            type: object
            required: [domain, rule, client, denied]
            properties:
              domain: {type: string}
              rule: {type: string}
              client: {type: string}
              denied: {$ref: "#/components/schemas/Count"}
              override_client: {$ref: "#/components/schemas/Client"}

    Status:
      type: object
      required: [version, ready, config, redis, rules, overrides]
      properties:
        version: {type: string}
        ready: {type: boolean}
        config:
          type: object
          required: [source, domains, tiers]
          properties:
            source: {type: string}
            loaded_at: {$ref: "#/components/schemas/Time"}
            domains: {$ref: "#/components/schemas/Texts"}
            tiers: {type: object, additionalProperties: {$ref: "#/components/schemas/Texts"}}
            error: {type: string, description: Why a later version was not loaded.}
            warnings: {$ref: "#/components/schemas/Texts"}
        redis:
          description: Empty if counters are kept in memory.
          type: array
          items:
            type: object
            required: [addr, up]
            properties:
              addr: {type: string}
              up: {type: boolean}
              error: {type: string}
              eviction_policy: {type: string}
        rules:
          type: array
          items:
            type: object
            required: [domain, name, limits, allowed, denied, shadow_denied]
            properties:
              domain: {type: string}
              name: {type: string}
              limits: {$ref: "#/components/schemas/Texts"}
              shadow: {type: boolean}
              allowed: {$ref: "#/components/schemas/Count"}
              denied: {$ref: "#/components/schemas/Count"}
              shadow_denied: {$ref: "#/components/schemas/Count"}
              leased: {$ref: "#/components/schemas/Count"}
        overrides:
          type: object
          required: [active, orphaned, durable]
          properties:
            active: {type: integer}
            orphaned: {type: integer}
            durable: {type: boolean, description: False if any would end with the process.}
            error: {type: string, description: Why they may be out of date.}
