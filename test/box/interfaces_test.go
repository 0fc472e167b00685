package box

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/gopacket/layers"

	"github.com/asnfwd/asnfwd/test/lab"
)

// Hosts send 64 KiB aggregates with unfinished checksums.
func TestOffloadsMayStayAtTheirDefaults(t *testing.T) {
	t.Parallel()
	everyVariant(t, func(t *testing.T, v variant) {
		host, server := v.ends()
		o := v.options()
		o.Offloads = true
		c := lab.NewChain(t, o)
		if v.datapath == "xdp" {
			for node, port := range map[string]string{"host": "eth0", "r1": "box1", "r2": "box2", "r3": "box2"} {
				c.Node(node).Ethtool(port, "gro", "on")
			}
		}
		c.Start()
		waitPing(c.Lab, c.Host, server)
		if v.datapath == "xdp" {
			freeze(t, c.Boxes...)
		}
		c.Host.Transfer(c.Server, server, 4e6)
		c.Server.Transfer(c.Host, host, 1e6)
		c.Host.WaitReach("server", server)
		for _, n := range []*lab.Node{c.Host, c.Server} {
			out := n.Run("nstat", "-as", "*CsumErrors")
			if strings.Contains(out, "Csum") {
				t.Errorf("%s: %s", n.Name, out)
			}
		}
	})
}

func TestJumboFrames(t *testing.T) {
	t.Parallel()
	everyVariant(t, func(t *testing.T, v variant) {
		_, server := v.ends()
		o := v.options()
		o.EdgeMTU, o.CoreMTU = 9000, 9100
		c := startChain(t, o)
		c.Host.Run("ping", "-n", "-c1", "-W20", fmt.Sprint("-s", 8992-v.headerSize()), "-Mdo", server)
		c.Host.Transfer(c.Server, server, 2e6)
	})
}

func TestStrictReversePathFiltering(t *testing.T) {
	t.Parallel()
	eachVariant(t, func(t *testing.T, v variant) {
		c := lab.NewChain(t, v.options())
		for _, name := range []string{"box1", "box2"} {
			c.Node(name).Sysctl("net.ipv4.conf.all.rp_filter", "1")
			c.Node(name).Sysctl("net.ipv4.conf.default.rp_filter", "1")
		}
		c.Start()
		waitPing(c.Lab, c.Host, server)
		c.Host.Transfer(c.Server, server, 1e5)
		out := c.Host.Run("traceroute", "-n", "-q1", "-N1", "-w20,0,0", server)
		if strings.Contains(out, "*") {
			t.Error(out)
		}
		hostWire(c).send(datagram("10.0.1.1", server, 1, 10))
		waitCounter(c.Lab, c.Boxes[0], "drop_reverse_path", 1)
	})
}

func TestStrictReversePathFilteringTurnedOnLater(t *testing.T) {
	t.Parallel()
	c := startChain(t, lab.ChainOptions{Datapath: [2]string{"tun", "tun"}})
	for _, name := range []string{"box1", "box2"} {
		c.Node(name).Sysctl("net.ipv4.conf.all.rp_filter", "1")
	}
	waitPing(c.Lab, c.Host, server)
}

func TestSeveralPortsAndEqualCostRoutes(t *testing.T) {
	t.Parallel()
	everyVariant(t, func(t *testing.T, v variant) {
		host, server := v.ends()
		c := lab.NewChain(t, v.options())
		c.Add(lab.Topology{
			Links: []lab.Link{
				lab.Cable("other eth0 10.0.9.1/24", "box1 edge2 10.0.9.254/24"),
				lab.Cable("box1 core2 10.0.3.2/24", "r1 second 10.0.3.1/24").WithMTU(1600),
			},
			Routes: map[string][]string{"other": {"default via 10.0.9.254"}, "r2": {"10.0.9.0/24 via 10.0.12.1"}},
		})
		box, r1 := c.Node("box1"), c.Node("r1")
		box.IP(v.in("route replace 11.0.0.0/8 nexthop via 10.0.1.1 nexthop via 10.0.3.1"))
		r1.IP(v.in("route replace " + lab.HostLocator + " via 10.0.3.2"))
		ports := strings.NewReplacer("[edge]", "[edge, edge2]", "[core]", "[core, core2]")
		box.StartAsnfwd(ports.Replace(c.BoxConfig(0))).WaitReady()
		c.Node("box2").StartAsnfwd(c.BoxConfig(1)).WaitReady()
		waitPing(c.Lab, c.Host, server)
		waitPing(c.Lab, c.Node("other"), server)
		waitPing(c.Lab, c.Node("other"), host)

		from, first, second := hostWire(c), r1.Capture("box1"), r1.Capture("second")
		const flows = 64
		for id := range uint16(flows) {
			from.send(datagram(v.in(fmt.Sprint("198.51.100.", 10+id)), server, id, 10))
		}
		translated := func(f lab.Frame) bool { return f.Destination().String() == v.in(lab.ServerLocator) }
		c.Wait("every flow", func() error { return lab.Equal(count(first, translated)+count(second, translated), flows) })
		n := count(first, translated)
		if n == 0 || n == flows {
			t.Errorf("%d of %d flows took the first core port", n, flows)
		}
	})
}

func TestEachFlowStaysInOrder(t *testing.T) {
	t.Parallel()
	c := startChain(t, variant{"tun", "ipip", 20}.options())
	from, after := hostWire(c), c.Node("r1").Capture("box1")
	const flows, packets = 8, 1600
	for id := range uint16(packets) {
		from.send(datagram(fmt.Sprint("198.51.100.", 10+id%flows), server, id, 10))
	}
	translated := func(f lab.Frame) bool { return f.Destination().String() == lab.ServerLocator }
	c.Wait("every packet", func() error { return lab.Equal(count(after, translated), packets) })
	last := map[uint16]uint16{}
	for _, f := range after.Frames() {
		if !translated(f) {
			continue
		}
		id := idOf(f.IP())
		if id < last[id%flows] {
			t.Fatalf("packet %d came after %d", id, last[id%flows])
		}
		last[id%flows] = id
	}
}

func TestNeighborsThatAreUnknownOrChange(t *testing.T) {
	t.Parallel()
	everyVariant(t, func(t *testing.T, v variant) {
		_, server := v.ends()
		c := lab.StartChain(t, v.options())
		box, r1 := c.Node("box1"), c.Node("r1")
		// The very first packet waits for ARP at each hop.
		c.Host.Run("ping", "-n", "-c1", "-W20", server)

		box.Sysctl("net."+v.family().String()+".neigh.core.delay_first_probe_time", "0")
		box.Sysctl("net."+v.family().String()+".neigh.core.retrans_time_ms", "50")
		// The router's own ARP requests would give the change away.
		r1.IP("link set box1 address 02:00:00:00:00:99", v.in("neighbor replace 10.0.1.2 dev box1 nud permanent lladdr ")+mac(box, "core").String())
		box.IP(v.in("neighbor replace 10.0.1.1 dev core nud stale lladdr 02:00:00:00:00:98"))
		waitPing(c.Lab, c.Host, server)
	})
}

// A packet that turns round in the box must not teach its sender a way past it.
func TestNoRedirectIsSent(t *testing.T) {
	t.Parallel()
	eachVariant(t, func(t *testing.T, v variant) {
		c := startChain(t, v.options())
		c.Node("box1").IP("route add 10.0.77.0/24 via " + host)
		from := hostWire(c)
		from.send(datagram(host, "10.0.77.1", 1, 10), datagram(host, "10.0.77.1", 2, 10, withOption(148, 0, 0)))
		for _, id := range []uint16{1, 2} {
			p := waitPacket(from.Capture, id)
			if p[8] != 63 {
				t.Errorf("it came back with a TTL of %d", p[8])
			}
		}
		if count(from.Capture, func(f lab.Frame) bool {
			return f.IP() != nil && f.IP()[9] == 1 && f.IP()[20] == layers.ICMPv4TypeRedirect
		}) > 0 {
			t.Error("the box sent a redirect")
		}
	})
}

func TestAutoChoosesAndSaysWhy(t *testing.T) {
	needPeerFeatures(t)
	t.Parallel()
	filter := func(script string) func(*lab.Chain) { return func(c *lab.Chain) { c.Node("box1").NFT(script) } }
	for name, c := range map[string]struct {
		change       func(*lab.Chain)
		kind, reason string
	}{
		"cables":             {func(*lab.Chain) {}, "xdp", "native XDP"},
		"a peer without GRO": {func(c *lab.Chain) { c.Node("r1").Ethtool("box1", "gro", "off") }, "tc", "the peer of core"},
		"strict rp_filter":   {func(c *lab.Chain) { c.Node("box1").Sysctl("net.ipv4.conf.edge.rp_filter", "1") }, "xdp", "native XDP"},
		"a transit filter":   {filter("table inet t { chain c { type filter hook forward priority 0; tcp dport 23 drop; }; }"), "tun", `chain "c" of table "t"`},
		"a filter on a port": {filter("table netdev t { chain c { type filter hook ingress device edge priority 0; tcp dport 23 drop; }; }"), "tun", "nftables"},
		"other chains": {filter(`table ip t {
			chain in { type filter hook input priority 0; tcp dport 23 drop; }
			chain empty { type filter hook forward priority 0; }
		}
		table ip6 t { chain c { type filter hook forward priority 0; policy drop; }; }`), "xdp", "native XDP"},
		"a subinterface": {func(c *lab.Chain) {
			c.Node("box1").IP("address flush dev edge", "link set edge down", "link set edge name trunk up",
				"link add edge link trunk up type macvlan", "address add 198.51.100.254/24 dev edge")
		}, "tc", "the driver of edge (macvlan)"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			chain := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "xdp"}})
			c.change(chain)
			chain.Start()
			s := chain.Boxes[0].Status()
			if s.Datapath != c.kind || !strings.Contains(s.DatapathReason, c.reason) {
				t.Errorf("%s, because %s", s.Datapath, s.DatapathReason)
			}
			waitPing(chain.Lab, chain.Host, server)
			chain.Host.Transfer(chain.Server, server, 1e5)
		})
	}
}

func TestXDPFollowsWhatChangesAroundIt(t *testing.T) {
	needPeerFeatures(t)
	t.Parallel()
	c := startChain(t, variant{"xdp", "ipip", 20}.options())
	c.Node("box1").NFT("table ip t { chain c { type filter hook forward priority 0; policy drop; }; }")
	waitWarning(c.Lab, c.Boxes[0], "takes packets past the nftables chain", true)
	c.Node("box1").NFT("flush ruleset")
	waitWarning(c.Lab, c.Boxes[0], "nftables", false)

	c.Node("r1").Ethtool("box1", "gro", "off")
	waitWarning(c.Lab, c.Boxes[0], "the peer of core would drop XDP frames", true)
	at := c.Host.Probe(serverAddress)
	if at[serverAddress] != "server" {
		t.Errorf("the probe came out at %q", at)
	}
}
