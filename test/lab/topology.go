package lab

import (
	"fmt"
	"os"
	"strings"
)

// Topology describes a network. A node exists by being named in a link, and
// forwards if it has more than one port.
type Topology struct {
	Links []Link
	// Routes has each node's arguments to `ip route add`.
	Routes map[string][]string
	// Internet names the hosts that own every address but those of Inside.
	Internet []string
	// Inside lists the prefixes of the lab's own links and hosts.
	Inside []string
	// IPv6 makes a new lab dual-stack: every IPv4 address and route that it is
	// given, now or by Add, comes with its twin. See Family.
	IPv6 bool
}

// Link is a cable, or a LAN of any number of ends.
type Link struct {
	// Ends are "node port", followed by the port's addresses if it has any.
	Ends []string
	// LAN names the node that bridges the ends. Its ports are named for the
	// nodes they lead to. A later link of the same LAN extends it.
	LAN string
	// MTU is 1500 if zero.
	MTU int
	// Offloads leaves veth as the kernel sets it up, passing 64 KiB packets
	// with unfinished checksums. Otherwise the link acts like a real cable,
	// which XDP needs: checksums are filled in, packets fit the MTU, and each
	// end has GRO on, without which veth drops what XDP redirects into it.
	Offloads bool
	// Queues is the number of receive and of transmit queues, 1 if zero.
	Queues int
	// VLAN, unless zero, makes each port a subinterface with that tag.
	VLAN int
}

// Cable joins two ends, as in Cable("a eth0 10.0.0.1/24", "b eth0 10.0.0.2/24").
func Cable(a, b string) Link { return Link{Ends: []string{a, b}} }

// LAN joins ends by a bridge.
func LAN(name string, ends ...string) Link { return Link{LAN: name, Ends: ends} }

// WithMTU returns the link with another MTU.
func (k Link) WithMTU(mtu int) Link {
	k.MTU = mtu
	return k
}

// WithOffloads returns the link with Offloads set.
func (k Link) WithOffloads() Link {
	k.Offloads = true
	return k
}

// Add extends a running lab. It also recreates a link that was deleted.
func (l *Lab) Add(topology Topology) {
	l.t.Helper()
	for _, link := range topology.Links {
		l.connect(link)
	}
	for name, routes := range topology.Routes {
		l.Node(name).IP(prefixed("route add ", l.withTwins(routes))...)
	}
	for _, name := range topology.Internet {
		n := l.Node(name)
		n.Sysctl("net.ipv4.conf.all.arp_ignore", "1") // or it would answer for its neighbors
		// Any rule splits the kernel's merged local and main tables, so that
		// throw leads from one to the other.
		n.IP("rule add priority 32765 table main", "route add table local local 0.0.0.0/0 dev lo")
		n.IP(prefixed("route add table local scope host throw ", topology.Inside)...)
		if l.ipv6 {
			n.Sysctl("net.ipv6.ip_nonlocal_bind", "1")
			n.IP("route add table local local ::/0 dev lo", "route add table local throw fe80::/10")
			n.IP(prefixed("route add table local throw ", IPv6.Texts(topology.Inside...))...)
		}
	}
}

func prefixed(prefix string, lines []string) []string {
	out := make([]string, len(lines))
	for i, line := range lines {
		out[i] = prefix + line
	}
	return out
}

type end struct {
	node      *Node
	port      string
	addresses []string
}

func (e end) enable() {
	e.node.lab.t.Helper()
	e.node.IP(append(prefixed("address add dev "+e.port+" ", e.addresses), "link set dev "+e.port+" up")...)
}

func (l *Lab) parseEnd(text string) end {
	l.t.Helper()
	f := strings.Fields(text)
	if len(f) < 2 {
		l.t.Fatalf(`lab: link end %q: want "node port [address/length...]"`, text)
	}
	n, _ := l.ensureNode(f[0])
	if n.ports++; n.ports == 2 {
		n.Forwarding(true)
	}
	return end{n, f[1], l.withTwins(f[2:])}
}

func (l *Lab) connect(link Link) {
	l.t.Helper()
	if link.LAN == "" {
		if len(link.Ends) != 2 {
			l.t.Fatalf("lab: a cable has two ends, not %q", link.Ends)
		}
		l.veth(link, l.parseEnd(link.Ends[0]), l.parseEnd(link.Ends[1]))
		return
	}
	bridge, made := l.ensureNode(link.LAN)
	if made {
		bridge.IP("link add name bridge up type bridge mcast_snooping 0")
		// With Docker's br_netfilter loaded, a bridge would rework IP headers.
		if _, err := os.Stat("/proc/sys/net/bridge"); err == nil {
			bridge.Sysctl("net.bridge.bridge-nf-call-iptables", "0")
			bridge.Sysctl("net.bridge.bridge-nf-call-ip6tables", "0")
		}
	}
	for _, text := range link.Ends {
		e := l.parseEnd(text)
		l.veth(link, e, end{node: bridge, port: e.node.Name})
		bridge.IP("link set dev " + e.node.Name + " master bridge")
	}
}

func (l *Lab) veth(link Link, a, b end) {
	l.t.Helper()
	if tag := link.VLAN; tag != 0 {
		link.VLAN = 0
		l.veth(link, end{node: a.node, port: a.port + "-trunk"}, end{node: b.node, port: b.port + "-trunk"})
		for _, e := range []end{a, b} {
			e.node.IP(fmt.Sprintf("link add %s link %[1]s-trunk type vlan id %d", e.port, tag))
			e.enable()
		}
		return
	}
	// The kernel reports carrier up to a second late on a veth whose two ends
	// have the same index, so every port of a lab gets its own.
	options := func(e end) string {
		l.ifindex += 10
		queues := max(link.Queues, 1)
		s := fmt.Sprintf("name %s index %d netns %s numtxqueues %d numrxqueues %d", e.port, l.ifindex, e.node.Namespace, queues, queues)
		if link.MTU != 0 {
			s += fmt.Sprint(" mtu ", link.MTU)
		}
		return s
	}
	a.node.IP("link add " + options(a) + " type veth peer " + options(b))
	a.enable()
	b.enable()
	if !link.Offloads {
		// Only now: an end that is down does not notice its peer's GRO, and then
		// refuses XDP redirects.
		for _, e := range []end{a, b} {
			e.node.Ethtool(e.port, "tx", "off", "tso", "off", "gro", "on")
		}
	}
}
