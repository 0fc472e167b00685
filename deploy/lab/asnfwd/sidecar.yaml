# A box inside the border router's network namespace. The route server tells
# the two apart by address, so FRR speaks from the loopback and we from the port.
asn: 65000
router_id: 10.0.5.2
locator_prefix6: fd0b::/64
http: 127.0.0.1:9179
bgp:
  listen: "off" # port 179 is FRR's
  neighbors:
    - {address: 10.0.2.2, asn: 65000, role: feed} # the route server
box:
  edge: [up-b]
  core: [c2-border]
  native: [198.51.100.0/24, 2001:db8:100::/48]
