package kernel

import (
	"cmp"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// routeKey names a route in one of our tables.
type routeKey struct {
	table int
	to    netip.Prefix
}

func (f family) defaultOf(table int) routeKey { return routeKey{table, f.everything()} }

// routes returns the next hops of our routes. One with none is a throw route.
func (p Policy) routes() map[routeKey][]Hop {
	if p.ICMP == 0 {
		return nil
	}
	defaultOf := p.family().defaultOf
	routes := map[routeKey][]Hop{defaultOf(tableICMP): {{Link: p.ICMP}}}
	for i, port := range p.Ports {
		if port.TUN == 0 {
			continue
		}
		in, back := tablePorts+2*i, defaultOf(tablePorts+2*i+1)
		routes[defaultOf(in)] = []Hop{{Link: port.TUN}}
		for subnet, left := range port.Subnets {
			routes[routeKey{in, subnet}] = nil
			if !left {
				routes[routeKey{in, subnet}] = []Hop{{Link: port.TUN}}
			}
		}
		links := port.links()
		if len(links) > 0 && p.family() == inet {
			routes[back] = links
		}
	}
	if p.checksReversePath() {
		p.addReversePaths(routes)
	}
	for lane, hops := range p.Lanes {
		routes[defaultOf(tableLanes+lane)] = hops
	}
	return routes
}

func (k routeKey) route(hops []Hop) *netlink.Route {
	route := &netlink.Route{Table: k.table, Protocol: ownProtocol, Dst: ipNet(k.to)}
	for _, hop := range hops {
		next := &netlink.NexthopInfo{LinkIndex: hop.Link}
		if hop.Gateway.BitLen() == k.to.Addr().BitLen() {
			next.Gw, next.Flags = hop.Gateway.AsSlice(), unix.RTNH_F_ONLINK
		} else if hop.Gateway.Is6() {
			next.Via = &netlink.Via{AddrFamily: unix.AF_INET6, Addr: hop.Gateway.AsSlice()}
		}
		route.MultiPath = append(route.MultiPath, next)
	}
	switch len(hops) {
	case 0:
		route.Type = unix.RTN_THROW
	case 1: // a kernel may be built without multipath
		next := route.MultiPath[0]
		route.LinkIndex, route.Gw, route.Via, route.Flags, route.MultiPath = next.LinkIndex, next.Gw, next.Via, next.Flags, nil
	}
	return route
}

// ownRoutes returns the routes of our tables, as Policy.routes does.
func ownRoutes(f family) (map[routeKey][]Hop, error) {
	routes := map[routeKey][]Hop{}
	request := [unix.SizeofRtMsg]byte{0: byte(f), rtmProtocol: ownProtocol}
	return routes, linux.Dump(unix.RTM_GETROUTE, request[:], func(m []byte) {
		rest := m[unix.SizeofRtMsg:]
		table := int(native.Uint32(linux.Attribute(rest, unix.RTA_TABLE)))
		if m[rtmProtocol] == ownProtocol && table >= tableICMP {
			routes[routeKey{table, Destination(m)}] = appendHops(nil, 0, rest)
		}
	})
}

// RoutesOver passes on the main table's routes of one protocol that lead over a
// link, in both families. An MTU is 0 unless the route sets one.
func RoutesOver(link int, protocol uint8, each func(to netip.Prefix, mtu int)) error {
	for _, f := range []family{inet, inet6} {
		request := [unix.SizeofRtMsg]byte{0: byte(f), rtmProtocol: protocol}
		err := linux.Dump(unix.RTM_GETROUTE, request[:], func(m []byte) {
			rest := m[unix.SizeofRtMsg:]
			hops := appendHops(nil, 0, rest)
			if family(m[0]) == f && m[rtmProtocol] == protocol && m[rtmTable] == unix.RT_TABLE_MAIN && !isCached(m) && len(hops) == 1 && hops[0].Link == link {
				each(Destination(m), routeMTU(rest))
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Destination returns the prefix of a route message. A default has no RTA_DST.
func Destination(m []byte) netip.Prefix {
	to, _ := netip.AddrFromSlice(linux.Attribute(m[unix.SizeofRtMsg:], unix.RTA_DST))
	return netip.PrefixFrom(cmp.Or(to, family(m[0]).everything().Addr()), int(m[rtmBits]))
}
