# Prometheus rules for `tidemark run job.yml --follow --listen 9464`. Add this file to `rule_files`, and adjust the limits.
groups:
  - name: tidemark
    rules:
      # If you run several jobs, write one rule for each: absent(tidemark_rows_total{job="shop-copy"}).
      - alert: TidemarkDown
        expr: absent(tidemark_rows_total)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No tidemark process reports any stream.

      # A job outlasts short outages without failing, so this does not wait.
      - alert: TidemarkStreamFailed
        expr: tidemark_stream_state{state=~"failed|lost"} == 1
        labels: { severity: critical }
        annotations:
          summary: 'The stream {{ $labels.stream }} is {{ $labels.state }}. `tidemark status` gives the cause and the remedy.'

      # A first copy may lag for as long as it makes progress.
      - alert: TidemarkStreamLagging
        expr: tidemark_lag_seconds > 600 unless changes(tidemark_copy_progress_ratio[10m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'The stream {{ $labels.stream }} is {{ $value | humanizeDuration }} behind its source.'

      - alert: TidemarkOplogShort
        expr: tidemark_oplog_left_seconds < 6 * 3600
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'A stop of {{ $value | humanizeDuration }} would cost the stream {{ $labels.stream }} a resync. Enlarge the oplog.'

      - alert: TidemarkRowsRescued
        expr: increase(tidemark_rescued_rows_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: 'Values of the stream {{ $labels.stream }} do not fit its schema. `tidemark status` names their paths.'

      - alert: TidemarkCopyInDoubt
        expr: tidemark_wrong_rows > 0 or ignoring (state) tidemark_stream_state{state="suspect"} == 1
        labels: { severity: warning }
        annotations:
          summary: 'The target of the stream {{ $labels.stream }} may differ from its source. Run `tidemark verify`.'

      # Also fires for a stream that was never verified. Leave out those to plain files, which cannot be: {stream!="..."}.
      - alert: TidemarkNotVerified
        expr: tidemark_rows_total unless time() - tidemark_last_verified_timestamp_seconds < 8 * 86400
        for: 1d
        labels: { severity: info }
        annotations:
          summary: 'The stream {{ $labels.stream }} has not been compared with its source lately. Run `tidemark verify`.'
