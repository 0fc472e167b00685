# For "promtool test rules": one daemon in trouble, and one that is well.
rule_files: [../../../../deploy/monitoring/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'asnfwd_prefixes{job="asnfwd", instance="ill"}', values: 900000x5 500000x10}
      - {series: 'asnfwd_prefixes{job="asnfwd", instance="well"}', values: 900000-100x15}
      - {series: 'asnfwd_packets_total{job="asnfwd", instance="ill", action="translated"}', values: 0+600000x15}
      - {series: 'asnfwd_packets_total{job="asnfwd", instance="well", action="translated"}', values: 0+60000000x15}
      - {series: 'asnfwd_dropped_packets_total{job="asnfwd", instance="ill", reason="malformed"}', values: 0+6000x15}
      - {series: 'asnfwd_dropped_packets_total{job="asnfwd", instance="well", reason="malformed"}', values: 0+6000x15}
      - {series: 'asnfwd_exit_bytes_per_second{job="asnfwd", instance="ill", exit="192.0.2.1"}', values: 99x15}
      - {series: 'asnfwd_exit_bytes_per_second{job="asnfwd", instance="well", exit="192.0.2.1"}', values: 50x15}
      - {series: 'asnfwd_exit_capacity_bytes_per_second{job="asnfwd", instance="ill", exit="192.0.2.1"}', values: 100x15}
      - {series: 'asnfwd_exit_capacity_bytes_per_second{job="asnfwd", instance="well", exit="192.0.2.1"}', values: 100x15}
      - {series: 'asnfwd_offload_share{job="asnfwd", instance="ill", router="10.0.0.2", family="ipv4"}', values: 0.4x15}
      - {series: 'asnfwd_offload_share{job="asnfwd", instance="well", router="10.0.0.2", family="ipv4"}', values: 0.95x15}
      - {series: 'asnfwd_offload_box_bits_per_second{job="asnfwd", instance="ill", router="10.0.0.2", family="ipv4"}', values: 1000000x15}
      - {series: 'asnfwd_offload_box_bits_per_second{job="asnfwd", instance="well", router="10.0.0.2", family="ipv4"}', values: 1000000x15}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 14m
        exp_samples:
          - {labels: '{alertname="AsnfwdTableShrank", instance="ill"}', value: 1}
          - {labels: '{alertname="AsnfwdDropping", instance="ill"}', value: 1}
          - {labels: '{alertname="AsnfwdExitNearlyFull", instance="ill"}', value: 1}
          - {labels: '{alertname="AsnfwdOffloadBoxTakesTooMuch", instance="ill"}', value: 1}
