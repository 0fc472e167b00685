# The route server. It forwards nothing.
asn: 65000
router_id: 10.0.2.2
locator_prefix6: fd0b::/64
http: 127.0.0.1:9179
bgp:
  neighbors:
    # upstream-a peers with us directly, through box2, and must send its
    # traffic to box2.
    - {address: 100.64.1.1, asn: 65200, role: feed, multihop: 4, next_hop: [100.64.1.2, 2001:db8:64:1::2]}
    # border keeps the session with upstream-b and feeds us. It is also a core
    # router, because its sidecar needs the locators in the kernel's table.
    - {address: 10.255.0.1, asn: 65000, role: [feed, core]}

    - {address: 10.0.2.1, asn: 65000, role: core} # core1
    - {address: 10.0.3.2, asn: 65000, role: core} # core2

    # The boxes open their sessions. The sidecar must: a connection to its
    # address would reach FRR, which would drop its own session with us.
    - {address: 10.0.1.2, asn: 65000, role: box, passive: true} # box1
    - {address: 10.0.4.2, asn: 65000, role: box, passive: true} # box2
    - {address: 10.0.5.2, asn: 65000, role: box, passive: true} # the sidecar
route_server:
  announce: [198.51.100.0/24, 2001:db8:100::/48]
