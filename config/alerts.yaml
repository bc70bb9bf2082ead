# Prometheus alert rules. Add this file to rule_files, and scrape with job_name: tinyipfix.
groups:
  - name: tinyipfix-mediator
    rules:
      - alert: TinyIpfixMediatorDown
        expr: up{job="tinyipfix"} == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The mediator on {{ $labels.instance }} does not answer"}
      - alert: TinyIpfixNotHealthy
        expr: tinyipfix_health{status!="ok"} == 1
        for: 2m                 # less than degraded_for, so that a single loss fires it too
        labels: {severity: warning}
        annotations: {summary: "The mediator is {{ $labels.status }}; /healthz gives the cause"}
      - alert: TinyIpfixListenerDown
        expr: tinyipfix_listener_up == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.listener }}{{ with $labels.interface }} on {{ . }}{{ end }} is not open, so readings are being lost"}
      - alert: TinyIpfixStoreNotWritable
        expr: tinyipfix_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The disk takes nothing; the backlog is only in memory"}
      - alert: TinyIpfixRecordsMissed
        expr: increase(tinyipfix_output_missed_records_total[15m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Records left the journal before {{ $labels.output }} had them"}
      - alert: TinyIpfixKernelDrops
        expr: increase(tinyipfix_listener_kernel_drops_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The kernel dropped datagrams on {{ $labels.listener }}"}
      - alert: TinyIpfixBacklogOld
        expr: >-                # the wait for a batch is no delay
          tinyipfix_output_backlog_age_seconds > 900
          unless tinyipfix_output_backlog_age_seconds - tinyipfix_output_batch_seconds <= 900
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.output }} is more than 15 minutes behind"}
      - alert: TinyIpfixJournalFilling
        expr: tinyipfix_journal_size_bytes / tinyipfix_journal_max_size_bytes > 0.8
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The journal is more than 80 % full"}
      - alert: TinyIpfixMetersInTrouble
        expr: >-
          tinyipfix_meters{state=~"quiet|never_heard|dropped"} > 0 or (tinyipfix_meters{state="waiting"} > 0
          unless on (job, instance) tinyipfix_health{status="ok"} == 1)
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} meters are {{ $labels.state }}"}
      - alert: TinyIpfixSiteSilent
        expr: tinyipfix_site_up == 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The head end hears nothing from the site {{ $labels.site }}"}
      - alert: TinyIpfixMessagesDropped
        expr: >-                # a stranger's junk leaves health ok, and wakes nobody
          increase(tinyipfix_messages_dropped_total{reason!="not_allowed"}[1h]) > 10
          unless on (job, instance) tinyipfix_health{status="ok"} == 1
        labels: {severity: warning}
        annotations: {summary: "Messages are being dropped: {{ $labels.reason }}"}
      - alert: TinyIpfixReloadRefused
        expr: tinyipfix_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The configuration file has a mistake; a restart would fail"}
