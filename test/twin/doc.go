// Package twin holds asnfwd to its promise: a packet meets the fate that it
// would meet with the full table on every router. It builds one network twice,
// gives both the same random routes, costs and failures, and compares where the
// packets come out. FRR with the full table is the judge.
//
// The network has three sites like this one, whose core routers form a triangle
// and run OSPF:
//
//	host -- in -- core -- border -- ix -- two upstreams
//	                |       |
//	           customer   local
//
// Packets start at each host and local, and at the nodes that features add.
// The node feed announces whatever it is
// told over iBGP, as a router with static routes or a blackhole server would.
//
//	                   the judge                  asnfwd
//	in                 a plain hop                a box
//	core               FRR, the full table        FRR, locators
//	border 1 and 2     FRR, the full table        FRR as feed and core, and a sidecar
//	border 3           FRR, the full table        a box; its upstreams peer with rs
//	iBGP               a mesh with ADD-PATH       every speaker to rs
package twin
