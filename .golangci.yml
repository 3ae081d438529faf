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
        http:
          files: ["${base-path}/store/**", "!${base-path}/store/internal/objstore/**", "!$test"]
          deny:
            - { pkg: net/http, desc: only objstore knows HTTP }
        # Inside store, a package imports only the rows below its own: see docs/internals/architecture.md.
        redis:
          files: ["${base-path}/store/**", "!${base-path}/store/internal/redisdb/**", "!$test"]
          deny:
            - { pkg: github.com/redis/go-redis, desc: only redisdb speaks to Redis }
        below-repair:
          files: ["${base-path}/store/internal/**", "!${base-path}/store/internal/repair/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/repair, desc: imports run one way }]
        below-keeper:
          files: ["${base-path}/store/internal/**", "!${base-path}/store/internal/keeper/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/keeper, desc: imports run one way }]
        below-ingest:
          files: ["${base-path}/store/internal/{read,compact,archive,checkpoint,partition,cold,block,segment,blob,redisdb,objstore,policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/ingest, desc: imports run one way }]
        below-read:
          files: ["${base-path}/store/internal/{ingest,compact,archive,checkpoint,partition,cold,block,segment,blob,redisdb,objstore,policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/read, desc: imports run one way }]
        below-compact:
          files: ["${base-path}/store/internal/{ingest,read,archive,checkpoint,partition,cold,block,segment,blob,redisdb,objstore,policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/compact, desc: imports run one way }]
        below-archive:
          files: ["${base-path}/store/internal/{ingest,read,compact,checkpoint,partition,cold,block,segment,blob,redisdb,objstore,policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/archive, desc: imports run one way }]
        below-checkpoint:
          files: ["${base-path}/store/internal/{partition,cold,block,segment,blob,redisdb,objstore,policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics,compact/plan}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/checkpoint, desc: imports run one way }]
        below-partition:
          files: ["${base-path}/store/internal/{cold,block,segment,blob,redisdb,objstore,policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics,compact/plan}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/partition, desc: imports run one way }]
        below-cold:
          files: ["${base-path}/store/internal/{block,segment,blob,redisdb,objstore,policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics,compact/plan}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/cold, desc: imports run one way }]
        below-block:
          files: ["${base-path}/store/internal/{segment,blob,redisdb,objstore,policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics,compact/plan}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/block, desc: imports run one way }]
        below-segment:
          files: ["${base-path}/store/internal/{blob,redisdb,objstore,policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics,compact/plan}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/segment, desc: imports run one way }]
        below-blob:
          files: ["${base-path}/store/internal/{redisdb,objstore,policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics,compact/plan}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/blob, desc: imports run one way }]
        below-redisdb:
          files: ["${base-path}/store/internal/{objstore,policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics,compact/plan}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/redisdb, desc: imports run one way }]
        below-objstore:
          files: ["${base-path}/store/internal/{policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics,compact/plan}/**", "!$test"]
          deny: [{ pkg: github.com/redband-tsdb/redband/store/internal/objstore, desc: imports run one way }]
        values:
          files: ["${base-path}/store/internal/{policy,manifest,catalog,writelog,journal,chunk,codec,labelset,pair,wire,fault,metrics,compact/plan}/**", "!$test"]
          deny:
            - { pkg: net, desc: these packages do no I/O }
            - { pkg: os, desc: these packages do no I/O }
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
