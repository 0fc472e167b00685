# A box inside the border router's network namespace. The route server tells
# the two apart by address, so the sidecar has one of its own.
asn: 65000
router_id: 10.255.0.2
http: 127.0.0.1:9179
bgp:
  listen: "off" # port 179 is FRR's
  neighbors:
    - {address: 10.0.2.2, asn: 65000, role: feed, local_address: 10.255.0.2} # the route server
box:
  edge: [up-b]
  core: [c2-border]
  native: [198.51.100.0/24]
