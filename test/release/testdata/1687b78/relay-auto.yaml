name: s7
asn: 65000
router_id: 10.255.0.7
bgp:
  neighbors:
    - {address: 10.255.0.201, asn: 65000, role: feed}
relay: {ports: [eth1, eth2], datapath: auto, costs: {eth2: 2}, capacity: {eth2: 10G}}
