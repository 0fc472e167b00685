asn: 65000
router_id: 10.255.0.201
rpki: {caches: [127.0.0.1], invalid: reject}
bgp:
  neighbors:
    - {address: 10.255.0.1, asn: 65000, role: box}
    - {address: 10.255.0.7, asn: 65000, role: relay}
route_server:
  exits: single
  fabric:
    paths: 2
    threshold: 70%
    slices: {red: [s1, s7, s2]}
