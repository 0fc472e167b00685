package machine

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/test/lab"
)

func forwardRules(rules ...string) []string { return nftChain("filter", "forward", 0, rules...) }

const policyDrop = "nft 'add chain ip theirs forward { policy drop; }'"

// statefulRuleset is as an operator would write it for a router without a box.
var statefulRuleset = append(forwardRules(
	"ct state established,related accept", "ct state invalid drop",
	"iifname edge oifname core accept", "iifname core oifname edge udp dport 9 accept",
), inFamilies(policyDrop)...)

func TestFilters(t *testing.T) {
	t.Parallel()
	const legacyRule = "iptables-legacy -w %s FORWARD -i core -o edge -p udp --dport 23 -j DROP"
	for name, s := range map[string]scenario{
		"a rule that names both ports": {setUp: commands(forwardRules("iifname edge oifname core udp dport 23 drop")...), undo: flushRuleset},
		"a stateful ruleset with a policy of drop": {
			setUp: commands(statefulRuleset...), undo: flushRuleset,
			observe: func(n *network, f lab.Family) string { return n.probe(f) + "; " + outward(n, f) },
		},
		"legacy iptables": {
			setUp: commands(inFamilies(fmt.Sprintf(legacyRule, "-A"))...), undo: commands(inFamilies(fmt.Sprintf(legacyRule, "-D"))...),
			reason: `"filter" of legacy iptables`,
		},
		"a rule ahead of connection tracking sees restored packets": {
			setUp: commands(nftChain("filter", "prerouting", -300, "iifname core ip daddr 198.51.100.1 udp dport 23 drop")...), undo: flushRuleset,
		},
		"a mark lasts from prerouting to postrouting": {
			setUp: commands(slices.Concat(nftChain("filter", "prerouting", -150, "udp dport 23 meta mark set 0xffff0001"),
				nftChain("filter", "postrouting", 0, "meta mark 0xffff0001 drop", "meta mark != 0 udp dport 9 drop"))...),
			undo: flushRuleset,
		},
		"MSS clamping": {
			setUp: commands(forwardRules("oifname core tcp flags syn tcp option maxseg size set 1000")...), undo: flushRuleset, observe: serverMSS,
		},
		"flow accounting": {
			// The one rule is not for transit traffic, but it turns tracking on.
			setUp:   commands(append(nftChain("filter", "input", 0, "ct state invalid counter"), "sysctl -w net.netfilter.nf_conntrack_acct=1")...),
			undo:    commands("nft flush ruleset", "sysctl -w net.netfilter.nf_conntrack_acct=0"),
			observe: accounted, reason: "nf_conntrack_acct",
		},
	} {
		s.hooks = "tun tun"
		t.Run(name, s.compare)
	}
}

// serverMSS says how large the segments are that the server may send to the host.
func serverMSS(n *network, f lab.Family) string {
	_, server := ends(f)
	listener := n.Server.Listen(netip.AddrPortFrom(server, 0).String())
	client, err := n.Host.DialContext(n.t.Context(), "tcp", listener.Addr().String())
	if err != nil {
		n.t.Fatal(err)
	}
	defer client.Close()
	accepted, err := listener.Accept()
	if err != nil {
		n.t.Fatal(err)
	}
	defer accepted.Close()
	var mss int
	raw, _ := accepted.(*net.TCPConn).SyscallConn()
	_ = raw.Control(func(fd uintptr) { mss, err = unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG) })
	return fmt.Sprint(mss, err)
}

// accounted says what connection tracking has counted of a new flow, and whether it
// has tracked translated packets.
func accounted(n *network, f lab.Family) string {
	flows := func() []string {
		return slices.Collect(strings.Lines(n.sh("cat /proc/net/nf_conntrack")))
	}
	key := regexp.MustCompile(`sport=\d+ dport=7 `)
	before := strings.Join(flows(), "")
	_, server := ends(f)
	n.exchange(n.Host, n.Server, server, 100)
	var counts []string
	for _, flow := range flows() {
		ports := key.FindString(flow)
		if ports != "" && !strings.Contains(before, ports) {
			counts = append(counts, regexp.MustCompile(`packets=\d+ bytes=\d+`).FindAllString(flow, -1)...)
		}
	}
	return fmt.Sprint(counts)
}

// A mark and a priority that netfilter sets choose the class of a qdisc.
func TestMarksReachTheCorePortsQdisc(t *testing.T) {
	t.Parallel()
	n := startWith(t, "auto", append(forwardRules("udp dport 7 meta mark set 7"),
		"iptables-nft -t mangle -A FORWARD -p udp --dport 23 -j CLASSIFY --set-class 1:23",
		"ip6tables-nft -t mangle -A FORWARD -p udp --dport 23 -j CLASSIFY --set-class 1:23",
		"tc qdisc add dev core root handle 1: htb", "tc class add dev core parent 1: classid 1:23 htb rate 1gbit quantum 2000",
		"nft 'add table netdev theirs; add chain netdev theirs out { type filter hook egress device core priority 0; }; add rule netdev theirs out meta mark 7 counter'"))
	for _, f := range lab.Families {
		_, server := ends(f)
		n.burst(n.Host, n.Server, server, 5, 10)
		n.exchange(n.Host, n.Server, server, 10)
	}
	class := n.sh("tc -s class show dev core")
	if !strings.Contains(class, " 10 pkt ") {
		t.Errorf("the class should have sent 10 packets:\n%s", class)
	}
	table := n.sh("nft list table netdev theirs")
	if !strings.Contains(table, "packets 40 ") {
		t.Errorf("40 packets should have left with the mark:\n%s", table)
	}
}

func TestTheMachinesErrorsPassAPolicyOfDrop(t *testing.T) {
	t.Parallel()
	n := startWith(t, "auto", slices.Concat(statefulRuleset, sourceNAT("oifname core snat to 198.51.100.200")))
	for _, f := range lab.Families {
		host, server := ends(f)
		n.waitPingSays("From "+f.Text("198.51.100.254")+" ", server, "-t1")
		// The way back to the server is a locator's.
		n.Wait("the server to hear from the machine", func() error {
			out, _ := n.Server.Command("ping", "-n", "-c1", "-W2", "-t5", host.String()).Output()
			return lab.Equal(strings.Contains(string(out), "From "+f.Text("10.0.1.2")+" "), true)
		})
	}
}

func TestARulesetForTwoPassesKeepsThem(t *testing.T) {
	t.Parallel()
	n := startWith(t, "auto", append(forwardRules(
		`iifname edge oifname "asnfwd*" udp dport 23 drop`, `oifname "asnfwd*" accept`, `iifname { "asnfwd-rx", "lo" } accept`,
	), inFamilies(policyDrop)...))
	for _, f := range lab.Families {
		_, server := ends(f)
		got, want := n.probe(f), fmt.Sprintf("out [], in [%v]", server)
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	const warning = "needs packets to cross the kernel once"
	n.waitWarning(warning, false)
	n.sh(sourceNAT("oifname core masquerade")...)
	n.waitWarning(warning, true)
	found := n.doctor()
	if !strings.Contains(found, "write those rules with the ports' own names") {
		t.Errorf("doctor finds:\n%s", found)
	}
}

func TestASourceCheckByTheKernelsRoutesIsWarnedOf(t *testing.T) {
	t.Parallel()
	n := startWith(t, "auto", nftChain("filter", "prerouting", 0, "fib saddr type local counter"))
	const warning = "checks sources against the kernel's routes"
	n.waitWarning(warning, false)
	n.sh("nft add rule ip theirs prerouting fib saddr . iif oif missing drop")
	n.waitWarning(warning, true)
}

func TestAForcedHookWarnsOfNAT(t *testing.T) {
	t.Parallel()
	n := startWith(t, "xdp", nil)
	n.sh(sourceNAT("oifname core masquerade")...)
	const warning = `the fast path takes packets past the nftables chain "postrouting"`
	n.waitWarning(warning, true)
	found := n.doctor()
	if !strings.Contains(found, "warning: "+warning) || strings.Contains(found, "no firewall") {
		t.Errorf("doctor finds:\n%s", found)
	}
}

// None of these can touch a transit packet.
func TestWhatOnlyServesTheMachineLeavesTheBoxOnXDP(t *testing.T) {
	t.Parallel()
	n := startWith(t, "auto", []string{
		// Docker's DNS.
		"iptables-nft -t nat -N DOCKER_POSTROUTING", "iptables-nft -t nat -A POSTROUTING -d 127.0.0.11 -j DOCKER_POSTROUTING",
		"iptables-legacy -w -t nat -N DOCKER_POSTROUTING", "iptables-legacy -w -t nat -A POSTROUTING -d 127.0.0.11 -j DOCKER_POSTROUTING",
		"iptables-legacy -w -A INPUT -p tcp --dport 23 -j DROP", "iptables-nft -A INPUT -m conntrack --ctstate INVALID -j DROP",
		"ip route add default via 10.0.1.1 table 7", "ip rule add from 10.0.1.2 table 7", "ip rule add fwmark 7 table 7", "ip rule add table 220",
		"ip rule add priority 1800 iif core to 11.0.0.0/8 blackhole", "ip xfrm policy add src 10.0.1.2 dst 10.9.0.1 dir out action block",
	})
	n.waitHooks("xdp xdp", "")
	warnings := n.Boxes[0].Status().Warnings
	if len(warnings) > 0 {
		t.Errorf("the box warns: %q", warnings)
	}
}
