package box

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/asnfwd/asnfwd/test/lab"
)

// In the chain, box1 stands for a server that has only its core port. Its twin is the
// same machine in a chain whose kernels all have the plain routes.

// hostConfig returns the configuration of such a server.
func hostConfig(c *lab.Chain) string {
	return strings.Replace(c.BoxConfig(0), "edge: [edge]", "local: true", 1)
}

func startHost(c *lab.Chain) (*lab.Node, *lab.Daemon) {
	machine := c.Node("box1")
	box := machine.StartAsnfwd(hostConfig(c))
	c.Node("box2").StartAsnfwd(c.BoxConfig(1)).WaitReady()
	box.WaitReady()
	return machine, box
}

var varying = regexp.MustCompile(`(time=)?[\d.]+ ms`)

// experience returns what a machine's own programs see of the way to an address.
func experience(l *lab.Lab, machine *lab.Node, to string) map[string]string {
	waitPing(l, machine, to)
	return map[string]string{
		"ping":       varying.ReplaceAllString(machine.Ping(to), ""),
		"traceroute": varying.ReplaceAllString(machine.Run("traceroute", "-n", "-q1", "-N1", "-m8", "-w20,0,0", to), ""),
	}
}

// sourceOf returns the address that the machine's sockets send from toward another.
func sourceOf(machine *lab.Node, to string) string {
	_, after, _ := strings.Cut(machine.Run("ip", "route", "get", to), " src ")
	return strings.Fields(after)[0]
}

func TestAHostTranslatesItsOwnPackets(t *testing.T) {
	t.Parallel()
	for _, datapath := range []string{"xdp", "tc", "tun"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			options := lab.ChainOptions{IPv6: true, Offloads: datapath != "xdp"}
			twin := lab.NewChain(t, options)
			options.Datapath = [2]string{datapath, "tun"}
			c := lab.NewChain(t, options)
			answerEveryProbe(twin)
			answerEveryProbe(c)
			machine, box := startHost(c)
			if warnings := box.Status().Warnings; len(warnings) > 0 {
				t.Errorf("the warnings are %q", warnings)
			}
			for _, f := range c.Families() {
				to := f.Text(server)
				want, got := experience(twin.Lab, twin.Node("box1"), to), experience(c.Lab, machine, to)
				want["source"], got["source"] = sourceOf(twin.Node("box1"), to), sourceOf(machine, to)
				if diff := cmp.Diff(want, got); diff != "" {
					t.Errorf("%v, from the twin to the box:\n%s", f, diff)
				}
				// Replies to this address cross the core translated too.
				c.Server.Transfer(machine, f.Text("198.51.100.254"), 1e6)
			}

			// With a BPF program, a connection needs nothing of the daemon.
			thaw := func() {}
			if datapath != "tun" {
				thaw = freeze(t, box)
			}
			for _, f := range c.Families() {
				machine.Transfer(c.Server, f.Text(server), 4e6)
			}
			thaw()

			// A router in the core reports a narrow link, quoting a translated packet.
			c.Node("r1").IP("link set r2 mtu 1400")
			for f, mtu := range map[lab.Family]string{lab.IPv4: "mtu 1380", lab.IPv6: "mtu 1360"} {
				machine.Transfer(c.Server, f.Text(server), 1e6)
				route := machine.Run("ip", "route", "get", f.Text(server))
				if !strings.Contains(route, mtu) {
					t.Errorf("want %s, got the route %s", mtu, route)
				}
			}
		})
	}
}

func TestWithoutItsDaemonAHostHasTheKernelsRoutes(t *testing.T) {
	onEveryHook(t, func(t *testing.T, c *lab.Chain, _ string) {
		// The default route leads to r1, and ends there.
		ipInEachFamily(c, "box1", "route add default via 10.0.1.1")
		ipInEachFamily(c, "r1", "address add "+server+" dev lo")
		before := kernelState(t, c.Node("box1"))
		machine, box := startHost(c)
		waitAt := func(node string) { machine.WaitReach(node, server, lab.IPv6.Text(server)) }
		waitAt("server")
		box.Kill()
		waitAt("r1")
		box.Start()
		waitAt("server")

		box.Reload(c.BoxConfig(0))
		waitAt("r1")
		box.Reload(hostConfig(c))
		waitAt("server")

		machine.IP("rule del priority 32765 table 178999999")
		waitAt("server")
		machine.IP("link del asnfwd-local")
		waitAt("server")

		machine.Sysctl("net.ipv4.conf.core.rp_filter", "1")
		waitWarning(c.Lab, box, "the strict rp_filter of core would drop their replies", true)
		machine.WaitReach("r1", server)
		machine.Sysctl("net.ipv4.conf.core.rp_filter", "0")
		waitAt("server")

		box.Stop()
		waitAt("r1")
		assertState(t, machine, before)
		box.Start()
		waitAt("server")
		box.Kill()
		cleanUp(t, box)
		assertState(t, machine, before)
	})
}

// border is a machine with two upstreams. Its kernel has a default by the first.
//
//	up1 -- border -- up2, on a narrower link
type border struct {
	*lab.Lab
	machine *lab.Node
}

const ownAddress = "198.51.100.1"

// destinations has, for each address, the upstream with the best route.
var destinations = map[string]string{"20.1.0.1": "up1", "20.1.7.1": "up2", "20.2.0.1": "up2", "20.2.7.1": "up1", "30.0.0.1": "up1"}

func newBorder(t *testing.T, offloads bool) border {
	links := []lab.Link{
		lab.Cable("border eth1 100.64.1.2/24", "up1 eth0 100.64.1.1/24"), lab.Cable("border eth2 100.64.2.2/24", "up2 eth0 100.64.2.1/24").WithMTU(1400),
	}
	links[0].Offloads, links[1].Offloads = offloads, offloads
	l := lab.New(t, lab.Topology{
		IPv6: true, Links: links, Internet: []string{"up1", "up2"}, Inside: []string{"100.64.0.0/16", "198.51.100.0/24"},
		Routes: map[string][]string{
			"border": {"default via 100.64.1.1"},
			"up1":    {"198.51.100.0/24 via 100.64.1.2"}, "up2": {"198.51.100.0/24 via 100.64.2.2"},
		},
	})
	b := border{l, l.Node("border")}
	b.machine.IP("address add "+ownAddress+" dev lo", lab.IPv6.Text("address add "+ownAddress+" dev lo"))
	for i, routes := range [][]string{{"20.1.0.0/16 1", "20.2.0.0/16 9 2", "20.2.7.0/24 3"}, {"20.1.0.0/16 9 1", "20.2.0.0/16 2", "20.1.7.0/24 4"}} {
		subnet := fmt.Sprintf("100.64.%d.", i+1)
		l.Node(fmt.Sprint("up", i+1)).StartUpstream(lab.Peer{Address: netip.MustParseAddr(subnet + "1"), ASN: 64500}, 65000, bothFamilies(subnet+"2"), bothFamilies(routes...)...)
	}
	return b
}

func bothFamilies(texts ...string) []string { return append(lab.IPv6.Texts(texts...), texts...) }

func (b border) start(datapath string) *lab.Daemon {
	config := "asn: 65000\nrouter_id: " + ownAddress + "\nlocator_prefix6: " + lab.Range6 + "\nroute_server: {}\n" +
		"box: {edge: [\"eth*\"], local: true, datapath: " + datapath + "}\nbgp:\n  neighbors:\n"
	for _, address := range bothFamilies("100.64.1.1", "100.64.2.1") {
		config += "    - {address: \"" + address + "\", asn: 64500, role: feed}\n"
	}
	return b.machine.StartAsnfwd(config + "    - {address: 20.2.0.9, asn: 65000, role: core, passive: true}\n")
}

func (b border) waitForTable() {
	for to, upstream := range destinations {
		b.machine.WaitReach(upstream, bothFamilies(to)...)
	}
}

// experience adds, to what the function of that name sees, which packets fit.
func (b border) experience() map[string]map[string]string {
	b.waitForTable()
	seen := map[string]map[string]string{}
	for address, upstream := range destinations {
		for _, f := range b.Families() {
			to := f.Text(address)
			seen[to] = experience(b.Lab, b.machine, to)
			b.machine.Transfer(b.Node(upstream), to, 3e5)
			waitPing(b.Lab, b.machine, to, "-Mdo", "-s1352")
			// The first packet that is too big may be answered by an ICMP error, and the next is refused.
			_, _ = b.machine.Try("ping", "-n", "-c1", "-W20", "-Mdo", "-s1420", to)
			_, err := b.machine.Try("ping", "-n", "-c1", "-W20", "-Mdo", "-s1420", to)
			seen[to]["big packets fit"] = fmt.Sprint(err == nil)
			waitPing(b.Lab, b.machine, to, "-Mdont", "-s3000")
		}
	}
	return seen
}

func TestABordersOwnPacketsFollowTheTable(t *testing.T) {
	t.Parallel()
	for _, datapath := range []string{"xdp", "tc", "tun"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			// The twin's BIRD puts the whole table in the kernel.
			twin, b := newBorder(t, datapath != "xdp"), newBorder(t, datapath != "xdp")
			twin.machine.StartUpstream(lab.Peer{Address: netip.MustParseAddr(ownAddress), ASN: 65000}, 64500, bothFamilies("100.64.1.1", "100.64.2.1"))
			b.start(datapath)
			if diff := cmp.Diff(twin.experience(), b.experience()); diff != "" {
				t.Errorf("from the twin to the box:\n%s", diff)
			}
			for _, f := range b.Families() {
				// It is the one address that both upstreams accept.
				if got := sourceOf(b.machine, f.Text("20.2.0.1")); got != f.Text(ownAddress) {
					t.Errorf("the source is %s", got)
				}
				for _, session := range []string{"tcp dport 179", "tcp sport 179", "udp dport 3784", "udp dport 4784"} {
					route := b.machine.Run("ip", strings.Fields(f.Text("route get 20.2.0.1 ipproto "+session))...)
					if !strings.Contains(route, "dev eth1") {
						t.Errorf("%s does not go by the kernel's default: %s", session, route)
					}
				}
			}
			b.machine.WaitReach("up1", "20.2.0.9") // a BGP neighbor

			// A border that originates a default may well have a discard route for it.
			b.machine.IP("route replace blackhole default", "route replace blackhole ::/0")
			b.Wait("the discard to apply", func() error { return lab.Equal(len(b.machine.Probe(lab.Addrs(bothFamilies("30.0.0.1")...)...)), 0) })
			b.machine.WaitReach("up2", bothFamilies("20.2.0.1", "100.64.2.1")...)
		})
	}
}

// A container node has such rules, and they put its ports on TUN.
func TestAHostWithAFirewallTranslatesItsOwnPackets(t *testing.T) {
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "tun"}, IPv6: true, Offloads: true})
	c.Node("box1").NFT(`table inet node {
		chain forward { type filter hook forward priority 0; policy drop; }
		chain input { type filter hook input priority 0; policy drop; ct state established,related accept; icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept; }
	}`)
	machine, _ := startHost(c)
	c.Node("r1").IP("link set r2 mtu 1400")
	for _, f := range c.Families() {
		waitPing(c.Lab, machine, f.Text(server))
		waitPing(c.Lab, machine, f.Text(server), "-I", f.Text("198.51.100.254"))
		machine.Transfer(c.Server, f.Text(server), 1e6)
	}
}
