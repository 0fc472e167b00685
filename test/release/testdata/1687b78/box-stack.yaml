name: s1
asn: 65000
router_id: 10.255.0.1
bgp:
  neighbors:
    - {address: 10.255.0.201, asn: 65000, role: feed}
box: {edge: [eth0], core: [eth1], format: stack, datapath: xdp, costs: {eth1: 2}, capacity: {eth1: 10G}}
