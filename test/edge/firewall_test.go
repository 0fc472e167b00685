package edge

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/test/lab"
)

const (
	section = "  firewall: {inside: [edge], allow_inbound: [tcp/443, udp/53]}\n"
	far     = "20.1.0.1"
)

// manualRuleset returns the hand-written ruleset of the manual, for the lab's ports.
func manualRuleset(t *testing.T) string {
	page, err := os.ReadFile("../../docs/features/firewall.md")
	must(t, err)
	_, rest, _ := strings.Cut(string(page), "```nft\n")
	rules, _, _ := strings.Cut(rest, "```")
	return strings.NewReplacer("eth0", "edge", "eth1", "core").Replace(rules)
}

var packets = regexp.MustCompile(`packets (\d+)`)

// counted adds up the counters of a node's tables, which needs no daemon.
func counted(n *lab.Node) func() uint64 {
	return func() (sum uint64) {
		for _, match := range packets.FindAllStringSubmatch(n.Run("nft", "list", "ruleset"), -1) {
			count, _ := strconv.ParseUint(match[1], 10, 64)
			sum += count
		}
		return sum
	}
}

func inStatus(box *lab.Daemon, f lab.Family) func() uint64 {
	return func() uint64 {
		if s := box.Status(); f == lab.IPv6 {
			return s.IPv6.Counters["drop_firewall"]
		}
		return box.Status().Counters["drop_firewall"]
	}
}

// reload waits until a file has been applied or refused, and returns the warnings.
func reload(l *lab.Lab, box *lab.Daemon, config string) (warnings string) {
	before := box.Status()
	box.Reload(config)
	l.Wait("the reload", func() error {
		s := box.Status()
		warnings = strings.Join(s.Warnings, "\n")
		return lab.Equal(s.Reloads+s.FailedReloads, before.Reloads+before.FailedReloads+1)
	})
	return warnings
}

func answerEveryProbe(l *lab.Lab, nodes ...string) {
	for _, name := range nodes {
		l.Node(name).Sysctl("net.ipv4.icmp_ratemask", "0")
		l.Node(name).Sysctl("net.ipv6.icmp.ratemask", "127")
	}
}

// In the standard lab the host's packets cross the core translated, and those
// toward it plain. TestFirewallInEveryFormat has both directions translated.
func TestFirewallAcrossAnFRRCore(t *testing.T) {
	t.Parallel()
	s := lab.NewStandard(t, lab.StandardOptions{
		IPv6: true, Datapath: "tun", Routes: [3][]string{{"20.1.0.0/16 65200", lab.IPv6.Text("20.1.0.0/16 65200")}},
	})
	s.UseFastBinary() // TestFirewallTable has the race detector.
	s.Start()
	s.WaitReady()
	answerEveryProbe(s.Lab, "box1", "r1", "r2", "box2", "up1", "srv1")
	box := s.Boxes[0]
	for _, kind := range []string{"section", "own ruleset"} {
		s.Run(kind, func(t *testing.T) {
			config := s.BoxConfig(0)
			if kind == "section" {
				config += section
			} else {
				box.Node.NFT(manualRuleset(t))
			}
			reload(s.Lab, box, config)
			var crossings []crossing
			var established []func()
			for _, f := range lab.Families {
				c := crossing{s.Lab, hostAt(s.Lab, f, "host", lab.HostAddress), hostAt(s.Lab, f, "srv1", far), counted(box.Node)}
				crossings = append(crossings, c)
				if kind == "section" {
					c.dropped = inStatus(box, f)
				}
				c.checkOutbound(t, 6)
				c.refused(t, c.inside, c.outside)
				c.checkClosed(t)
				c.checkListed(t)
				established = append(established, c.connect(t, c.inside, c.outside, 0), c.connect(t, c.outside, c.inside, 443))
			}
			closed := func() {
				for _, c := range crossings {
					c.checkClosed(t)
				}
			}
			for _, event := range []func(){
				func() { reload(s.Lab, box, strings.Replace(config, "tcp/443", "tcp/8000-8099", 1)) },
				func() { box.Stop(); closed(); box.Start(); s.WaitReady() },
				func() { box.Kill(); closed(); box.Start(); s.WaitReady() },
			} {
				event()
				for _, check := range established {
					check()
				}
			}
			closed()

			s.Node("r1").IP("link set r2 mtu 1400")
			for _, c := range crossings {
				c.checkPathMTU(t)
			}
			s.Node("r1").IP("link set r2 mtu 1600")
			s.Host.Run("ip", "-4", "route", "flush", "cache")
			s.Host.Run("ip", "-6", "route", "flush", "cache")
		})
	}
}

// firewalled starts a dual-stack chain whose first box alone has more lines.
func firewalled(t *testing.T, o lab.ChainOptions, lines string) (*lab.Chain, *lab.Daemon) {
	o.IPv6, o.Datapath = true, [2]string{"auto", "tun"}
	c := lab.NewChain(t, o)
	first := c.Node("box1").StartAsnfwd(c.BoxConfig(0) + lines)
	c.UseFastBinary()
	c.Boxes = []*lab.Daemon{first, c.Node("box2").StartAsnfwd(c.BoxConfig(1))}
	for _, box := range c.Boxes {
		box.WaitReady()
	}
	return c, c.Boxes[0]
}

func across(c *lab.Chain, f lab.Family) crossing {
	return crossing{c.Lab, hostAt(c.Lab, f, "host", lab.HostAddress), hostAt(c.Lab, f, "server", lab.ServerAddress), counted(c.Node("box1"))}
}

func TestFirewallInEveryFormat(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"ipip", "udp", "option"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			// The box itself has to say that a packet is too big.
			c, box := firewalled(t, lab.ChainOptions{Box: []string{"format: " + format}, CoreMTU: 1500, Offloads: true}, section)
			answerEveryProbe(c.Lab, "box1", "r1", "r2", "box2", "r3", "server")
			families := []lab.Family{lab.IPv4}
			if format == "ipip" {
				families = lab.Families // IPv6 has one format
			}
			check := func() {
				for _, f := range families {
					x := across(c, f)
					x.checkPathMTU(t)
					// Or its first full-size datagram would be lost to path MTU discovery.
					x.outside.IP(f.Text("route replace 198.51.100.1 via 203.0.113.254 mtu 1400"))
					x.checkOutbound(t, 6)
					x.checkClosed(t)
					x.checkListed(t)
				}
			}
			check()
			box.Node.NFT(manualRuleset(t))
			reload(c.Lab, box, c.BoxConfig(0))
			check()
		})
	}
}

func TestFirewallTable(t *testing.T) {
	t.Parallel()
	c, box := firewalled(t, lab.ChainOptions{}, "  persist: true\n")
	c.Add(lab.Topology{
		Links: []lab.Link{
			lab.Cable("second eth0 192.0.2.1/25", "box1 second 192.0.2.126/25"),
			lab.Cable("guest eth0 192.0.2.129/25", "box1 guest 192.0.2.254/25"),
		},
		Routes: map[string][]string{"second": {"default via 192.0.2.126"}, "guest": {"default via 192.0.2.254"}},
	})
	x, ruleset := across(c, lab.IPv4), func() string { return sortedRuleset(box.Node) }
	config := strings.Replace(c.BoxConfig(0), "[edge]", "[guest, second, edge]", 1) + strings.Replace(section, "[edge]", "[edge, second]", 1)
	box.Node.NFT(theirConntrack)
	theirs := ruleset()

	c.Run("replaces a program that persists", func(t *testing.T) {
		box.Stop()
		// A route server that never answers keeps the old program's table from being replaced.
		box.WriteConfig("asn: 65000\nrouter_id: 10.0.1.2\nbgp: {neighbors: [{address: 10.0.1.1, asn: 65000, role: feed}]}\n" + config)
		box.Start()
		c.Wait("the box to run on TUN", func() error { return lab.Equal(box.Status().DatapathReason, "box.firewall is set") })
		x.checkClosed(t)
		config = "asn: 65000\nrouter_id: 10.0.1.2\nbgp: {neighbors: []}\n" + config
		reload(c.Lab, box, config)
	})
	c.Run("between edge ports", func(t *testing.T) {
		for _, f := range lab.Families {
			y := across(c, f)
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
	c.Run("a forged first packet opens nothing", func(t *testing.T) {
		guest := hostAt(c.Lab, lab.IPv4, "guest", "192.0.2.129")
		wire := guest.Capture("eth0")
		guest.ListenUDP(guest.at(7000))
		router := hostAt(c.Lab, lab.IPv4, "r1", "10.0.1.1")
		send(t, router, x.inside.address, guest.address, unix.IPPROTO_UDP, &layers.UDP{SrcPort: 7001, DstPort: 7000})
		wire.Wait("the forged packet", func(f lab.Frame) bool { return f.Destination() == guest.address })
		x.expectDropped(t, 1, func() {
			send(t, guest, guest.address, x.inside.address, unix.IPPROTO_UDP, &layers.UDP{SrcPort: 7000, DstPort: 7001}, gopacket.Payload(unsolicited))
		})
	})
	c.Run("a macvlan is inside too", func(t *testing.T) {
		box.Node.IP("link add vrrp link edge up type macvlan", "route add 198.51.100.1/32 dev vrrp src 198.51.100.254")
		c.Wait("the table to name it", func() error { return lab.Equal(strings.Contains(ruleset(), "vrrp"), true) })
		x.checkClosed(t)
		x.inside.Ping(lab.ServerAddress)
		box.Node.IP("link del vrrp")
		x.inside.IP("neigh flush all")
		c.Wait("the table to forget it", func() error { return lab.Equal(strings.Contains(ruleset(), "vrrp"), false) })
	})
	c.Run("reloads", func(t *testing.T) {
		var many []string
		for port := range 254 {
			many = append(many, fmt.Sprint("tcp/", 1000+port))
		}
		reload(c.Lab, box, strings.Replace(config, "tcp/443", "ping, "+strings.Join(many, ", "), 1))
		for _, f := range lab.Families {
			x.outside.Ping(f.Text(lab.HostAddress))
		}
		x.connect(t, x.outside, x.inside, 1253)()
		reload(c.Lab, box, config)
		before := ruleset()
		if warnings := reload(c.Lab, box, strings.Replace(config, "tcp/443", "tcp/https", 1)); !strings.Contains(warnings, "tcp/https") || ruleset() != before {
			t.Errorf("after a bad file: %s\n%s", warnings, ruleset())
		}
		x.expectDropped(t, 200, func() {
			for i := range 200 {
				if i%20 == 0 {
					box.Reload(config)
				}
				send(t, x.outside, x.outside.address, x.inside.address, unix.IPPROTO_UDP, &layers.UDP{SrcPort: 1, DstPort: 2}, gopacket.Payload(unsolicited))
			}
		})
	})
	c.Run("is repaired", func(*testing.T) {
		whole := ruleset()
		for _, damage := range []string{
			"flush table inet asnfwd_firewall",
			"insert rule inet asnfwd_firewall inbound accept",
			"add table inet asnfwd_firewall { flags dormant; }",
			"flush ruleset\n" + theirs + "table inet asnfwd_firewall { chain forward { type filter hook input priority 5; }; }",
			"flush ruleset\n" + theirs,
		} {
			box.Node.NFT(damage)
			c.Wait("the table after "+damage, func() error { return lab.Equal(ruleset(), whole) })
		}
	})
	c.Run("outlives the daemon until cleanup", func(t *testing.T) {
		saved := box.Node.Run("nft", "list", "table", "inet", "asnfwd_firewall")
		cleanup := func() error {
			_, err := box.Node.Try(lab.FastBinary(t), "cleanup", "-c", box.Config)
			return err
		}
		if cleanup() == nil || ruleset() == theirs {
			t.Error("cleanup took the table of a running box")
		}
		box.Stop()
		if must(t, cleanup()); ruleset() != theirs {
			t.Errorf("cleanup left:\n%s", ruleset())
		}
		// As after a boot.
		box.Node.NFT(saved)
		x.outside = hostAt(c.Lab, lab.IPv4, "guest", "192.0.2.129")
		x.checkClosed(t)

		// IPv6 is filtered even where the kernel forwards it without the box.
		box.WriteConfig("box:\n  edge: [edge, guest]\n  core: [core]\n" + section)
		box.Start()
		box.WaitReady()
		y := across(c, lab.IPv6)
		y.outside = hostAt(c.Lab, lab.IPv6, "guest", "192.0.2.129")
		y.connect(t, y.inside, y.outside, 0)()
		y.checkClosed(t)
		box.Kill()

		box.WriteConfig(c.BoxConfig(0))
		box.Start()
		box.WaitReady()
		if ruleset() != theirs {
			t.Errorf("a box without the section left:\n%s", ruleset())
		}
	})
}
