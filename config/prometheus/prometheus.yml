# A whole Prometheus configuration. To add to your own, copy the two entries.

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: zakai-stream
    scrape_interval: 5s
    static_configs:
      - targets: ["127.0.0.1:9464"]
