# The keys that this release added for a route server and a box. Not a sensible network.
name: border
asn: 65000
router_id: 10.0.0.1
locator_prefix6: fd0b::/64
http: 127.0.0.1:9179
http_page: true
rpki:
  caches: [127.0.0.1:3323, cache.example]
  invalid: accept
bgp:
  neighbors:
    - address: 192.0.2.1
      asn: 65200
      role: feed
      families: [ipv4, ipv6]
      next_hop: [192.0.2.3, 2001:db8::3]
      import: {bogons: reject, max_length: 24, max_length6: 48, deny: [198.18.0.0/15, 2001:db8:dead::/48]}
    - {address: 2001:db8::1, asn: 65201, role: feed, families: ipv6, import: {bogons: accept}}
    - {address: 10.0.0.2, asn: 65000, role: [feed, core], customers: [65000:100]}
route_server:
  exits: nearest
  announce: [198.51.100.0/24, 2001:db8:100::/48]
box:
  edge: [eth0]
  core: [eth1]
  format: udp
  port: 6081
  datapath: tun
  firewall:
    inside: [eth0]
    allow_inbound: [tcp/443, udp/5000-5010, sctp/2905, ping]
  carry:
    - {name: etarch, ethertype: 0x0880, key: destination}
    - {name: novagenesis, ethertype: 0x1234, key: novagenesis}
    - {name: mine, ethertype: 0x88b7, key: {offset: 4, length: 6}}
