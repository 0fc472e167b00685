# A hop of its own, between the core and upstream-a.
asn: 65000
router_id: 10.0.4.2
locator_prefix6: fd0b::/64
http: 127.0.0.1:9179
bgp:
  listen: "off"
  neighbors:
    - {address: 10.0.2.2, asn: 65000, role: feed} # the route server
box:
  edge: [up-a]
  core: [c2-box2]
  native: [198.51.100.0/24, 2001:db8:100::/48]
