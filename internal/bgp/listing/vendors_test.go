package listing

// vendorSamples show each vendor's marks, wrapped lines and other tables.
var vendorSamples = []sample{
	{"IOS, all families", `edge#show bgp all
For address family: IPv4 Unicast
BGP table version is 3, local router ID is 192.0.2.254
     Network          Next Hop            Metric LocPrf Weight Path
      10.0.0.0         192.0.2.1                              0 64500 i
 *  x                  192.0.2.2                              0 64501 i
 s>                    192.0.2.3                             50 64502 64503 i
 *d   11.0.0.0         192.0.2.1                              0 64500 i
For address family: VPNv4 Unicast
BGP table version is 3, local router ID is 192.0.2.254
     Network          Next Hop            Metric LocPrf Weight Path
Route Distinguisher: 64496:1 (default for vrf red)
 *>   12.0.0.0         192.0.2.9                0             0 64509 i
For address family: IPv6 Unicast
BGP table version is 3, local router ID is 192.0.2.254
     Network          Next Hop            Metric LocPrf Weight Path
 *>   2001:DB8:1234:5678::/64
                       2001:DB8:FFFF:FFFF::1
                                                              0 64500 i
edge#show bgp ipv4 multicast
BGP table version is 3, local router ID is 192.0.2.254
     Network          Next Hop            Metric LocPrf Weight Path
 *>   13.0.0.0         192.0.2.9                0             0 64509 i
edge#show ip bgp neighbors 192.0.2.1 advertised-routes
BGP table version is 3, local router ID is 192.0.2.254
     Network          Next Hop            Metric LocPrf Weight Path
 *>   14.0.0.0         192.0.2.9                0             0 64509 i
`, `invalid
10.0.0.0/8 192.0.2.2 <64501> via 192.0.2.2 100/0 IGP
10.0.0.0/8 192.0.2.3 <64502 64503> via 192.0.2.3 100/0 IGP best
damped_or_withdrawn
other_address_family
2001:db8:1234:5678::/64 2001:db8:ffff:ffff::1 <64500> via 2001:db8:ffff:ffff::1 100/0 IGP best
other_address_family
sent_by_the_router`},

	{"IOS XR", `Mon Mar  2 10:00:00.000 UTC
BGP VRF red, state: Active
BGP Route Distinguisher: 64496:1
BGP router identifier 192.0.2.254, local AS number 64496
   Network            Next Hop            Metric LocPrf Weight Path
Route Distinguisher: 64496:1 (default for vrf red)
*> 12.0.0.0/8         192.0.2.9                0             0 64509 i
Processed 1 prefixes, 1 paths
BGP router identifier 192.0.2.254, local AS number 64496
Status codes: s suppressed, d damped, h history, * valid, > best
    Network            Next Hop            Metric LocPrf Weight Path
V*>i10.0.0.0/8         192.0.2.1 C:10           7    200      0 64500 {64510,64511} ?
I*                     192.0.2.2                              0 64501 i
Processed 1 prefixes, 2 paths
RP/0/RP0/CPU0:edge#
`, `other_vrf
10.0.0.0/8 192.0.2.1 <64500 {64510,64511}> via 192.0.2.1 200/7 INCOMPLETE best
10.0.0.0/8 192.0.2.2 <64501> via 192.0.2.2 100/0 IGP`},

	{"NX-OS, all VRFs", `BGP routing table information for VRF default, address family IPv6 Unicast
BGP table version is 8, Local Router ID is 192.0.2.254
   Network            Next Hop            Metric     LocPrf     Weight Path
x e64:ff9b::/96       2001:db8::1                                    0 64500 i
*|e                   2001:db8::2                                    0 64501 i
*2e                   2001:db8::3                                    0 64502 i
*>e                   2001:db8::4                                    0 420000000
0 i
*2e2001:db8::/32      2001:db8::3                                    0 64502 i
*>a                   0::                               100      32768 i
  r2001:db8:1::/48    0::                      0        100      32768 ?
BGP routing table information for VRF default, address family L2VPN EVPN
BGP table version is 8, Local Router ID is 192.0.2.254
   Network            Next Hop            Metric     LocPrf     Weight Path
Route Distinguisher: 192.0.2.254:3    (L3VNI 9)
*>i[5]:[0]:[0]:[8]:[12.0.0.0]/224
                      192.0.2.9                0        100          0 ?
BGP routing table information for VRF red, address family IPv4 Unicast
BGP table version is 8, Local Router ID is 192.0.2.254
   Network            Next Hop            Metric     LocPrf     Weight Path
*>e12.0.0.0/8         192.0.2.9                                      0 64509 i
`, `damped_or_withdrawn
64:ff9b::/96 2001:db8::2 <64501> via 2001:db8::2 100/0 IGP
64:ff9b::/96 2001:db8::3 <64502> via 2001:db8::3 100/0 IGP
64:ff9b::/96 2001:db8::4 <4200000000> via 2001:db8::4 100/0 IGP best
2001:db8::/32 2001:db8::3 <64502> via 2001:db8::3 100/0 IGP
2001:db8::/32 own
invalid
other_address_family
other_vrf`},

	{"EOS, all VRFs", `BGP routing table information for VRF default
Router identifier 192.0.2.254, local AS number 64496
AS Path Attributes: Or-ID - Originator ID, C-LST - Cluster List, LL Nexthop - Link Local Nexthop
          Network                Next Hop              Metric  AIGP       LocPref Weight  Path
 * >      10.0.0.0/8             -                     -       -          -       0       ?
 * >Ec  V 11.0.0.0/8             192.0.2.1             0       -          100     0       64500 1.10 i Or-ID: 192.0.2.7 C-LST:
192.0.2.8
 *  ec  U 11.0.0.0/8             192.0.2.2             0       -          100     0       64501 1.10 i
          12.0.0.0/8             192.0.2.3             0       -          100     0       64502 i
BGP routing table information for VRF red
Router identifier 192.0.2.254, local AS number 64496
          Network                Next Hop              Metric  AIGP       LocPref Weight  Path
 * >      12.0.0.0/8             192.0.2.9             0       -          100     0       64509 i Or-ID: 192.0.2.7
`, `10.0.0.0/8 own
11.0.0.0/8 192.0.2.1 <64500 65546> via 192.0.2.1 100/0 IGP best
11.0.0.0/8 192.0.2.2 <64501 65546> via 192.0.2.2 100/0 IGP
invalid
other_vrf`},

	{"EOS, wrapped at 80 columns", `          Network                Next Hop              Metric  AIGP       LocPre
f Weight  Path
 * >      10.0.0.0/8             192.0.2.1             0       -          100000
0 0       64500 i
`, "10.0.0.0/8 192.0.2.1 <64500> via 192.0.2.1 1000000/0 IGP best"},

	{"EOS's JSON, from its API", `{"result": [{"vrfs": {
"red": {"bgpRouteEntries": {"12.0.0.0/8": {"bgpRoutePaths": [{"nextHop": "192.0.2.9"}]}}},
"default": {"bgpRouteEntries": {"10.0.0.0/8": {"bgpRoutePaths": [
{"nextHop": "", "asPathEntry": {"asPath": "Local"}, "routeType": {"valid": true}, "localPreference": null},
{"nextHop": "192.0.2.3", "asPathEntry": {"asPath": "64502 i"}, "routeType": {"valid": false}},
{"nextHop": "192.0.2.1", "asPathEntry": {"asPath": "64500 {7,8} ?"}, "med": 5, "localPreference": 90,
 "routeType": {"valid": true, "active": true}, "peerEntry": {"peerAddr": "192.0.2.7"}}]}}}}}]}
`, `other_vrf
10.0.0.0/8 own
invalid
10.0.0.0/8 192.0.2.7 <64500 {7,8}> via 192.0.2.1 90/5 INCOMPLETE best`},

	{"FRR's JSON of all VRFs", `{"default": {"vrfId": 0, "vrfName": "default", "routes": {"10.0.0.0/8": [
{"pathFrom": "external", "path": "7", "origin": "IGP", "nexthops": [{"ip": "192.0.2.3"}]},
{"valid": true, "bestpath": {"bestpathFromAs": 8}, "path": "8", "origin": "IGP", "nexthops": [{"ip": "192.0.2.2"}]},
{"valid": true, "bestpath": true, "path": "9 9", "origin": "IGP", "nexthops": [{"ip": "192.0.2.1"}]}]}},
"red": {"vrfId": 5, "vrfName": "red", "routes": {"12.0.0.0/8": [{"valid": true, "path": "7", "origin": "IGP"}]}}}
`, `invalid
10.0.0.0/8 192.0.2.2 <8> via 192.0.2.2 100/0 IGP
10.0.0.0/8 192.0.2.1 <9 9> via 192.0.2.1 100/0 IGP best
other_vrf`},

	{"Junos", `{master:0}
noc@edge> show route all
inet.0: 3 destinations, 5 routes (3 active, 0 holddown, 1 hidden)
+ = Active Route, - = Last Active, * = Both
10.0.0.0/8         *[Static/5] 1w2d 03:00:00
                       Discard
11.0.0.0/8         @[BGP/170] 00:10:00, MED 5, localpref 90, from 192.0.2.7
                      AS path: (65001) 64500 64501 64502 64503 64504 64505 64506
 {7 8} ?, validation-state: unknown
                       to 192.0.2.2 via ae0.0
                    >  to 192.0.2.1 via ae1.0, Push 16
                    [BGP ] 00:10:00, localpref 100
                      AS path: 64502 I, validation-state: invalid
                    >  to 192.0.2.3 via ae2.0
                   #[Multipath/255] 00:10:00
                    >  to 192.0.2.1 via ae1.0
224.0.0.5/32       *[OSPF/10] 1w2d 03:00:00, metric 1
                       MultiRecv
red.inet.0: 1 destinations, 1 routes (1 active, 0 holddown, 0 hidden)
12.0.0.0/8         *[BGP/170] 00:10:00, localpref 100
                      AS path: 64509 I
                    >  to 192.0.2.9 via ae9.0
bgp.l3vpn.0: 1 destinations, 1 routes (1 active, 0 holddown, 0 hidden)
64496:1:12.0.0.0/8
                   *[BGP/170] 00:10:00, localpref 100
                      AS path: 64509 I
                    >  to 192.0.2.9 via ae9.0
inet6.0: 2 destinations, 2 routes (2 active, 0 holddown, 0 hidden)
2001:db8:aaaa::/128*[BGP/170] 00:10:00, localpref 100
                      AS path: 64500 E
                    >  to 2001:db8::1 via ae1.0
2001:db8:1234:5678::/64
                   *[BGP/170] 00:10:00, localpref 100
                      AS path: 64500 I
                    >  to 2001:db8::1 via ae1.0
{master:0}
`, `10.0.0.0/8 own
11.0.0.0/8 192.0.2.7 <(65001) 64500 64501 64502 64503 64504 64505 64506 {7,8}> via 192.0.2.1 90/5 INCOMPLETE best
hidden
other_address_family
other_vrf
other_address_family
2001:db8:aaaa::/128 2001:db8::1 <64500> via 2001:db8::1 100/0 EGP best
2001:db8:1234:5678::/64 2001:db8::1 <64500> via 2001:db8::1 100/0 IGP best`},

	{"Junos, terse", `inet.0: 2 destinations, 3 routes (2 active, 0 holddown, 0 hidden)
A V Destination        P Prf   Metric 1   Metric 2  Next hop        AS path
* ? 10.0.0.0/8         D   0                       >ae0.0
* V 11.0.0.0/8         B 170         90          5                  64500 7 I
  valid                                            >192.0.2.1
  N                    B 170         80            >192.0.2.2       64501 ?
inet6.0: 1 destinations, 1 routes (1 active, 0 holddown, 0 hidden)
A V Destination        P Prf   Metric 1   Metric 2  Next hop        AS path
* ? 2001:db8:1234:5678::/64
                       B 170        100                             64500 I
  unverified                                       >2001:db8::1
`, `10.0.0.0/8 own
11.0.0.0/8 192.0.2.1 <64500 7> via 192.0.2.1 90/5 IGP best
11.0.0.0/8 192.0.2.2 <64501> via 192.0.2.2 80/0 INCOMPLETE
2001:db8:1234:5678::/64 2001:db8::1 <64500> via 2001:db8::1 100/0 IGP best`},

	{"Junos, extensive", `inet.0: 1 destinations, 2 routes (1 active, 0 holddown, 1 hidden)
11.0.0.0/8 (2 entries, 1 announced)
TSI:
KRT in-kernel 11.0.0.0/8 -> {indirect(1048574)}
     AS path: [64496] 64500 I
        *BGP    Preference: 170/-91
                Next hop type: Indirect, Next hop index: 0
                Source: 192.0.2.7
                Next hop: 198.51.100.1 via ae0.0, selected
                Protocol next hop: 192.0.2.1
                State: <Active Int Ext>
                Local AS: 64496 Peer AS: 64496
                Age: 10:00      Metric: 5       Metric2: 20
                AS path: 64500 7 I  (Originator)
                AS path: Recorded
                Communities: 1:2 target:1:1 large:1:2:3
                Localpref: 90
                        192.0.2.1/32 Originating RIB: inet.0
         BGP    Preference: 170/-101
                Next hop type: Unusable
                AS path: 64502 I
`, "11.0.0.0/8 192.0.2.7 <64500 7> via 192.0.2.1 90/5 IGP [10002] [1 2 3] best\nhidden"},

	{"Junos's detailed JSON", `{
"route-information": [{"route-table": [
{"table-name": [{"data": "inet.3"}], "rt": [{"rt-destination": [{"data": "192.0.2.1/32"}], "rt-entry": [{}]}]},
{"table-name": [{"data": "inet.0"}], "rt": [{"rt-destination": [{"data": "11.0.0.0"}], "rt-prefix-length": [{"data": "8"}], "rt-entry": [
 {"active-tag": [{"data": [null]}], "protocol-name": [{"data": "BGP"}], "as-path": [{"data": "64501 I"}],
  "nh": [{"to": [{"data": "192.0.2.3"}]}, {"selected-next-hop": [{"data": [null]}], "to": [{"data": "192.0.2.2"}]}]},
 {"active-tag": [{"data": "*"}], "protocol-name": [{"data": "BGP"}], "as-path": [{"data": "AS path: 64500 7 I\nAggregator: 7 192.0.2.77"}],
  "gateway": [{"data": "192.0.2.7"}], "metric": [{"data": "5"}], "local-preference": [{"data": "90"}],
  "nh": [{"to": [{"data": "198.51.100.1"}]}], "protocol-nh": [{"to": [{"data": "192.0.2.1"}]}]}]}]}]}]
}
{master:0}
`, `other_address_family
11.0.0.0/8 192.0.2.2 <64501> via 192.0.2.2 100/0 IGP
11.0.0.0/8 192.0.2.7 <64500 7> via 192.0.2.1 90/5 IGP best`},

	{"SR OS", `*A:edge# show router bgp routes
 BGP Router ID:192.0.2.254      AS:64496       Local AS:64496
 Status codes  : u - used, s - suppressed, h - history, d - decayed, * - valid
                 l - leaked, x - stale, > - best, b - backup, p - purge
BGP IPv4 Routes
===============================================================================
Flag  Network                                            LocalPref   MED
      Nexthop (Router)                                   Path-Id     IGP Cost
      As-Path                                                        Label
-------------------------------------------------------------------------------
u*>?  10.0.0.0/8                                         100         None
      192.0.2.7                                          None        10
      No As-Path                                                     -
i     11.0.0.0/8                                         None        None
      192.0.2.3                                          None        0
      64502                                                          -
u*>e  11.0.0.0/8                                         90          5
      192.0.2.1                                          12          0
      64500 64501 64502 64503 64504 64505 64506 64507 64508          524287
      { 7 8}
-------------------------------------------------------------------------------
Routes : 3
*A:edge# show router 7 bgp routes
 BGP Router ID:192.0.2.254      AS:64496       Local AS:64496
BGP IPv4 Routes
Flag  Network                                            LocalPref   MED
-------------------------------------------------------------------------------
u*>i  12.0.0.0/8                                         None        None
      192.0.2.9                                          None        0
      64509                                                          -
-------------------------------------------------------------------------------
Routes : 1
`, `10.0.0.0/8 192.0.2.7 <> via 192.0.2.7 100/0 INCOMPLETE best
invalid
11.0.0.0/8 192.0.2.1 <64500 64501 64502 64503 64504 64505 64506 64507 64508 {7,8}> via 192.0.2.1 90/5 EGP best
other_vrf`},

	{"SR Linux", `Show report for the BGP route table of network-instance "default"
+-----+------------+-----------+-----+-----+--------------+
| Sta |  Network   | Next Hop  | MED | Loc |   Path Val   |
| tus |            |           |     | Pre |              |
|     |            |           |     |  f  |              |
+=====+============+===========+=====+=====+==============+
| u*> | 10.0.0.0/8 | 0.0.0.0   |     |     |  i           |
|     | 11.0.0.0/8 | 192.0.2.3 |     |     | [64502] i    |
| u*> | 11.0.0.128 | 192.0.2.1 | 5   | 90  | [64500,      |
|     | /25        |           |     |     | 64501] ?     |
+-----+------------+-----------+-----+-----+--------------+
`, "10.0.0.0/8 own\ninvalid\n11.0.0.128/25 192.0.2.1 <64500 64501> via 192.0.2.1 90/5 INCOMPLETE best"},
}
