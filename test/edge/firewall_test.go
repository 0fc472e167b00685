package edge

import (
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

const section = "  firewall: {inside: [edge], allow_inbound: [tcp/443, udp/53]}\n"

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
		if f == lab.IPv6 {
			return box.Status().IPv6.Counters["drop_firewall"]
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
	for _, kind := range []string{"section", "own ruleset"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			s := lab.NewStandard(t, lab.StandardOptions{
				IPv6: true, Datapath: "tun", Routes: [3][]string{{"20.1.0.0/16 65200", lab.IPv6.Text("20.1.0.0/16 65200")}},
			})
			s.UseFastBinary() // TestFirewallTable has the race detector.
			s.Start()
			s.WaitReady()
			answerEveryProbe(s.Lab, "box1", "r1", "r2", "box2", "up1", "srv1")
			box := s.Boxes[0]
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
