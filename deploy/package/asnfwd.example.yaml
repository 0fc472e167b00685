# Copy this to /etc/asnfwd/asnfwd.yaml, edit it, and try it with "asnfwd check".
# As it stands it is a route server. A commented key shows its default, or an
# example where it has none; docs/reference describes them all.

asn: 65000
router_id: 10.0.0.1

# The same on every box and route server of a network. 11/8 is in use on the
# Internet: docs/guide/small-core.md says how to choose.
locator_prefix: 11.0.0.0/8

# /metrics, /healthz and /readyz; off when absent.
http: 127.0.0.1:9179
# A read-only status page at / of that address.
# http_page: false

bgp:
  # "off" where FRR or BIRD has port 179 already.
  listen: 0.0.0.0:179
  neighbors:
    # A border router, which sends the full table.
    - address: 10.0.0.2
      asn: 65000
      role: feed
      # password_file: border.key
      # max_prefixes: 1500000
      # import: {bogons: reject, max_length: 24, max_length6: 48}

    # A core router, which is sent the locators.
    - {address: 10.0.0.3, asn: 65000, role: core}

    # A box, which is sent both. A box names its route servers as feeds.
    - {address: 10.0.0.4, asn: 65000, role: box}

# Origin validation, by the RTR port of your validators; off when absent.
# rpki:
#   caches: [127.0.0.1:3323]
#   invalid: reject

# This section makes a route server.
route_server:
  # "exit" gives the core one route for each exit, and no more.
  locators: origin
  # The most locators that the core is sent; 0 is no limit.
  max_routes: 0
  # Our own prefixes, announced to the feeds.
  # announce: [198.51.100.0/24]

# This section makes a box. It needs net.ipv4.ip_forward=1, and a route to the
# locator range through the core.
# box:
#   edge: [eth0]
#   core: [eth1]
#   format: ipip
#   datapath: auto
#   persist: false
#   native: [198.51.100.0/24]
