package lab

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
	l.connect(topology.Links)
	for name, routes := range topology.Routes {
		l.Node(name).queueIP(prefixed("route add ", l.withTwins(routes))...)
	}
	for _, name := range topology.Internet {
		n := l.Node(name)
		n.Sysctl("net.ipv4.conf.all.arp_ignore", "1") // or it would answer for its neighbors
		// Any rule splits the kernel's merged local and main tables, so that
		// throw leads from one to the other.
		n.queueIP("rule add priority 32765 table main", "route add table local local 0.0.0.0/0 dev lo")
		n.queueIP(prefixed("route add table local scope host throw ", topology.Inside)...)
		if l.ipv6 {
			n.Sysctl("net.ipv6.ip_nonlocal_bind", "1")
			n.queueIP("route add table local local ::/0 dev lo", "route add table local throw fe80::/10")
			n.queueIP(prefixed("route add table local throw ", IPv6.Texts(topology.Inside...))...)
		}
	}
	l.flushIP()
}

// flushIP runs every node's queued `ip` commands.
func (l *Lab) flushIP() {
	l.t.Helper()
	for _, n := range l.nodes {
		n.IP()
	}
}

func prefixed(prefix string, lines []string) []string {
	out := make([]string, len(lines))
	for i, line := range lines {
		out[i] = prefix + line
	}
	return out
}
