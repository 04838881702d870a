version: "2"

linters:
  default: standard
  enable: [bodyclose, errorlint, gocritic, lll, misspell, nilerr, revive, unconvert, unparam, usestdlibvars]
  settings:
    errcheck:
      exclude-functions:
        # Output to a terminal or to an HTTP client that may have gone.
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    lll:
      line-length: 120
      tab-width: 4
    misspell:
      locale: UK
      mode: restricted
  exclusions:
    rules:
      # A deferred Close is only used on what was read from, or is being abandoned.
      - linters: [errcheck]
        source: 'defer .*\.Close\(\)$'

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/weir-limiter/weir]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
