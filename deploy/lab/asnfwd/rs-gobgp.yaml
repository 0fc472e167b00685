# The route server of the profile "gobgp": rs.yaml with one more feed.
asn: 65000
router_id: 10.0.2.2
locator_prefix6: fd0b::/64
http: 127.0.0.1:9179
bgp:
  neighbors:
    - {address: 100.64.1.9, asn: 65000, role: feed, next_hop: 100.64.1.2, families: ipv4} # GoBGP

    - {address: 100.64.1.1, asn: 65200, role: feed, multihop: 4, next_hop: [100.64.1.2, 2001:db8:64:1::2]}
    - {address: 10.255.0.1, asn: 65000, role: [feed, core]}
    - {address: 10.0.2.1, asn: 65000, role: core}
    - {address: 10.0.3.2, asn: 65000, role: core}
    - {address: 10.0.1.2, asn: 65000, role: box, passive: true}
    - {address: 10.0.4.2, asn: 65000, role: box, passive: true}
    - {address: 10.0.5.2, asn: 65000, role: box, passive: true}
route_server:
  announce: [198.51.100.0/24, 2001:db8:100::/48]
