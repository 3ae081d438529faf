# Load these into a Prometheus that scrapes redband itself, so that they fire while
# redband is down. One job is one database: figures that every replica reports alike
# are taken by job.
groups:
  - name: redband
    rules:
      - alert: RedbandDown
        expr: up{job="redband"} == 0 or absent(up{job="redband"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: redband cannot be scraped.
          description: Read redband's log. A refused start names its cause.

      - alert: RedbandRedisDown
        expr: redband_redis_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: redband gets no answer from Redis.
          description: Check Redis, the network and the password. In a Cluster, one master that is down is enough.

      - alert: RedbandRedisRestarting
        expr: increase(redband_embedded_redis_restarts_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The embedded Redis died and was started again.
          description: Look for a full disk, or for the out-of-memory killer in dmesg.

      - alert: RedbandRedisLostData
        expr: sum by (job) (increase(redband_redis_data_losses_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Redis lost acknowledged data in a restart or a failover.
          description: The replicas put it back, unless RedbandDataMissing fires too. Check Redis's persistence and the lag of its replicas.

      - alert: RedbandRecovering
        expr: redband_recovering == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Redis may lack acknowledged data, so queries get 503.
          description: The replica's log says what it waits for. Check the cold store, and that no other Redis is served with it.

      - alert: RedbandDataMissing
        expr: max by (job) (redband_data_lost_timestamp_seconds) > 0
        labels: {severity: critical}
        annotations:
          summary: Redis lost acknowledged data that could not be put back, and answers carry a warning.
          description: Import the data again if you can. Then run redband repair --confirm. See docs/recovery.md.

      - alert: RedbandJournalBehind
        expr: redband_journal_lag_seconds > 60 or increase(redband_checkpoint_failures_total[30m]) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The cold store does not take the journal or checkpoints, so only Redis has the latest writes.
          description: Check the disk or the bucket, and that the keys may write and delete.

      - alert: RedbandRedisMemoryHigh
        expr: max by (job) (redband_redis_used_memory_bytes / (redband_redis_max_memory_bytes > 0)) > 0.85
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Redis is at {{ $value | humanizePercentage }} of maxmemory, where writes stop.
          description: Add memory, or drop the largest metrics on the status page. In a Cluster, one master can be full sooner than this says.

      - alert: RedbandClockWrong
        expr: abs(redband_clock_skew_seconds) > 30 or abs(redband_clock_jump_seconds) > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A clock is wrong, or has jumped, by {{ $value | humanizeDuration }}. Expiry may be held back.
          description: Check the time on the hosts of Redis and of this replica. If both are right, restart the replica.

      - alert: RedbandCorruptData
        expr: increase(redband_store_corrupt_values_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: redband met a damaged or missing value. Run redband verify.
          description: See Damage in docs/operations.md. Look for eviction, another client or bad memory.

      - alert: RedbandColdStoreDown
        expr: redband_cold_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The cold store does not answer. Queries of old data fail, and Redis grows.
          description: Check the disk or the bucket, and the keys. Writes and queries of the last day go on, while Redis has room.

      - alert: RedbandColdObjectDamaged
        expr: increase(redband_cold_corrupt_objects_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: redband met a damaged or missing object in the cold store. Run redband verify.
          description: See Damage in docs/operations.md. Look for a lifecycle rule on the bucket, or a job that cleans the folder.

      # A database that has just been given a cold tier is far behind too, but its backlog shrinks.
      - alert: RedbandColdBacklogGrowing
        expr: |
          max by (job) (redband_cold_backlog_bytes) >= max by (job) (redband_cold_backlog_bytes offset 1h)
            and max by (job) (redband_cold_lag_seconds) > 3600
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value | humanize1024 }}B should have left Redis for the cold store, and the backlog does not shrink.'
          description: The status page or the log has the cause, such as a full disk. If neither has one, add cores or replicas.

      - alert: RedbandWritesFailing
        expr: |
          sum by (job) (rate(redband_http_requests_total{handler=~"/api/v1/(write|otlp/.+|import/.+)", code=~"5.."}[5m]))
            / sum by (job) (rate(redband_http_requests_total{handler=~"/api/v1/(write|otlp/.+|import/.+)"}[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: '{{ $value | humanizePercentage }} of writes fail and are being retried.'
          description: Prometheus is retrying, and its log has redband's answer.

      - alert: RedbandSamplesRefused
        expr: sum by (job, code) (rate(redband_http_requests_total{handler=~"/api/v1/(write|otlp/.+|import/.+)", code=~"4.."}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Writes get status {{ $labels.code }}, which Prometheus does not retry.
          description: These samples are lost. redband_store_samples_refused_total has the reason. Fix the sender or raise the limit.

      - alert: RedbandIngestStopped
        expr: |
          sum by (job) (rate(redband_store_samples_written_total[10m])) == 0
            and sum by (job) (increase(redband_store_samples_written_total[1d])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Samples have stopped arriving.
          description: Check the senders and their way to redband.

      - alert: RedbandSeriesLimitNear
        expr: max by (job) (redband_store_series / (redband_store_series_limit > 0)) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The database has {{ $value | humanizePercentage }} of the series that it may have.
          description: Drop the label that keeps changing, or raise --write.max-series and the memory.

      - alert: RedbandCompactionBehind
        expr: |
          max by (job) (redband_compaction_lag_seconds) > 1800
            or max by (job) (redband_store_log_bytes / (redband_store_log_limit_bytes > 0)) > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The write log is old or nearly full. When it is full, writes stop.
          description: New samples are not being compressed fast enough, and writes will get 503. Add cores or replicas.

      - alert: RedbandCompactionFailing
        expr: rate(redband_compaction_failures_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Compactions keep failing. The log has the cause.
          description: The log has the cause. Until it is fixed, nothing is summarised or expired.

      - alert: RedbandQueriesFailing
        expr: |
          sum by (job) (rate(redband_query_requests_total{result=~"error|timeout"}[5m]))
            / sum by (job) (rate(redband_query_requests_total[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value | humanizePercentage }} of queries fail or time out.'
          description: Check Redis and the cold store, then look for a dashboard that exceeds a limit.

      - alert: RedbandConfigReloadFailed
        expr: redband_config_last_reload_successful == 0 or redband_rules_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The config file or a rule file did not load, so the old one is still in force.
          description: Fix what the log names and send SIGHUP. A restart with that file would fail.

      - alert: RedbandRulesFailing
        expr: increase(prometheus_rule_evaluation_failures_total{job="redband"}[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Rules of the group {{ $labels.rule_group }} keep failing.
          description: The page's Rules view has the error.

      # From the sending Prometheus's own metrics, for the remote_write entry named redband.
      - alert: RedbandRemoteWriteBehind
        expr: |
          max_over_time(prometheus_remote_storage_highest_timestamp_in_seconds[5m])
            - ignoring (remote_name, url) group_right
          max_over_time(prometheus_remote_storage_queue_highest_sent_timestamp_seconds{remote_name="redband"}[5m]) > 600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus is {{ $value | humanizeDuration }} behind in sending, and keeps only about two hours.
          description: Clear the other alerts, then raise max_shards in Prometheus's queue_config.
