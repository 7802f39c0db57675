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

      # A loss found at the start is already 1 at the first scrape, so it shows no increase.
      - alert: ZakaiSessionLost
        expr: >-
          increase(zakai_mqtt_sessions_lost_total[15m]) > 0
          or zakai_mqtt_sessions_lost_total > 0 and time() - zakai_process_start_time_seconds < 900
        labels: { severity: warning }
        annotations: { summary: "The broker forgot the session of {{ $labels.instance }}, and its backlog" }

      - alert: ZakaiSubscriptionRefused
        expr: zakai_subscription_refused == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The broker refuses a topic of {{ $labels.stream }}" }

      - alert: ZakaiEstimatesRefused
        expr: increase(zakai_mqtt_refused_total[15m]) > 0
        labels: { severity: critical }
        annotations: { summary: "The broker refuses estimates from {{ $labels.instance }}" }

      # Devices that are refused before the first scrape show no increase.
      - alert: ZakaiDevicesRefused
        expr: >-
          increase(zakai_refused_messages_total[1h]) > 0
          or zakai_refused_messages_total > 0 and on (instance) time() - zakai_process_start_time_seconds < 3600
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.stream }} is refusing devices" }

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

      - alert: ZakaiLimit
        expr: zakai_limit_warning == 1
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.stream }} {{ $labels.device }} is nearing its limit {{ $labels.limit }}" }

      # The second part catches an incident that opens and closes between two scrapes.
      - alert: ZakaiIncident
        expr: >-
          zakai_incident == 1
          or increase(zakai_incidents_total[2m]) > 0 unless ignoring (model, channel) max_over_time(zakai_incident[3m])
        labels: { severity: critical }
        annotations: { summary: "An incident in {{ $labels.stream }}: {{ $labels.kind }} {{ $labels.channel }}" }

      - alert: ZakaiLost
        expr: min without (model, status) (zakai_status{status="lost"}) == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "No model explains {{ $labels.stream }}" }

      - alert: ZakaiSurprised
        expr: >-
          min without (model) (increase(zakai_alarms_total[5m]) - 4 * increase(zakai_expected_alarms_total[5m])) > 2.5
        labels: { severity: info }
        annotations: { summary: "{{ $labels.stream }} surprises every model more often than chance allows" }

      - alert: ZakaiUnreadable
        expr: >-
          sum without (outcome) (rate(zakai_messages_total{outcome=~"unreadable|no_channels"}[10m])) > 0
          unless sum without (outcome) (rate(zakai_messages_total{outcome="read"}[10m])) > 0
          or rate(zakai_ignored_messages_total[10m]) > 0 unless ignoring (device) zakai_stale
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "No message of {{ $labels.stream }} can be read" }
