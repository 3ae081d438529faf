version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - misspell
    - nolintlint
    - unconvert
    - usestdlibvars
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    errcheck:
      exclude-functions:
        # There is nowhere left to report a failure to log.
        - (github.com/go-kit/log.Logger).Log
    # Imports run one way: cmd -> adapter -> query -> store -> rollup.
    depguard:
      rules:
        adapter:
          files: ["${base-path}/adapter/**", "!$test"]
          deny:
            - { pkg: github.com/redis/go-redis, desc: adapter knows no Redis }
        query:
          files: ["${base-path}/query/**", "!$test"]
          deny:
            - { pkg: github.com/redband-tsdb/redband/adapter, desc: imports run one way }
            - { pkg: github.com/redis/go-redis, desc: only store talks to Redis }
            - { pkg: net/http, desc: query knows no HTTP }
        store:
          files: ["${base-path}/store/**", "!$test"]
          deny:
            - { pkg: github.com/redband-tsdb/redband/adapter, desc: imports run one way }
            - { pkg: github.com/redband-tsdb/redband/query, desc: imports run one way }
            - { pkg: github.com/prometheus/prometheus/promql, desc: store knows no PromQL }
            - { pkg: net/http, desc: store knows no HTTP }
        rollup:
          files: ["${base-path}/rollup/**", "!$test"]
          deny:
            - { pkg: github.com/redband-tsdb/redband/adapter, desc: imports run one way }
            - { pkg: github.com/redband-tsdb/redband/query, desc: imports run one way }
            - { pkg: github.com/redband-tsdb/redband/store, desc: imports run one way }
            - { pkg: github.com/redis/go-redis, desc: rollup does no I/O }
            - { pkg: net, desc: rollup does no I/O }
            - { pkg: os, desc: rollup does no I/O }
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
