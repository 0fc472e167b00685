package box

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/stacked"
)

// hooks names the hook of each port of a box.
type hooks map[string]string

// assertLikePlain runs the host tests, and checks that the fast path carried
// what it could.
func assertLikePlain(t *testing.T, c *lab.Chain, plain map[string]string, want [2]hooks) {
	t.Helper()
	for tool, got := range observe(t, c) {
		want := plain[tool]
		if got != want {
			t.Errorf("%s shows\n%s\nbut on the plain chain\n%s", tool, got, want)
		}
	}
	for i, box := range c.Boxes {
		s := box.Status()
		got, fast, slow := hooks{}, uint64(0), uint64(0)
		for _, p := range s.Ports {
			got[p.Name], fast, slow = p.Hook, fast+p.Packets.XDP+p.Packets.TC, slow+p.Packets.TUN
		}
		if !maps.Equal(got, want[i]) || len(s.Warnings) > 0 || s.Datapath != "tun" && fast < 10*slow {
			t.Errorf("%s has the ports %+v and the warnings %q", box.Node.Name, s.Ports, s.Warnings)
		}
	}
}

func portOf(d *lab.Daemon, name string) control.Port {
	for _, p := range d.Status().Ports {
		if p.Name == name {
			return p
		}
	}
	return control.Port{}
}

// addVRRPLink makes the macvlan that FRR and keepalived receive on, and has the
// host use it. As in their guides, the port does not answer ARP in its stead.
func addVRRPLink(box *lab.Node) {
	box.Sysctl("net.ipv4.conf.all.arp_ignore", "1")
	box.IP("link add vrrp link edge address 00:00:5e:00:01:05 type macvlan mode bridge", "address add "+virtualGateway+"/24 dev vrrp", "link set vrrp up")
}

const virtualGateway = "198.51.100.250"

func TestHostsNoticeNothingOnOtherKindsOfPort(t *testing.T) {
	needPeerFeatures(t)
	t.Parallel()
	plain := observe(t, startChain(t, lab.ChainOptions{}))

	t.Run("bridges and a VRRP address", func(t *testing.T) {
		t.Parallel()
		// Hosts send aggregates with unfinished checksums, as they do to a bridge
		// of virtual machines.
		c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "auto"}, Offloads: true})
		c.Node("r1").Ethtool("box1", "gro", "on")
		stacked.Bridge(c.Node("box1"), "edge")
		stacked.Bridge(c.Node("box2"), "core")
		addVRRPLink(c.Node("box1"))
		c.Host.IP("route replace default via " + virtualGateway)
		c.Start()
		waitPing(c.Lab, c.Host, server)
		assertLikePlain(t, c, plain, [2]hooks{{"edge": "tc", "vrrp": "tc", "core": "xdp"}, {"edge": "tc", "core": "tc"}})
		p := portOf(c.Boxes[0], "vrrp")
		if p.Packets.TC < 1000 || c.Boxes[0].Status().Counters["pass_other_host"] > 10 {
			t.Errorf("the VRRP link did not take the host's packets: %+v", c.Boxes[0].Status())
		}
		freeze(t, c.Boxes...)
		c.Host.Transfer(c.Server, server, 4e6)
		c.Server.Transfer(c.Host, host, 4e6)
	})

	t.Run("the same in IPv6, with the local table late", func(t *testing.T) {
		t.Parallel()
		c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"tc", "tun"}, Offloads: true, IPv6: true})
		box, gateway := c.Node("box1"), lab.IPv6.Text(virtualGateway)
		stacked.Bridge(box, "edge")
		box.Run("sh", "-c", "ip -6 rule add priority 32765 table local && ip -6 rule del priority 0")
		c.Start()
		addVRRPLink(box)
		box.IP("address add " + gateway + "/128 dev vrrp")
		c.Host.IP("route replace ::/0 via " + gateway)
		c.Wait("the VRRP link to get its hook", func() error { return lab.Equal(portOf(c.Boxes[0], "vrrp").Hook, "tc") })
		waitPing(c.Lab, c.Host, serverOf(c).String())
		c.Host.Transfer(c.Server, serverOf(c).String(), 2e6)
		s := c.Boxes[0].Status()
		if portOf(c.Boxes[0], "vrrp").Packets.TC < 1000 || len(s.Warnings) > 0 {
			t.Errorf("%+v", s)
		}
	})

	t.Run("an unnumbered core", func(t *testing.T) {
		t.Parallel()
		c := newUnnumberedChain(t)
		// Each datapath serves the box with two ways into the core in turn.
		for _, kinds := range [][2]string{{"xdp", "tun"}, {"tun", "xdp"}} {
			c.Boxes = nil
			for i, kind := range kinds {
				config := strings.NewReplacer("[core]", "[core, core2]", "datapath: auto", "datapath: "+kind).Replace(c.BoxConfig(i))
				c.Boxes = append(c.Boxes, c.Node(fmt.Sprint("box", i+1)).StartAsnfwd(config))
				c.Boxes[i].WaitReady()
			}
			waitPing(c.Lab, c.Host, server)
			all := func(hook string) hooks { return hooks{"edge": hook, "core": hook, "core2": hook} }
			assertLikePlain(t, c, plain, [2]hooks{all(kinds[0]), all(kinds[1])})
			assertFlowsSpread(t, c)
			for _, box := range c.Boxes {
				box.Stop()
			}
		}
	})
}

// newUnnumberedChain is the chain with two links from each box to its router,
// no IPv4 address on any core link, and FRR on all four machines (RFC 8950).
// Their loopbacks have the addresses that the chain's hops answer from.
func newUnnumberedChain(t *testing.T) *lab.Chain {
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "auto"}})
	c.Add(lab.Topology{Links: []lab.Link{lab.Cable("box1 core2", "r1 second").WithMTU(1600), lab.Cable("box2 core2", "r2 second").WithMTU(1600)}})
	for i, n := range []struct{ name, address, ports, locator string }{
		{"box1", "10.0.1.2", "core core2", lab.HostLocator}, {"r1", "10.0.1.1", "box1 second r2", ""},
		{"r2", "10.0.2.1", "box2 second r1", ""}, {"box2", "10.0.2.2", "core core2", lab.ServerLocator},
	} {
		node := c.Node(n.name)
		node.Sysctl("net.ipv6.conf.all.disable_ipv6", "0")
		node.Sysctl("net.ipv6.conf.all.forwarding", "1")
		node.IP("address add " + n.address + "/32 dev lo")
		config := fmt.Sprintf("router bgp %d\n bgp router-id %s\n no bgp ebgp-requires-policy\n no bgp network import-check\n", 65001+i, n.address)
		for port := range strings.FieldsSeq(n.ports) {
			node.Sysctl("net.ipv6.conf."+port+".accept_dad", "0")
			node.IP("address flush dev "+port, "link set dev "+port+" addrgenmode none", fmt.Sprintf("address add fe80::%d/64 dev %s nodad", i+1, port))
			config += fmt.Sprintf(" neighbor %s interface remote-as external\n neighbor %[1]s timers connect 1\n", port)
		}
		config += " address-family ipv4 unicast\n  network " + n.address + "/32\n"
		if n.locator != "" {
			config += "  network " + n.locator + "/32\n"
		}
		for port := range strings.FieldsSeq(n.ports) {
			config += "interface " + port + "\n ipv6 nd ra-interval 1\n"
		}
		node.StartFRR(config)
	}
	// As observe has them, a router's own answers go by its box.
	for router, gateway := range map[string]string{"r1": "fe80::1 dev box1", "r2": "fe80::4 dev box2"} {
		c.Node(router).IP("rule add iif lo table 100", "route add 0.0.0.0/0 via inet6 "+gateway+" table 100")
	}
	for box, locator := range map[string]string{"box1": lab.ServerLocator, "box2": lab.HostLocator} {
		c.Wait(box+" to have a group of two next hops", func() error {
			route := c.Node(box).Run("ip", "route", "show", locator)
			return lab.Equal(strings.Count(route, "via inet6 fe80::") == 2 && strings.Contains(route, "nhid"), true)
		})
	}
	return c
}

// assertFlowsSpread checks that box1 uses both of its links to r1.
func assertFlowsSpread(t *testing.T, c *lab.Chain) {
	t.Helper()
	from, first, second := hostWire(c), c.Node("r1").Capture("box1"), c.Node("r1").Capture("second")
	const flows = 64
	for id := range uint16(flows) {
		from.send(datagram(fmt.Sprint("198.51.100.", 10+id), server, id, 10))
	}
	translated := func(f lab.Frame) bool { return f.Destination().String() == lab.ServerLocator && f.IP()[15] >= 10 }
	c.Wait("every flow", func() error { return lab.Equal(count(first, translated)+count(second, translated), flows) })
	n := count(first, translated)
	if n == 0 || n == flows {
		t.Errorf("%d of %d flows took the first core port", n, flows)
	}
}
