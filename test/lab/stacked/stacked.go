// Package stacked turns a cable's end in a lab into the kinds of port that
// routers have. The port keeps its name, MTU, addresses and routes.
package stacked

import (
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/test/lab"
)

// Bridge makes a port a bridge, whose one member is PORT-wire.
func Bridge(n *lab.Node, port string) {
	restore := strip(n, port)
	n.IP(addBridge(port), "link set dev "+port+"-wire up master "+port)
	restore()
}

// Bond makes a port an active-backup bond of PORT-a and PORT-b, which lead to a
// switch, the node NODE-PORT. It needs a kernel with bonding.
func Bond(l *lab.Lab, n *lab.Node, port string) {
	far, members := n.Name+"-"+port, []string{port + "-a", port + "-b"}
	for _, member := range members {
		l.Add(lab.Topology{Links: []lab.Link{lab.Cable(n.Name+" "+member, far+" "+member).WithMTU(mtu(n, port))}})
	}
	restore := strip(n, port)
	moveToBridge(n, port, l.Node(far))
	n.IP("link add name " + port + " type bond mode active-backup miimon 100")
	for _, member := range members {
		l.Node(far).IP("link set dev " + member + " master " + port + "-lan")
		n.IP("link set dev "+member+" down", "link set dev "+member+" master "+port)
	}
	restore()
}

// Trunk makes ports VLANs of the one interface trunk, which leads to a switch,
// the node NODE-switch. It needs a kernel with 802.1Q.
func Trunk(l *lab.Lab, n *lab.Node, ports ...string) {
	var mtus []int
	for _, port := range ports {
		mtus = append(mtus, mtu(n, port))
	}
	l.Add(lab.Topology{Links: []lab.Link{lab.Cable(n.Name+" trunk", n.Name+"-switch trunk").WithMTU(slices.Max(mtus))}})
	far := l.Node(n.Name + "-switch")
	for i, port := range ports {
		restore := strip(n, port)
		moveToBridge(n, port, far)
		vlan := fmt.Sprintf("link add name %s link trunk up type vlan id %d", port, 10+i)
		far.IP(vlan, "link set dev "+port+" master "+port+"-lan")
		n.IP(vlan)
		restore()
	}
}

func addBridge(name string) string {
	return "link add name " + name + " up type bridge mcast_snooping 0"
}

// moveToBridge moves a stripped port to a new bridge, PORT-lan, in another node.
func moveToBridge(n *lab.Node, port string, to *lab.Node) {
	n.IP("link set dev " + port + "-wire netns " + to.Namespace)
	to.IP(addBridge(port+"-lan"), "link set dev "+port+"-wire up master "+port+"-lan")
}

func mtu(n *lab.Node, port string) int {
	var link *net.Interface
	n.Must(func() (err error) {
		link, err = net.InterfaceByName(port)
		return err
	})
	return link.MTU
}

// strip renames a port to PORT-wire, and returns a function that gives its
// settings to whichever link has the old name by then.
func strip(n *lab.Node, port string) (restore func()) {
	lines := []string{fmt.Sprintf("link set dev %s mtu %d up", port, mtu(n, port))}
	for line := range strings.Lines(n.Run("ip", "-oneline", "address", "show", "dev", port, "scope", "global")) {
		lines = append(lines, "address add "+strings.Fields(line)[3]+" dev "+port)
	}
	for _, family := range []string{"-4", "-6"} {
		for line := range strings.Lines(n.Run("ip", family, "route", "show", "dev", port, "proto", "boot")) {
			lines = append(lines, "route add "+strings.Join(strings.Fields(line)[:3], " ")+" dev "+port) // PREFIX via GATEWAY
		}
	}
	n.IP("address flush dev "+port, "link set dev "+port+" down", "link set dev "+port+" name "+port+"-wire")
	return func() { n.IP(lines...) }
}
