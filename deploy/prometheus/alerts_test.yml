# promtool test rules alerts_test.yml
# An entry with no exp_alerts says that the alert must not be firing.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart is not an outage
    interval: 1m
    input_series:
      - {series: 'up{job="redband", instance="a"}', values: 1 0 0 1 0x10}
      - {series: 'up{job="other"}', values: 0x14}
    alert_rule_test:
      - {eval_time: 8m, alertname: RedbandDown}
      - eval_time: 9m
        alertname: RedbandDown
        exp_alerts:
          - exp_labels: {severity: critical, job: redband, instance: a}
            exp_annotations:
              summary: "redband cannot be scraped."
              description: Read redband's log. A refused start names its cause.

  - name: the target has gone
    interval: 1m
    input_series: []
    alert_rule_test:
      - eval_time: 6m
        alertname: RedbandDown
        exp_alerts:
          - exp_labels: {severity: critical, job: redband}
            exp_annotations:
              summary: "redband cannot be scraped."
              description: Read redband's log. A refused start names its cause.

  - name: Redis goes away
    interval: 1m
    input_series:
      - {series: 'redband_redis_up{job="a"}', values: 1 0 1 0x5}
    alert_rule_test:
      - {eval_time: 4m, alertname: RedbandRedisDown}
      - eval_time: 5m
        alertname: RedbandRedisDown
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations:
              summary: "redband gets no answer from Redis."
              description: Check Redis, the network and the password. In a Cluster, one master that is down is enough.

  - name: clocks stay wrong, which a brief jump or a small difference is not
    interval: 1m
    input_series:
      - {series: 'redband_clock_skew_seconds{instance="behind"}', values: 0 -3600x10}
      - {series: 'redband_clock_skew_seconds{instance="brief"}', values: 0 43200000 2x9}
      - {series: 'redband_clock_skew_seconds{instance="both"}', values: 0x11}
      - {series: 'redband_clock_jump_seconds{instance="both"}', values: 0 7200x10}
    alert_rule_test:
      - {eval_time: 5m, alertname: RedbandClockWrong}
      - eval_time: 6m
        alertname: RedbandClockWrong
        exp_alerts:
          - exp_labels: {severity: warning, instance: behind}
            exp_annotations:
              summary: "A clock is wrong, or has jumped, by 1h 0m 0s. Expiry may be held back."
              description: Check the time on the hosts of Redis and of this replica. If both are right, restart the replica.
          - exp_labels: {severity: warning, instance: both}
            exp_annotations:
              summary: "A clock is wrong, or has jumped, by 2h 0m 0s. Expiry may be held back."
              description: Check the time on the hosts of Redis and of this replica. If both are right, restart the replica.

  - name: Redis loses data, first some that is put back and then some that is not
    interval: 1m
    input_series:
      - {series: 'redband_redis_data_losses_total{job="a"}', values: 0 0 1x20}
      - {series: 'redband_recovering{job="a"}', values: 0 0 1 0 1x20}
      - {series: 'redband_data_lost_timestamp_seconds{job="a"}', values: 0x9 600x10}
      - {series: 'redband_journal_lag_seconds{job="a"}', values: 24 24 24 84+60x20}
    alert_rule_test:
      - {eval_time: 1m, alertname: RedbandRedisLostData}
      - eval_time: 2m
        alertname: RedbandRedisLostData
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: Redis lost acknowledged data in a restart or a failover.
              description: The replicas put it back, unless RedbandDataMissing fires too. Check Redis's persistence and the lag of its replicas.
      - {eval_time: 8m, alertname: RedbandRecovering}
      - eval_time: 9m
        alertname: RedbandRecovering
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations:
              summary: Redis may lack acknowledged data, so queries get 503.
              description: The replica's log says what it waits for. Check the cold store, and that no other Redis is served with it.
      - {eval_time: 9m, alertname: RedbandDataMissing}
      - eval_time: 10m
        alertname: RedbandDataMissing
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations:
              summary: Redis lost acknowledged data that could not be put back, and answers carry a warning.
              description: Import the data again if you can. Then run redband repair --confirm. See docs/recovery.md.
      - {eval_time: 7m, alertname: RedbandJournalBehind}
      - eval_time: 8m
        alertname: RedbandJournalBehind
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: The cold store does not take the journal or checkpoints, so only Redis has the latest writes.
              description: Check the disk or the bucket, and that the keys may write and delete.

  - name: the cold store goes away, which one failed request does not mean
    interval: 1m
    input_series:
      - {series: 'redband_cold_up{job="a"}', values: 1 0 1 0x10}
    alert_rule_test:
      - {eval_time: 7m, alertname: RedbandColdStoreDown}
      - eval_time: 8m
        alertname: RedbandColdStoreDown
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations:
              summary: "The cold store does not answer. Queries of old data fail, and Redis grows."
              description: Check the disk or the bucket, and the keys. Writes and queries of the last day go on, while Redis has room.

  - name: one damaged object
    interval: 1m
    input_series:
      - {series: 'redband_cold_corrupt_objects_total{job="a"}', values: 0x4 1x70}
    alert_rule_test:
      - {eval_time: 4m, alertname: RedbandColdObjectDamaged}
      - eval_time: 5m
        alertname: RedbandColdObjectDamaged
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations:
              summary: "redband met a damaged or missing object in the cold store. Run redband verify."
              description: See Damage in docs/operations.md. Look for a lifecycle rule on the bucket, or a job that cleans the folder.
      - {eval_time: 70m, alertname: RedbandColdObjectDamaged}

  - name: a backlog that grows or is stuck, but not one that shrinks or is always fresh
    interval: 1m
    input_series:
      - {series: 'redband_cold_backlog_bytes{job="growing"}', values: 0+1048576x100}
      - {series: 'redband_cold_lag_seconds{job="growing"}', values: 0+60x100}
      - {series: 'redband_cold_backlog_bytes{job="stuck"}', values: 2048x100}
      - {series: 'redband_cold_lag_seconds{job="stuck"}', values: 0+60x100}
      - {series: 'redband_cold_backlog_bytes{job="upgraded"}', values: 1000000-1000x100}
      - {series: 'redband_cold_lag_seconds{job="upgraded"}', values: 9000000-9000x100}
      - {series: 'redband_cold_backlog_bytes{job="busy"}', values: 2048x100}
      - {series: 'redband_cold_lag_seconds{job="busy"}', values: 120x100}
    alert_rule_test:
      - {eval_time: 90m, alertname: RedbandColdBacklogGrowing}
      - eval_time: 91m
        alertname: RedbandColdBacklogGrowing
        exp_alerts:
          - exp_labels: {severity: warning, job: growing}
            exp_annotations:
              summary: "91MiB should have left Redis for the cold store, and the backlog does not shrink."
              description: The status page or the log has the cause, such as a full disk. If neither has one, add cores or replicas.
          - exp_labels: {severity: warning, job: stuck}
            exp_annotations:
              summary: "2kiB should have left Redis for the cold store, and the backlog does not shrink."
              description: The status page or the log has the cause, such as a full disk. If neither has one, add cores or replicas.

  - name: single events
    interval: 1m
    input_series:
      - {series: 'redband_embedded_redis_restarts_total{job="a"}', values: 0x4 1x60}
      - {series: 'redband_store_corrupt_values_total{job="a"}', values: 0x4 1x60}
    alert_rule_test:
      - {eval_time: 4m, alertname: RedbandRedisRestarting}
      - {eval_time: 4m, alertname: RedbandCorruptData}
      - eval_time: 5m
        alertname: RedbandRedisRestarting
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: "The embedded Redis died and was started again."
              description: Look for a full disk, or for the out-of-memory killer in dmesg.
      - eval_time: 5m
        alertname: RedbandCorruptData
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations:
              summary: "redband met a damaged or missing value. Run redband verify."
              description: See Damage in docs/operations.md. Look for eviction, another client or bad memory.
      - {eval_time: 40m, alertname: RedbandRedisRestarting}

  - name: two replicas give one alert, and no limit gives none
    interval: 1m
    input_series:
      - {series: 'redband_redis_used_memory_bytes{job="a", instance="1"}', values: 90x20}
      - {series: 'redband_redis_max_memory_bytes{job="a", instance="1"}', values: 100x20}
      - {series: 'redband_redis_used_memory_bytes{job="a", instance="2"}', values: 90x20}
      - {series: 'redband_redis_max_memory_bytes{job="a", instance="2"}', values: 100x20}
      - {series: 'redband_redis_used_memory_bytes{job="roomy", instance="3"}', values: 80x20}
      - {series: 'redband_redis_max_memory_bytes{job="roomy", instance="3"}', values: 100x20}
      - {series: 'redband_redis_used_memory_bytes{job="unlimited", instance="4"}', values: 90x20}
      - {series: 'redband_redis_max_memory_bytes{job="unlimited", instance="4"}', values: 0x20}
    alert_rule_test:
      - eval_time: 16m
        alertname: RedbandRedisMemoryHigh
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: "Redis is at 90% of maxmemory, where writes stop."
              description: Add memory, or drop the largest metrics on the status page. In a Cluster, one master can be full sooner than this says.

  - name: failing and refused writes
    interval: 1m
    input_series:
      - {series: 'redband_http_requests_total{job="a", handler="/api/v1/write", code="204"}', values: 0+60x30}
      - {series: 'redband_http_requests_total{job="a", handler="/api/v1/write", code="503"}', values: 0+20x30}
      - {series: 'redband_http_requests_total{job="b", handler="/api/v1/write", code="204"}', values: 0+600x30}
      - {series: 'redband_http_requests_total{job="b", handler="/api/v1/write", code="503"}', values: 0+1x30}
      - {series: 'redband_http_requests_total{job="b", handler="/api/v1/write", code="413"}', values: 0+1x30}
      - {series: 'redband_http_requests_total{job="once", handler="/api/v1/write", code="400"}', values: 0 1x30}
    alert_rule_test:
      - eval_time: 20m
        alertname: RedbandWritesFailing
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations:
              summary: "25% of writes fail and are being retried."
              description: Prometheus is retrying, and its log has redband's answer.
      - eval_time: 20m
        alertname: RedbandSamplesRefused
        exp_alerts:
          - exp_labels: {severity: warning, job: b, code: "413"}
            exp_annotations:
              summary: "Writes get status 413, which Prometheus does not retry."
              description: These samples are lost. redband_store_samples_refused_total has the reason. Fix the sender or raise the limit.

  - name: ingest stops, which an unused database or one idle replica is not
    interval: 1m
    input_series:
      - {series: 'redband_store_samples_written_total{job="a"}', values: 0+100x5 500x30}
      - {series: 'redband_store_samples_written_total{job="unused"}', values: 0x35}
      - {series: 'redband_store_samples_written_total{job="b", instance="1"}', values: 0+100x5 500x30}
      - {series: 'redband_store_samples_written_total{job="b", instance="2"}', values: 0+100x35}
    alert_rule_test:
      - {eval_time: 10m, alertname: RedbandIngestStopped}
      - eval_time: 25m
        alertname: RedbandIngestStopped
        exp_alerts:
          - exp_labels: {severity: critical, job: a}
            exp_annotations:
              summary: "Samples have stopped arriving."
              description: Check the senders and their way to redband.

  - name: series grow
    interval: 1m
    input_series:
      - {series: 'redband_store_series{job="a"}', values: 50x20 95x20}
      - {series: 'redband_store_series_limit{job="a"}', values: 100x41}
    alert_rule_test:
      - {eval_time: 20m, alertname: RedbandSeriesLimitNear}
      - eval_time: 40m
        alertname: RedbandSeriesLimitNear
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: "The database has 95% of the series that it may have."
              description: Drop the label that keeps changing, or raise --write.max-series and the memory.

  - name: compaction falls behind in time or in bytes
    interval: 1m
    input_series:
      - {series: 'redband_compaction_lag_seconds{job="old"}', values: 1900+60x20}
      - {series: 'redband_compaction_lag_seconds{job="full"}', values: 30x20}
      - {series: 'redband_store_log_bytes{job="full"}', values: 90x20}
      - {series: 'redband_store_log_limit_bytes{job="full"}', values: 100x20}
      - {series: 'redband_compaction_lag_seconds{job="fine"}', values: 600x20}
    alert_rule_test:
      - eval_time: 16m
        alertname: RedbandCompactionBehind
        exp_alerts:
          - exp_labels: {severity: warning, job: old}
            exp_annotations:
              summary: "The write log is old or nearly full. When it is full, writes stop."
              description: New samples are not being compressed fast enough, and writes will get 503. Add cores or replicas.
          - exp_labels: {severity: warning, job: full}
            exp_annotations:
              summary: "The write log is old or nearly full. When it is full, writes stop."
              description: New samples are not being compressed fast enough, and writes will get 503. Add cores or replicas.

  - name: compaction fails again and again
    interval: 1m
    input_series:
      - {series: 'redband_compaction_failures_total{job="a"}', values: 0+1x20}
      - {series: 'redband_compaction_failures_total{job="once"}', values: 0 1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: RedbandCompactionFailing
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: "Compactions keep failing. The log has the cause."
              description: The log has the cause. Until it is fixed, nothing is summarised or expired.

  - name: queries fail, which mistyped ones do not
    interval: 1m
    input_series:
      - {series: 'redband_query_requests_total{job="a", result="ok"}', values: 0+10x20}
      - {series: 'redband_query_requests_total{job="a", result="timeout"}', values: 0+10x20}
      - {series: 'redband_query_requests_total{job="b", result="ok"}', values: 0+10x20}
      - {series: 'redband_query_requests_total{job="b", result="bad_request"}', values: 0+10x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: RedbandQueriesFailing
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: "50% of queries fail or time out."
              description: Check Redis and the cold store, then look for a dashboard that exceeds a limit.

  - name: a bad config file
    interval: 1m
    input_series:
      - {series: 'redband_config_last_reload_successful{job="a"}', values: 1x9 0x10}
      - {series: 'redband_rules_last_reload_successful{job="b"}', values: 1x9 0x10}
    alert_rule_test:
      - {eval_time: 9m, alertname: RedbandConfigReloadFailed}
      - eval_time: 16m
        alertname: RedbandConfigReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: "The config file or a rule file did not load, so the old one is still in force."
              description: Fix what the log names and send SIGHUP. A restart with that file would fail.
          - exp_labels: {severity: warning, job: b}
            exp_annotations:
              summary: "The config file or a rule file did not load, so the old one is still in force."
              description: Fix what the log names and send SIGHUP. A restart with that file would fail.

  - name: redband's rules fail again and again
    interval: 1m
    input_series:
      - {series: 'prometheus_rule_evaluation_failures_total{job="redband", rule_group="slo"}', values: 0+1x20}
      - {series: 'prometheus_rule_evaluation_failures_total{job="redband", rule_group="once"}', values: 0 1x20}
      - {series: 'prometheus_rule_evaluation_failures_total{job="prometheus", rule_group="slo"}', values: 0+1x20}
    alert_rule_test:
      - eval_time: 18m
        alertname: RedbandRulesFailing
        exp_alerts:
          - exp_labels: {severity: warning, job: redband, rule_group: slo}
            exp_annotations:
              summary: "Rules of the group slo keep failing."
              description: The page's Rules view has the error.

  - name: Prometheus's queue is stuck
    interval: 1m
    input_series:
      - {series: 'prometheus_remote_storage_highest_timestamp_in_seconds{job="p"}', values: 0+60x30}
      - {series: 'prometheus_remote_storage_queue_highest_sent_timestamp_seconds{job="p", remote_name="redband", url="u"}', values: 0x30}
      - {series: 'prometheus_remote_storage_queue_highest_sent_timestamp_seconds{job="p", remote_name="other", url="v"}', values: 0x30}
    alert_rule_test:
      - {eval_time: 10m, alertname: RedbandRemoteWriteBehind}
      - eval_time: 20m
        alertname: RedbandRemoteWriteBehind
        exp_alerts:
          - exp_labels: {severity: critical, job: p, remote_name: redband, url: u}
            exp_annotations:
              summary: "Prometheus is 20m 0s behind in sending, and keeps only about two hours."
              description: Clear the other alerts, then raise max_shards in Prometheus's queue_config.
