# Prometheus alert rules. They expect the scrape job to be called asnfwd.
groups:
  - name: asnfwd
    rules:
      - alert: AsnfwdDown
        expr: up{job="asnfwd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: See "systemctl status asnfwd". A box on XDP may still be forwarding by its last table.

      - alert: AsnfwdNotReady
        expr: asnfwd_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready"
          description: The state line of "asnfwd status" says what it waits for.

      - alert: AsnfwdStaleRoutes
        expr: asnfwd_stale == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} uses the routes of a lost session"
          description: They no longer follow the Internet, and go when their time is up. Bring the neighbor back.

      - alert: AsnfwdTableShrank
        expr: asnfwd_prefixes < 0.8 * max_over_time(asnfwd_prefixes[1h])
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} lost over a fifth of its prefixes"
          description: Compare the RECEIVED column of "asnfwd status" with what each feed should send.

      - alert: AsnfwdNeighborDown
        expr: asnfwd_neighbor_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no session with {{ $labels.role }} {{ $labels.neighbor }}"
          description: See that neighbor's last error in "asnfwd status".

      - alert: AsnfwdOffloadBoxTakesTooMuch
        # Set both figures for your network: the share that you count on, and a load that the box should not exceed.
        expr: (asnfwd_offload_share < 0.8 and asnfwd_offload_box_bits_per_second > 0) or asnfwd_offload_box_bits_per_second > 5e9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.router }} leaves too much of its {{ $labels.family }} traffic to its box"
          description: See "asnfwd offload" and the warnings of "asnfwd status". A lost or drained exit, a wide filter or too small a budget can each be the cause.

      - alert: AsnfwdNeighborFlapping
        expr: increase(asnfwd_neighbor_sessions_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The session of {{ $labels.instance }} with {{ $labels.neighbor }} keeps dropping"
          description: See that neighbor's last error in "asnfwd status".

      - alert: AsnfwdNeighborBehind
        expr: min_over_time(asnfwd_neighbor_queued_routes[5m]) > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.neighbor }} does not keep up with {{ $labels.instance }}"
          description: It forwards by old routes meanwhile. Look at its CPU and at the path to it.

      - alert: AsnfwdDropping
        # The guard drops what outsiders send into the range, so a few are normal.
        expr: >
          rate(asnfwd_dropped_packets_total[5m]) > 10
          and on (job, instance, reason)
          rate(asnfwd_dropped_packets_total[5m]) > on (job, instance) group_left
          0.001 * sum by (job, instance) (rate(asnfwd_packets_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops packets: {{ $labels.reason }}"
          description: docs/guide/troubleshooting.md says what each reason means.

      - alert: AsnfwdExitDown
        expr: asnfwd_exit_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Exit {{ $labels.exit }} is down"
          description: Prefixes that have another exit have moved to it. See "asnfwd exits".

      - alert: AsnfwdPathLosesPackets
        expr: asnfwd_path_worst_loss_ratio > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A path from {{ $labels.instance }} loses {{ $value | humanizePercentage }} of its checks"
          description: One member of an ECMP group may be broken. See "asnfwd paths" on that box.

      - alert: AsnfwdExitNearlyFull
        expr: asnfwd_exit_bytes_per_second / asnfwd_exit_capacity_bytes_per_second > 0.95
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Exit {{ $labels.exit }} is at {{ $value | humanizePercentage }} of its capacity"
          description: The balancer has found no room elsewhere. See "asnfwd top".

      - alert: AsnfwdSteeringDisagrees
        expr: asnfwd_steering_disagrees == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The route servers of {{ $labels.instance }} have different drains or pins"
          description: Give each route server the same steering commands.

      - alert: AsnfwdWarns
        # A refused reload is among the warnings.
        expr: asnfwd_warnings > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a warning"
          description: It is at the end of "asnfwd status".

  # These series exist only with locator_prefix6.
  - name: asnfwd-ipv6
    rules:
      - alert: AsnfwdIPv6StaleRoutes
        expr: asnfwd_ipv6_stale == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "IPv6: {{ $labels.instance }} uses the routes of a lost session"
          description: They no longer follow the Internet, and go when their time is up. Bring the neighbor back.

      - alert: AsnfwdIPv6TableShrank
        expr: asnfwd_ipv6_prefixes < 0.8 * max_over_time(asnfwd_ipv6_prefixes[1h])
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "IPv6: {{ $labels.instance }} lost over a fifth of its prefixes"
          description: Compare the RECEIVED column of "asnfwd status" with what each feed should send.

      - alert: AsnfwdIPv6Dropping
        expr: >
          rate(asnfwd_ipv6_dropped_packets_total[5m]) > 10
          and on (job, instance, reason)
          rate(asnfwd_ipv6_dropped_packets_total[5m]) > on (job, instance) group_left
          0.001 * sum by (job, instance) (rate(asnfwd_ipv6_packets_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "IPv6: {{ $labels.instance }} drops packets: {{ $labels.reason }}"
          description: docs/guide/troubleshooting.md says what each reason means.

      - alert: AsnfwdIPv6ExitDown
        expr: asnfwd_ipv6_exit_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "IPv6: Exit {{ $labels.exit }} is down"
          description: Prefixes that have another exit have moved to it. See "asnfwd exits".

      - alert: AsnfwdIPv6ExitNearlyFull
        expr: asnfwd_ipv6_exit_bytes_per_second / asnfwd_ipv6_exit_capacity_bytes_per_second > 0.95
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "IPv6: Exit {{ $labels.exit }} is at {{ $value | humanizePercentage }} of its capacity"
          description: The balancer has found no room elsewhere. See "asnfwd top".
