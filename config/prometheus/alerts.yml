# docs/operations.md says what to do about each.

groups:
  - name: zakai-stream
    rules:
      - alert: ZakaiDown
        expr: up{job="zakai-stream"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The daemon at {{ $labels.instance }} is not answering" }

      - alert: ZakaiDisconnected
        expr: zakai_mqtt_connected == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The daemon at {{ $labels.instance }} has no connection to the broker" }

      - alert: ZakaiJournalFailing
        expr: zakai_journal_failing == 1 or increase(zakai_checkpoint_failures_total[5m]) > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The daemon at {{ $labels.instance }} cannot write its state" }

      - alert: ZakaiFilterFailing
        expr: zakai_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The filter of {{ $labels.stream }} has stopped on an error" }

      - alert: ZakaiStale
        expr: zakai_stale == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.stream }} has gone silent" }

      - alert: ZakaiLagging
        expr: zakai_lag_seconds > 60
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.stream }} is over a minute behind" }

      - alert: ZakaiLost
        expr: min without (model, status) (zakai_status{status="lost"}) == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "No model explains {{ $labels.stream }}" }

      - alert: ZakaiSurprised
        expr: >-
          min without (model) (increase(zakai_alarms_total[5m]) - 4 * increase(zakai_expected_alarms_total[5m])) > 2.5
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.stream }} surprises every model more often than chance allows" }

      - alert: ZakaiUnreadable
        expr: >-
          sum without (outcome) (rate(zakai_messages_total{outcome=~"unreadable|no_channels"}[10m])) > 0
          unless sum without (outcome) (rate(zakai_messages_total{outcome="read"}[10m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "No message of {{ $labels.stream }} can be read" }
