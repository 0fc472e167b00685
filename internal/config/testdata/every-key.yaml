# Every key, each away from its default. Not a sensible network.
asn: 4.10
router_id: 10.0.0.1
locator_prefix: 12.0.0.0/7
control_socket: /run/test/control.sock
state_dir: /var/lib/test
http: 127.0.0.1:9179
log_level: debug
log_format: json
bgp:
  listen: 10.0.0.1:1179
  startup_wait: 30s
  restart_time: 5m
  stale_time: 1h
  neighbors:
    - address: 192.0.2.1
      asn: 65200
      role: feed
      port: 2179
      local_address: 192.0.2.2
      passive: true
      password: 0123 sesame
      multihop: 3
      local_pref: 200
      max_prefixes: 1200000
      hold_time: 9
      next_hop: 192.0.2.3
      export: [198.51.100.0/24]
      prepend: 2
      communities: [65000:20, no-export, 4200000000:1:2]
      exchange_locators: true
    - {address: 10.0.0.2, asn: 262154, role: [feed, core], hold_time: 0}
    - {address: 10.0.0.3, asn: 262154, role: box}
route_server:
  locators: exit
  max_routes: 8000
  announce: [198.51.100.0/24]
  box_timeout: 5s
  balance:
    capacity:
      192.0.2.1: 10G
    threshold: 90%
    hold: 10m
    interval: 20s
box:
  edge: [eth0]
  core: [eth1, eth2]
  format: option
  protocol: 4
  datapath: tun
  core_mtu: 9000
  clamp_mss: true
  persist: true
  probe_interval: 1s
  native: [198.51.100.0/24]
  static:
    203.0.113.0/24: 65200

