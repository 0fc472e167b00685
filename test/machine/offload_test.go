package machine

import (
	"fmt"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// The host leaves the checksum of the inner TCP to its veth, which never writes it.
func TestTCPInsideATunnelOnAnyPortArrivesIntact(t *testing.T) {
	t.Parallel()
	for _, datapath := range []string{"xdp", "tc"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, datapath)
			n.Host.Ethtool("eth0", "tx", "on")
			n.Start()
			for i, c := range []struct {
				outer, inner lab.Family
				options      string
			}{
				{lab.IPv4, lab.IPv4, "dstport 8473 noudpcsum"},
				{lab.IPv4, lab.IPv6, "dstport 53000 udpcsum"},
				{lab.IPv6, lab.IPv4, "dstport 8474"},
				{lab.IPv6, lab.IPv6, "dstport 4789 udp6zerocsumtx udp6zerocsumrx"},
			} {
				n.waitReachable(c.outer)
				host, server := ends(c.outer)
				inner := c.inner.Texts(fmt.Sprintf("192.168.%d.1/24", i), fmt.Sprintf("192.168.%d.2/24", i), fmt.Sprintf("192.168.%d.2", i))
				const tunnel = "link add vx%d up mtu 1400 type vxlan id %[1]d local %v remote %v %s"
				n.Host.IP(fmt.Sprintf(tunnel, i, host, server, c.options), fmt.Sprintf("address add %s dev vx%d", inner[0], i))
				n.Server.IP(fmt.Sprintf(tunnel, i, server, host, c.options), fmt.Sprintf("address add %s dev vx%d", inner[1], i))
				n.Host.Transfer(n.Server, inner[2], 1e5)
			}
		})
	}
}

// An aggregate that took the TUN path would be overtaken by the rest of its flow.
func TestBIGTCPStaysOnTheTCHook(t *testing.T) {
	t.Parallel()
	need.Linux(t, 6, 3)
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"tc", "tc"}, IPv6: true, Offloads: true})
	n := &network{c, t, c.Node("box1")}
	n.Host.Must(func() error {
		const size = 180_000
		port, err := netlink.LinkByName("eth0")
		if err == nil {
			err = netlink.LinkSetGSOMaxSize(port, size)
		}
		if err == nil {
			err = netlink.LinkSetGSOIPv4MaxSize(port, size)
		}
		return err
	})
	n.Start()
	for _, f := range lab.Families {
		n.waitReachable(f)
		_, server := ends(f)
		wire, before := n.Host.Capture("eth0"), n.Boxes[0].Status().Ports[0].Packets.TUN
		// TCP makes its aggregates larger as it speeds up.
		n.Wait("the host to send an aggregate of over 64 KiB", func() error {
			n.Host.Transfer(n.Server, server.String(), 8e6)
			return lab.Equal(slices.ContainsFunc(wire.Frames(), func(f lab.Frame) bool { return len(f.Data) > 70_000 }), true)
		})
		slow := n.Boxes[0].Status().Ports[0].Packets.TUN - before
		if slow > 0 {
			t.Errorf("in %v, %d packets took TUN", f, slow)
		}
	}
}
