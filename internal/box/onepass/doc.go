// Package onepass lets a transit packet cross netfilter and the routing rules
// once, plain, from its real port to its real port, as on a router without a box.
//
//	port -> choose -> the operator's -> route -> rules -> release -> the operator's -> core port's -> daemon -> core port
//	          |        prerouting         |                          forward and       egress hook   translates
//	        daemon restores, and        daemon picks again           postrouting
//	        picks a route               after NAT
//
// The daemon picks a route through NFQUEUE, so the packet stays in the kernel with
// all that netfilter knows about it. It picks before connection tracking: a flow's
// first packets must not wait between there and NAT, or each would be given a
// source port of its own.
//
// The daemon's choice is a mark, which a routing rule turns into the next hop of an
// exit or of a locator. The operator's rules must not see that mark, so it is
// kept in the packet's secmark, and the two change places only for the route
// lookup. A packet that is routed toward a locator keeps that secmark to the core
// port's egress hook, which sends it to the daemon to be translated. Any packet
// with such a route and secmark is treated so, whether forwarded or not.
package onepass
