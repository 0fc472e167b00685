package filter

import (
	"cmp"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/config"
)

const (
	bgpPort = 179
	// These are BFD's, for one hop and for several (RFC 5881, RFC 5883).
	bfdPort, multihopBFDPort = 3784, 4784
)

// endpoints are the ends of one daemon's sessions, which no FlowSpec rule may cut.
type endpoints struct {
	Own       []netip.Prefix `json:"own,omitempty"`
	Neighbors []netip.Prefix `json:"neighbors,omitempty"`
	BGPPorts  []uint64       `json:"bgp_ports,omitempty"`
}

func host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// ownAddresses returns the machine's routable addresses, in order.
func ownAddresses() (own []netip.Prefix, err error) {
	all, err := net.InterfaceAddrs()
	for _, address := range all {
		p, _ := netip.ParsePrefix(address.String())
		if p.Addr().IsValid() && !p.Addr().IsLoopback() && (p.Addr().Is4() || !p.Addr().IsLinkLocalUnicast()) {
			own = append(own, host(p.Addr()))
		}
	}
	slices.SortFunc(own, netip.Prefix.Compare)
	return slices.Compact(own), err
}

func endpointsOf(c *config.Config, own []netip.Prefix) endpoints {
	e := endpoints{Own: own, BGPPorts: []uint64{uint64(cmp.Or(c.BGP.Listen.Port(), bgpPort))}}
	for _, n := range c.BGP.Neighbors {
		e.Neighbors, e.BGPPorts = append(e.Neighbors, host(n.Address)), append(e.BGPPorts, uint64(cmp.Or(n.Port, bgpPort)))
	}
	slices.Sort(e.BGPPorts)
	e.BGPPorts = slices.Compact(e.BGPPorts)
	return e
}

// protection accepts the sessions' packets in both directions, since a route
// server may be on either side of a box's edge port.
func (e endpoints) protection() []acl.Rule {
	to, from := acl.Addresses(acl.ToHigh, e.Own...), acl.Addresses(acl.FromHigh, e.Own...)
	tcp, bgp := acl.OneOf(acl.Protocol, unix.IPPROTO_TCP), slices.Concat(acl.OneOf(acl.FromPort, e.BGPPorts...), acl.OneOf(acl.ToPort, e.BGPPorts...))
	udp, bfd := acl.OneOf(acl.Protocol, unix.IPPROTO_UDP), acl.OneOf(acl.ToPort, bfdPort, multihopBFDPort)
	return []acl.Rule{
		{Clauses: []acl.Clause{to, tcp, bgp, acl.Addresses(acl.FromHigh, e.Neighbors...)}},
		{Clauses: []acl.Clause{from, tcp, bgp, acl.Addresses(acl.ToHigh, e.Neighbors...)}},
		{Clauses: []acl.Clause{to, udp, bfd}},
		{Clauses: []acl.Clause{from, udp, bfd, acl.Addresses(acl.ToHigh, e.Neighbors...)}},
	}
}

// neighborDiscovery accepts what IPv6 has in place of ARP, which no rule sees either.
func neighborDiscovery(own []netip.Prefix) acl.Rule {
	const solicitation, advertisement = 135, 136
	own = slices.DeleteFunc(slices.Clone(own), func(p netip.Prefix) bool { return p.Addr().Is4() })
	return acl.Rule{Clauses: []acl.Clause{acl.Addresses(acl.ToHigh, own...), acl.OneOf(acl.ICMPType, solicitation, advertisement)}}
}
