# promtool test rules alerts.test.yml
# Each alert is quiet at first, and then fires.

rule_files: [alerts.yml]

tests:
  - name: ZakaiDown
    interval: 1m
    input_series:
      - { series: 'up{job="zakai-stream", instance="a"}', values: 1x4 0x5 }
    alert_rule_test:
      - { alertname: ZakaiDown, eval_time: 5m, exp_alerts: [] }
      - alertname: ZakaiDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, job: zakai-stream, instance: a }
            exp_annotations: { summary: The daemon at a is not answering }

  - name: ZakaiDisconnected
    interval: 1m
    input_series:
      - { series: 'zakai_mqtt_connected{instance="a"}', values: 1x4 0x5 }
    alert_rule_test:
      - { alertname: ZakaiDisconnected, eval_time: 5m, exp_alerts: [] }
      - alertname: ZakaiDisconnected
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: The daemon at a has no connection to the broker }

  - name: ZakaiJournalFailing
    interval: 1m
    input_series:
      - { series: 'zakai_journal_failing{instance="a"}', values: 0x4 1x5 }
    alert_rule_test:
      - { alertname: ZakaiJournalFailing, eval_time: 5m, exp_alerts: [] }
      - alertname: ZakaiJournalFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: The daemon at a cannot write its state }

  - name: ZakaiFilterFailing
    interval: 1m
    input_series:
      - { series: 'zakai_failing{stream="s"}', values: 0x4 1x5 }
    alert_rule_test:
      - { alertname: ZakaiFilterFailing, eval_time: 5m, exp_alerts: [] }
      - alertname: ZakaiFilterFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, stream: s }
            exp_annotations: { summary: The filter of s has stopped on an error }

  - name: ZakaiStale
    interval: 1m
    input_series:
      - { series: 'zakai_stale{stream="s"}', values: 0x4 1x5 }
    alert_rule_test:
      - { alertname: ZakaiStale, eval_time: 5m, exp_alerts: [] }
      - alertname: ZakaiStale
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, stream: s }
            exp_annotations: { summary: s has gone silent }

  - name: ZakaiLagging
    interval: 1m
    input_series:
      - { series: 'zakai_lag_seconds{stream="s"}', values: 0+30x20 }
    alert_rule_test:
      - { alertname: ZakaiLagging, eval_time: 6m, exp_alerts: [] }
      - alertname: ZakaiLagging
        eval_time: 9m
        exp_alerts:
          - exp_labels: { severity: warning, stream: s }
            exp_annotations: { summary: s is over a minute behind }

  - name: ZakaiLost
    interval: 1m
    input_series:
      - { series: 'zakai_status{stream="s", model="a", status="lost"}', values: 1x10 }
      - { series: 'zakai_status{stream="s", model="b", status="lost"}', values: 0x4 1x5 }
    alert_rule_test:
      - { alertname: ZakaiLost, eval_time: 4m, exp_alerts: [] }
      - alertname: ZakaiLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, stream: s }
            exp_annotations: { summary: No model explains s }

  - name: ZakaiLimit
    interval: 1m
    input_series:
      - { series: 'zakai_limit_warning{stream="s", device="d", model="m", limit="worn"}', values: 0x4 1x4 }
    alert_rule_test:
      - { alertname: ZakaiLimit, eval_time: 3m, exp_alerts: [] }
      - alertname: ZakaiLimit
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, stream: s, device: d, model: m, limit: worn }
            exp_annotations: { summary: "s d is nearing its limit worn" }

  - name: ZakaiIncident
    interval: 1m
    input_series:
      - { series: 'zakai_incident{stream="s", model="m", channel="y", kind="drift"}', values: _x4 1x2 stale }
      - { series: 'zakai_incidents_total{stream="s", kind="drift"}', values: 0x3 1x11 2x5 }
    alert_rule_test:
      - { alertname: ZakaiIncident, eval_time: 3m, exp_alerts: [] }
      - alertname: ZakaiIncident
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, stream: s, model: m, channel: "y", kind: drift }
            exp_annotations: { summary: "An incident in s: drift y" }
      - { alertname: ZakaiIncident, eval_time: 12m, exp_alerts: [] }
      - alertname: ZakaiIncident
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: critical, stream: s, kind: drift }
            exp_annotations: { summary: "An incident in s: drift " }

  - name: ZakaiSurprised
    interval: 1m
    input_series:
      - { series: 'zakai_alarms_total{stream="s", model="a"}', values: 0+1x9 20+20x5 }
      - { series: 'zakai_expected_alarms_total{stream="s", model="a"}', values: 0+1x15 }
    alert_rule_test:
      - { alertname: ZakaiSurprised, eval_time: 8m, exp_alerts: [] }
      - alertname: ZakaiSurprised
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: info, stream: s }
            exp_annotations: { summary: s surprises every model more often than chance allows }

  - name: ZakaiUnreadable
    interval: 1m
    input_series:
      - { series: 'zakai_messages_total{stream="s", outcome="no_channels"}', values: 0+9x40 }
      - { series: 'zakai_messages_total{stream="s", outcome="read"}', values: 0+9x9 81x30 }
    alert_rule_test:
      - { alertname: ZakaiUnreadable, eval_time: 10m, exp_alerts: [] }
      - alertname: ZakaiUnreadable
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, stream: s }
            exp_annotations: { summary: No message of s can be read }

  - name: ZakaiUnreadable, with no device yet
    interval: 1m
    input_series:
      - { series: 'zakai_ignored_messages_total{stream="s"}', values: 0+9x40 }
      - { series: 'zakai_stale{stream="s", device="cellar"}', values: _x20 0x20 }
    alert_rule_test:
      - alertname: ZakaiUnreadable
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, stream: s }
            exp_annotations: { summary: No message of s can be read }
      - { alertname: ZakaiUnreadable, eval_time: 30m, exp_alerts: [] }

  - name: ZakaiSessionLost
    interval: 1m
    input_series:
      - { series: 'zakai_mqtt_sessions_lost_total{instance="i"}', values: 1x39 2x20 }
      - { series: 'zakai_process_start_time_seconds{instance="i"}', values: 0x60 }
    alert_rule_test:
      - alertname: ZakaiSessionLost
        eval_time: 5m
        exp_alerts: &forgotten
          - exp_labels: { severity: warning, instance: i }
            exp_annotations: { summary: "The broker forgot the session of i, and its backlog" }
      - { alertname: ZakaiSessionLost, eval_time: 30m, exp_alerts: [] }
      - { alertname: ZakaiSessionLost, eval_time: 45m, exp_alerts: *forgotten }

  - name: ZakaiSubscriptionRefused and ZakaiEstimatesRefused
    interval: 1m
    input_series:
      - { series: 'zakai_subscription_refused{stream="s"}', values: 0x5 1x5 }
      - { series: 'zakai_mqtt_refused_total{instance="i"}', values: 0x5 1+1x5 }
    alert_rule_test:
      - { alertname: ZakaiSubscriptionRefused, eval_time: 4m, exp_alerts: [] }
      - { alertname: ZakaiEstimatesRefused, eval_time: 4m, exp_alerts: [] }
      - alertname: ZakaiSubscriptionRefused
        eval_time: 9m
        exp_alerts:
          - exp_labels: { severity: critical, stream: s }
            exp_annotations: { summary: The broker refuses a topic of s }
      - alertname: ZakaiEstimatesRefused
        eval_time: 9m
        exp_alerts:
          - exp_labels: { severity: critical, instance: i }
            exp_annotations: { summary: The broker refuses estimates from i }

  - name: ZakaiDevicesRefused
    interval: 1m
    input_series:
      - { series: 'zakai_refused_messages_total{instance="i", stream="s"}', values: 3x99 4x20 }
      - { series: 'zakai_process_start_time_seconds{instance="i"}', values: 0x120 }
    alert_rule_test:
      - alertname: ZakaiDevicesRefused
        eval_time: 5m
        exp_alerts: &refusing
          - exp_labels: { severity: warning, instance: i, stream: s }
            exp_annotations: { summary: s is refusing devices }
      - { alertname: ZakaiDevicesRefused, eval_time: 90m, exp_alerts: [] }
      - { alertname: ZakaiDevicesRefused, eval_time: 105m, exp_alerts: *refusing }
