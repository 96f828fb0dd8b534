# Prometheus rules for --metrics-file, with an hourly run.
groups:
  - name: lakepress
    rules:
      - alert: LakepressUnsettled
        expr: lakepress_unsettled_partitions > 0
        labels: { severity: critical }
        annotations:
          summary: "Rows of {{ $labels.table }} may show twice. Run lakepress recover."
      - alert: LakepressNotRunning
        expr: time() - lakepress_last_run_timestamp_seconds > 3 * 3600 or absent(lakepress_last_run_timestamp_seconds)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "No run has ended for hours. Check the schedule and the config."
      - alert: LakepressFailing
        expr: lakepress_last_run_exit_code != 0
        for: 3h
        labels: { severity: warning }
        annotations:
          summary: "Every run of the last three hours has failed. See its log."
      - alert: LakepressTableNeglected
        expr: time() - lakepress_last_success_timestamp_seconds > 86400
        for: 3h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.table }} has failed, or been busy, for a day."
      - alert: LakepressBacklogGrowing
        expr: lakepress_backlog_bytes > lakepress_backlog_bytes offset 1d
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: "The runs do not keep up with {{ $labels.table }}. Raise their budgets."
