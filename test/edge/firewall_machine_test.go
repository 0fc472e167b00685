package edge

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// The tests in this file put the firewall on a machine that has a job already.
//
//	host -- edge [box] core -- outside

const (
	ipv4Box      = "box:\n  edge: [edge]\n  core: [core]\n  datapath: tun\n"
	dualStackBox = "locator_prefix6: " + lab.Range6 + "\n" + ipv4Box

	theirConntrack = "table inet theirs { chain in { type filter hook input priority 0; ct state established accept; }; }\n"
)

func newGateway(t *testing.T, inside ...lab.Link) (*lab.Lab, *lab.Node) {
	if inside == nil {
		inside = []lab.Link{lab.Cable("host eth0 198.51.100.1/24", "box edge 198.51.100.254/24")}
	}
	l := lab.New(t, lab.Topology{
		IPv6:   true,
		Links:  append(inside, lab.Cable("box core 10.0.1.2/24", "outside eth0 10.0.1.1/24")),
		Routes: map[string][]string{"host": {"default via 198.51.100.254"}, "outside": {"default via 10.0.1.2"}},
	})
	return l, l.Node("box")
}

func throughGateway(l *lab.Lab, f lab.Family) crossing {
	return crossing{l, hostAt(l, f, "host", lab.HostAddress), hostAt(l, f, "outside", "10.0.1.1"), counted(l.Node("box"))}
}

// sortedRuleset lists a node's tables without their counts, whatever order they were made in.
func sortedRuleset(n *lab.Node) string {
	tables := strings.SplitAfter(n.Run("nft", "-s", "list", "ruleset")+"\n", "\n}\n")
	for i := range tables {
		tables[i] = strings.TrimSpace(tables[i])
	}
	slices.Sort(tables)
	return strings.Join(tables, "\n") + "\n"
}

func TestTurningTheFirewallOnKeepsTrackedConnections(t *testing.T) {
	t.Parallel()
	for name, rules := range map[string]string{
		"flows have no room for labels": theirConntrack,
		"flows have room for labels":    strings.Replace(theirConntrack, "ct state established", "ct label 5", 1),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, node := newGateway(t)
			node.NFT(rules)
			box := node.StartAsnfwd(dualStackBox)
			box.WaitReady()
			var connections []func()
			for _, f := range lab.Families {
				c := throughGateway(l, f)
				connections = append(connections, c.connect(t, c.inside, c.outside, 0), c.connect(t, c.outside, c.inside, 22))
			}
			reload(l, box, dualStackBox+section)
			for _, check := range connections {
				check()
			}
			for _, f := range lab.Families {
				throughGateway(l, f).checkClosed(t)
			}
		})
	}
}

func TestFirewallLeavesAnInsideBridgeAlone(t *testing.T) {
	t.Parallel()
	l, node := newGateway(t, lab.Cable("host eth0 198.51.100.1/24", "box port1"), lab.Cable("second eth0 198.51.100.2/24", "box port2"))
	node.IP("link add edge up type bridge mcast_snooping 0 nf_call_iptables 1 nf_call_ip6tables 1",
		"link set port1 master edge", "link set port2 master edge",
		"addr add 198.51.100.254/24 dev edge", lab.IPv6.Text("addr add 198.51.100.254/24 dev edge nodad"))
	node.StartAsnfwd(dualStackBox + section).WaitReady()
	for _, f := range lab.Families {
		c, second := throughGateway(l, f), hostAt(l, f, "second", "198.51.100.2")
		c.connect(t, second, c.inside, 0)()
		c.refused(t, c.inside, second)
		c.connect(t, c.inside, c.outside, 0)()
		c.checkClosed(t)
	}
}

func TestFlushingTheRulesetNeverOpensTheFirewall(t *testing.T) {
	t.Parallel()
	l, node := newGateway(t)
	box := node.StartAsnfwd(ipv4Box + section)
	box.WaitReady()
	c := throughGateway(l, lab.IPv6)
	outbound, whole := c.connect(t, c.inside, c.outside, 0), sortedRuleset(node)

	// A stopped daemon repairs nothing, and the kernel forwards IPv6 without it.
	box.Signal(syscall.SIGSTOP)
	node.NFT("flush ruleset")
	c.checkClosed(t)
	outbound()
	box.Signal(syscall.SIGCONT)
	l.Wait("the repair", func() error { return lab.Equal(sortedRuleset(node), whole) })

	// The usual way to keep a ruleset still works.
	node.NFT("flush ruleset\n" + node.Run("nft", "list", "ruleset"))
	l.Wait("the saved ruleset to leave nothing behind", func() error { return lab.Equal(sortedRuleset(node), whole) })

	box.Kill()
	c.checkClosed(t)
	outbound()
}

func TestFirewallTakesOverTheTableOfARelease(t *testing.T) {
	t.Parallel()
	l, node := newGateway(t)
	box := node.Asnfwd(dualStackBox + section).UseBinary(lab.SecondRelease.Binary(t))
	box.Start()
	box.WaitReady()
	c := throughGateway(l, lab.IPv4)
	outbound := c.connect(t, c.inside, c.outside, 0)
	c.checkClosed(t)
	dropped := inStatus(box, lab.IPv4)()
	box.Kill()

	box.UseBinary(lab.FastBinary(t)).Start()
	box.WaitReady()
	must(t, lab.Equal(inStatus(box, lab.IPv4)(), dropped))
	outbound()
	c.checkClosed(t)
}
