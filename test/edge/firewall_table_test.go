package edge

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/test/lab"
)

// threeEdges is a chain whose first box has three edge ports. The host and the node
// second are inside the firewall, and the node guest is outside.
type threeEdges struct {
	*lab.Chain
	box  *lab.Daemon
	ipv4 crossing
	// config has the firewall, and theirs is the operator's own ruleset without it.
	config, theirs string
}

func (c threeEdges) ruleset() string { return sortedRuleset(c.box.Node) }

// startWithoutFirewall leaves the box running on XDP, with persist and one edge port.
func startWithoutFirewall(t *testing.T) threeEdges {
	c, box := firewalled(t, lab.ChainOptions{}, "  persist: true\n")
	c.Add(lab.Topology{
		Links: []lab.Link{
			lab.Cable("second eth0 192.0.2.1/25", "box1 second 192.0.2.126/25"),
			lab.Cable("guest eth0 192.0.2.129/25", "box1 guest 192.0.2.254/25"),
		},
		Routes: map[string][]string{"second": {"default via 192.0.2.126"}, "guest": {"default via 192.0.2.254"}},
	})
	config := strings.Replace(c.BoxConfig(0), "[edge]", "[guest, second, edge]", 1) + strings.Replace(section, "[edge]", "[edge, second]", 1)
	box.Node.NFT(theirConntrack)
	return threeEdges{c, box, across(c, lab.IPv4), config, sortedRuleset(box.Node)}
}

func (c threeEdges) restartWith(config string) {
	c.box.Stop()
	c.box.WriteConfig(config)
	c.box.Start()
	c.Wait("the box to run on TUN", func() error { return lab.Equal(c.box.Status().DatapathReason, "box.firewall is set") })
}

func TestFirewallReplacesAProgramThatPersists(t *testing.T) {
	t.Parallel()
	c := startWithoutFirewall(t)
	// A route server that never answers keeps the old program's table from being replaced.
	c.restartWith("asn: 65000\nrouter_id: 10.0.1.2\nbgp: {neighbors: [{address: 10.0.1.1, asn: 65000, role: feed}]}\n" + c.config)
	c.ipv4.checkClosed(t)
}

func TestFirewallTable(t *testing.T) {
	t.Parallel()
	scenario := lab.Scenarios(t, func(t *testing.T) threeEdges {
		c := startWithoutFirewall(t)
		c.restartWith(c.config)
		c.box.WaitReady()
		return c
	})
	scenario("between edge ports", func(t *testing.T, c threeEdges) {
		for _, f := range lab.Families {
			y := across(c.Chain, f)
			second, guest := hostAt(c.Lab, f, "second", "192.0.2.1"), hostAt(c.Lab, f, "guest", "192.0.2.129")
			y.connect(t, second, y.inside, 0)()
			y.refused(t, second, y.inside)
			y.refused(t, y.inside, guest)
			y.outside = guest
			y.checkOutbound(t, 2)
			y.checkClosed(t)
			y.checkListed(t)
		}
	})
	scenario("a forged first packet opens nothing", func(t *testing.T, c threeEdges) {
		guest := hostAt(c.Lab, lab.IPv4, "guest", "192.0.2.129")
		wire := guest.Capture("eth0")
		guest.ListenUDP(guest.at(7000))
		router := hostAt(c.Lab, lab.IPv4, "r1", "10.0.1.1")
		send(t, router, c.ipv4.inside.address, guest.address, unix.IPPROTO_UDP, &layers.UDP{SrcPort: 7001, DstPort: 7000})
		wire.Wait("the forged packet", func(f lab.Frame) bool { return f.Destination() == guest.address })
		c.ipv4.expectDropped(t, 1, func() {
			send(t, guest, guest.address, c.ipv4.inside.address, unix.IPPROTO_UDP, &layers.UDP{SrcPort: 7000, DstPort: 7001}, gopacket.Payload(unsolicited))
		})
	})
	scenario("a macvlan is inside too", func(t *testing.T, c threeEdges) {
		c.box.Node.IP("link add vrrp link edge up type macvlan", "route add 198.51.100.1/32 dev vrrp src 198.51.100.254")
		c.Wait("the table to name it", func() error { return lab.Equal(strings.Contains(c.ruleset(), "vrrp"), true) })
		c.ipv4.checkClosed(t)
		c.ipv4.inside.Ping(lab.ServerAddress)
		c.box.Node.IP("link del vrrp")
		c.ipv4.inside.IP("neigh flush all")
		c.Wait("the table to forget it", func() error { return lab.Equal(strings.Contains(c.ruleset(), "vrrp"), false) })
	})
	scenario("reloads change the rules and leave no gap", func(t *testing.T, c threeEdges) {
		var many []string
		for port := range 254 {
			many = append(many, fmt.Sprint("tcp/", 1000+port))
		}
		reload(c.Lab, c.box, strings.Replace(c.config, "tcp/443", "ping, "+strings.Join(many, ", "), 1))
		for _, f := range lab.Families {
			c.ipv4.outside.Ping(f.Text(lab.HostAddress))
		}
		c.ipv4.connect(t, c.ipv4.outside, c.ipv4.inside, 1253)()
		reload(c.Lab, c.box, c.config)
		before := c.ruleset()
		warnings := reload(c.Lab, c.box, strings.Replace(c.config, "tcp/443", "tcp/https", 1))
		if !strings.Contains(warnings, "tcp/https") || c.ruleset() != before {
			t.Errorf("after a bad file: %s\n%s", warnings, c.ruleset())
		}
		c.ipv4.expectDropped(t, 200, func() {
			for i := range 200 {
				if i%20 == 0 {
					c.box.Reload(c.config)
				}
				send(t, c.ipv4.outside, c.ipv4.outside.address, c.ipv4.inside.address, unix.IPPROTO_UDP, &layers.UDP{SrcPort: 1, DstPort: 2}, gopacket.Payload(unsolicited))
			}
		})
	})
	scenario("a damaged table is repaired", func(_ *testing.T, c threeEdges) {
		whole := c.ruleset()
		for _, damage := range []string{
			"flush table inet asnfwd_firewall",
			"insert rule inet asnfwd_firewall inbound accept",
			"add table inet asnfwd_firewall { flags dormant; }",
			"flush ruleset\n" + c.theirs + "table inet asnfwd_firewall { chain forward { type filter hook input priority 5; }; }",
			"flush ruleset\n" + c.theirs,
		} {
			c.box.Node.NFT(damage)
			c.Wait("the table after "+damage, func() error { return lab.Equal(c.ruleset(), whole) })
		}
	})
	scenario("outlives the daemon until cleanup", func(t *testing.T, c threeEdges) {
		saved := c.box.Node.Run("nft", "list", "table", "inet", "asnfwd_firewall")
		cleanup := func() error {
			_, err := c.box.Node.Try(lab.FastBinary(t), "cleanup", "-c", c.box.Config)
			return err
		}
		if cleanup() == nil || c.ruleset() == c.theirs {
			t.Error("cleanup took the table of a running box")
		}
		c.box.Stop()
		must(t, cleanup())
		if c.ruleset() != c.theirs {
			t.Errorf("cleanup left:\n%s", c.ruleset())
		}
		// As after a boot.
		c.box.Node.NFT(saved)
		c.ipv4.outside = hostAt(c.Lab, lab.IPv4, "guest", "192.0.2.129")
		c.ipv4.checkClosed(t)

		// IPv6 is filtered even where the kernel forwards it without the box.
		c.box.WriteConfig("box:\n  edge: [edge, guest]\n  core: [core]\n" + section)
		c.box.Start()
		c.box.WaitReady()
		y := across(c.Chain, lab.IPv6)
		y.outside = hostAt(c.Lab, lab.IPv6, "guest", "192.0.2.129")
		y.connect(t, y.inside, y.outside, 0)()
		y.checkClosed(t)
		c.box.Kill()

		c.box.WriteConfig(c.BoxConfig(0))
		c.box.Start()
		c.box.WaitReady()
		if c.ruleset() != c.theirs {
			t.Errorf("a box without the section left:\n%s", c.ruleset())
		}
	})
}
