package box

import (
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// A router with VRFs looks its local table up after the other rules, unlike a bare
// namespace.
func TestABoxOnARouter(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, v variant) {
		newRouter := func(t *testing.T) *lab.Chain {
			c := lab.NewChain(t, v.options())
			c.Node("box1").IP("rule add priority 32765 table local", "rule del priority 0")
			return c
		}
		scenario := lab.Scenarios(t, newRouter)
		scenario("the local table comes late", leavesNoTrace(testLateLocalTable))
		scenario("the gateway is a macvlan", leavesNoTrace(testMacvlanGateway))
		scenario("proxy ARP", testProxyARP)
	})
}

// leavesNoTrace starts the boxes for a scenario, and checks box1's kernel after they stop.
func leavesNoTrace(scenario func(*testing.T, *lab.Chain)) func(*testing.T, *lab.Chain) {
	return func(t *testing.T, c *lab.Chain) {
		before := kernelState(t, c.Node("box1"))
		c.Start()
		scenario(t, c)
		c.Boxes[0].Stop()
		assertState(t, c.Node("box1"), before)
	}
}

func testLateLocalTable(t *testing.T, c *lab.Chain) {
	box := c.Node("box1")
	for _, to := range []string{"198.51.100.254", "10.0.1.2", server} {
		waitPing(c.Lab, c.Host, to)
	}
	// ICMP errors that the machine sends to itself must arrive too.
	box.IP("neighbor flush all")
	box.Sysctl("net.ipv4.neigh.edge.retrans_time_ms", "20")
	out := seen(box, "ping", "-n", "-c1", "-W20", "198.51.100.77")
	if !strings.Contains(out, "Host Unreachable") {
		t.Error(out)
	}
	hostWire(c).send(datagram("10.0.1.2", server, 1, 10), datagram("127.0.0.1", server, 1, 10))
	waitCounter(c.Lab, c.Boxes[0], "drop_martian", 2)
}

func testMacvlanGateway(t *testing.T, c *lab.Chain) {
	box := c.Node("box1")
	box.IP("link add vrrp link edge address 00:00:5e:00:01:05 up type macvlan mode bridge", "address add 198.51.100.250/24 dev vrrp",
		"route add default via 10.0.1.1")
	c.Host.IP("route replace default via 198.51.100.250", "neighbor replace 198.51.100.250 dev eth0 nud permanent lladdr 00:00:5e:00:01:05")
	waitPing(c.Lab, c.Host, server)
	c.Host.Transfer(c.Server, server, 1e5)

	gateway, core := tap(c.Host, "eth0", box, "vrrp"), c.Node("r1").Capture("box1")
	gateway.send(wrapped(host, lab.ServerLocator, datagram(host, server, 7, 10)))
	waitCounter(c.Lab, c.Boxes[0], "drop_plain_into_range", 1)
	if count(core, received(7)) > 0 {
		t.Error("a host reached a locator")
	}
	box.IP("link del vrrp", "route del default")
	c.Host.IP("route replace default via 198.51.100.254")
	c.Wait("frames for the former gateway to be counted", func() error {
		gateway.send(datagram(host, server, 8, 10))
		return lab.Equal(counters(c.Boxes[0])["pass_other_host"] > 0, true)
	})
}

// answersARP reports whether the box answers the host's request. A request that
// it surely answers follows, so that there is no silence to wait out.
func answersARP(c *lab.Chain, address string) bool {
	w := hostWire(c)
	reply := func(from string) func(lab.Frame) bool {
		return func(f lab.Frame) bool {
			return !f.Outgoing && f.Data[13] == 6 && f.Data[21] == 2 && netip.AddrFrom4([4]byte(f.Data[28:])).String() == from
		}
	}
	for _, target := range lab.Addrs(address, "198.51.100.254") {
		w.sendAs(0x0806, slices.Concat([]byte{0, 1, 8, 0, 6, 4, 0, 1}, w.addresses[6:], []byte{198, 51, 100, 1}, make([]byte, 6), target.AsSlice()))
	}
	w.Wait("the box's own answer", reply("198.51.100.254"))
	return count(w.Capture, reply(address)) > 0
}

func testProxyARP(t *testing.T, c *lab.Chain) {
	c.Start()
	box := c.Node("box1")
	wait := func(answers map[string]bool) {
		t.Helper()
		for address, want := range answers {
			c.Wait("the right answer to ARP for "+address, func() error { return lab.Equal(answersARP(c, address), want) })
		}
	}
	box.Sysctl("net.ipv4.conf.all.proxy_arp", "1")
	box.IP("address add 192.0.2.254/24 dev edge", "route add 10.9.0.0/24 dev edge", "route add 198.51.100.128/26 via 10.0.1.1")
	wait(map[string]bool{"198.51.100.7": false, "192.0.2.7": false, "10.9.0.7": false, "198.51.100.130": true, "10.0.1.1": true, server: true})
	waitPing(c.Lab, c.Host, server)

	// In a private VLAN the router does answer for its own LAN.
	box.Sysctl("net.ipv4.conf.all.proxy_arp", "0")
	box.Sysctl("net.ipv4.conf.edge.proxy_arp_pvlan", "1")
	wait(map[string]bool{"198.51.100.7": true, server: false})
}

// The systemd unit runs the daemon as a user of its own.
func TestALegacyFirewallIsNeverBypassedUnseen(t *testing.T) {
	needPeerFeatures(t)
	iptables := need.Program(t, "iptables-legacy")
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "auto"}})
	box := c.Node("box1")
	box.Run(iptables, "-w", "-A", "FORWARD", "-p", "tcp", "--dport", "23", "-j", "DROP")
	d := box.Asnfwd(c.BoxConfig(0))
	binary, err := os.ReadFile(lab.Binary(t))
	if err != nil {
		t.Fatal(err)
	}
	program := box.WriteFile("asnfwd", string(binary))
	box.Run("sh", "-c", `chmod a+x "$0" "$1/.." && chown -R 65534 "$1"`, program, box.Dir)
	for groups, reason := range map[string]string{"--clear-groups": "SupplementaryGroups=root", "--groups=0": `the table "filter" of legacy iptables`} {
		d.Process = box.Start("unshare", "--mount", "sh", "-c", `mount -t tmpfs none /dev/net && mknod -m 666 /dev/net/tun c 10 200 && exec "$@"`, "sh",
			"setpriv", "--reuid=65534", "--regid=65534", groups, "--inh-caps", forXDP, "--ambient-caps", forXDP, program, "run", "-c", d.Config)
		d.WaitStarted()
		s := d.Status()
		if s.Datapath != "tun" || !strings.Contains(s.DatapathReason, reason) {
			t.Errorf("with %s: %s, because %s", groups, s.Datapath, s.DatapathReason)
		}
		d.Stop()
	}
}
