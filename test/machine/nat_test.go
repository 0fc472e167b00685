package machine

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/test/lab"
)

// inFamilies returns each command, and then its twin for IPv6.
func inFamilies(lines ...string) (all []string) {
	words := strings.NewReplacer("iptables", "ip6tables", "ip rule", "ip -6 rule", "ip route", "ip -6 route", " ip ", " ip6 ")
	for _, line := range lines {
		all = append(all, line, words.Replace(lab.IPv6.Text(line)))
	}
	return all
}

// nftChain returns the commands that make the table theirs, with a base chain and
// its rules, in each family.
func nftChain(kind, hook string, priority int, rules ...string) []string {
	script := fmt.Sprintf("add table ip theirs; add chain ip theirs %s { type %s hook %[1]s priority %[3]d; }", hook, kind, priority)
	for _, rule := range rules {
		script += fmt.Sprintf("; add rule ip theirs %s %s", hook, rule)
	}
	return inFamilies("nft '" + script + "'")
}

func sourceNAT(rules ...string) []string      { return nftChain("nat", "postrouting", 100, rules...) }
func destinationNAT(rules ...string) []string { return nftChain("nat", "prerouting", -100, rules...) }

var flushRuleset = commands("nft flush ruleset")

// echoPort is where exchange sends to.
const echoPort = 7

// exchange sends a burst of datagrams from a new socket to an address, and has a
// socket on another node answer each. It says which sources the two sockets saw.
func (n *network) exchange(from, to *lab.Node, address netip.Addr, size int) string {
	n.t.Helper()
	const burst = 20
	anywhere := netip.IPv4Unspecified()
	if address.Is6() {
		anywhere = netip.IPv6Unspecified()
	}
	client, server := from.ListenUDP(netip.AddrPortFrom(anywhere, 0).String()), to.ListenUDP(netip.AddrPortFrom(anywhere, echoPort).String())
	defer func() { _, _ = client.Close(), server.Close() }()
	buf := make([]byte, size)
	for range burst {
		_, _ = client.WriteToUDPAddrPort(buf, netip.AddrPortFrom(address, echoPort)) // The count shows a failure.
	}
	receive := func(socket *net.UDPConn, each func(netip.AddrPort)) string {
		sources := map[netip.AddrPort]int{}
		for range burst {
			_ = socket.SetReadDeadline(time.Now().Add(n.Patience / 6))
			_, source, err := socket.ReadFromUDPAddrPort(buf)
			if err != nil {
				break
			}
			sources[source]++
			each(source)
		}
		var flows []string
		for source, count := range sources {
			flows = append(flows, fmt.Sprintf("%d from %v", count, source.Addr().Unmap()))
		}
		return strings.Join(flows, " and ")
	}
	requests := receive(server, func(source netip.AddrPort) { _, _ = server.WriteToUDPAddrPort(buf, source) })
	return fmt.Sprintf("requests: %s; replies: %s", requests, receive(client, func(netip.AddrPort) {}))
}

// outward is an exchange from the host to the server, and a TCP transfer.
func outward(n *network, f lab.Family) string {
	_, server := ends(f)
	n.Host.Transfer(n.Server, server.String(), 1<<20)
	return n.exchange(n.Host, n.Server, server, 100)
}

func withOffloads(n *network) {
	n.Host.Ethtool("eth0", "tx", "on", "sg", "on", "tso", "on")
	n.machine.Ethtool("core", "tx", "on", "sg", "on", "tso", "on")
}

func TestNAT(t *testing.T) {
	t.Parallel()
	masquerade := "-t nat %s POSTROUTING -o core -p udp -j MASQUERADE"
	for name, s := range map[string]scenario{
		// The replies come plain, since the core port's address is the network's own.
		"masquerade on the core port": {setUp: commands(sourceNAT("oifname core masquerade")...), undo: flushRuleset, observe: outward},
		// These come translated.
		"snat to a pool, with offloads": {
			prepare: withOffloads, setUp: commands(sourceNAT("oifname core snat to 198.51.100.200")...), undo: flushRuleset, observe: outward,
		},
		"masquerade on the edge port": {
			setUp: commands(sourceNAT("iifname core oifname edge masquerade")...), undo: flushRuleset,
			observe: func(n *network, f lab.Family) string {
				host, _ := ends(f)
				return n.exchange(n.Server, n.Host, host, 100)
			},
		},
		"iptables-nft": {
			setUp: commands(inFamilies("iptables-nft " + fmt.Sprintf(masquerade, "-A"))...),
			undo:  commands(inFamilies("iptables-nft " + fmt.Sprintf(masquerade, "-D"))...), observe: outward,
		},
		"legacy iptables": {
			setUp: commands(inFamilies("iptables-legacy -w " + fmt.Sprintf(masquerade, "-A"))...),
			undo:  commands(inFamilies("iptables-legacy -w " + fmt.Sprintf(masquerade, "-D"))...), observe: outward,
		},
		"a port forward to a host across the core": {
			setUp: commands(destinationNAT("ip daddr 198.51.100.254 udp dport 7 dnat to 203.0.113.1")...), undo: flushRuleset,
			observe: forwarded(func(n *network) (from, to *lab.Node) { return n.Host, n.Server }, "198.51.100.254", lab.ServerAddress),
		},
		"a port forward from the core": {
			setUp: commands(destinationNAT("iifname core ip daddr 198.51.100.254 udp dport 7 dnat to 198.51.100.1")...), undo: flushRuleset,
			observe: forwarded(func(n *network) (from, to *lab.Node) { return n.Server, n.Host }, "198.51.100.254", lab.HostAddress),
		},
		"dnat of an address with no route": {
			setUp: commands(destinationNAT("ip daddr 192.0.2.9 dnat to 203.0.113.1")...), undo: flushRuleset,
			observe: forwarded(func(n *network) (from, to *lab.Node) { return n.Host, n.Server }, "192.0.2.9", lab.ServerAddress),
		},
		"redirect to the machine": {
			setUp: commands(destinationNAT("iifname edge udp dport 7 redirect")...), undo: flushRuleset,
			observe: forwarded(func(n *network) (from, to *lab.Node) { return n.Host, n.machine }, lab.ServerAddress, "198.51.100.254"),
		},
	} {
		s.hooks = "tun tun"
		t.Run(name, s.compare)
	}
}

// forwarded observes an exchange with the address that a rule forwards while there
// is such a rule, and else with the real one.
func forwarded(nodes func(*network) (from, to *lab.Node), public, actual string) func(*network, lab.Family) string {
	return func(n *network, f lab.Family) string {
		address := actual
		if strings.Contains(n.sh("nft list tables"), "theirs") {
			address = public
		}
		from, to := nodes(n)
		return n.exchange(from, to, f.Addrs(address)[0], 100)
	}
}

// startWith starts the boxes on a machine that some commands have set up.
func startWith(t *testing.T, datapath string, lines []string) *network {
	t.Helper()
	n := newNetwork(t, datapath)
	n.sh(lines...)
	n.Start()
	for _, f := range lab.Families {
		n.waitReachable(f)
	}
	return n
}

// ping returns what the host's ping printed, whether or not it was answered.
func (n *network) ping(to netip.Addr, options ...string) string {
	out, _ := n.Host.Command("ping", append(append([]string{"-n", "-c1", "-W2"}, options...), to.String())...).CombinedOutput()
	return string(out)
}

func (n *network) waitPingSays(want string, to netip.Addr, options ...string) {
	n.t.Helper()
	n.Wait(fmt.Sprintf("ping %v %v to say %q", options, to, want), func() error {
		out := n.ping(to, options...)
		if !strings.Contains(out, want) {
			return fmt.Errorf("it says %s", out)
		}
		return nil
	})
}

func TestErrorsAndPathMTUThroughNAT(t *testing.T) {
	t.Parallel()
	n := startWith(t, "tun", sourceNAT("oifname core masquerade"))
	overhead := map[lab.Family]int{lab.IPv4: 20, lab.IPv6: 40}
	for _, f := range lab.Families {
		_, server := ends(f)
		for ttl, router := range f.Texts("198.51.100.254", "10.0.1.1", "10.0.12.2") {
			n.waitPingSays("From "+router+" ", server, "-t", fmt.Sprint(ttl+1))
		}
		// Fragments are reassembled for NAT, and cut again.
		n.waitPingSays("1 received", server, "-s", "4000")
	}
	// First a link inside the core is too narrow, and then the machine's own port.
	for _, narrow := range []struct {
		node, port string
		mtu        int
	}{{"r1", "r2", 1450}, {"box1", "core", 1400}} {
		n.Node(narrow.node).IP(fmt.Sprint("link set ", narrow.port, " mtu ", narrow.mtu))
		for _, f := range lab.Families {
			_, server := ends(f)
			n.Wait("the host to learn the path MTU", func() error {
				n.ping(server, "-M", "do", "-W0.2", "-s", fmt.Sprint(narrow.mtu-overhead[f]-10))
				route := n.Host.Run("ip", "route", "get", server.String())
				if !strings.Contains(route, fmt.Sprint("mtu ", narrow.mtu-overhead[f])) {
					return fmt.Errorf("its route is %s", route)
				}
				return nil
			})
			n.Host.Transfer(n.Server, server.String(), 1<<20)
		}
	}
}

func TestNATNeedsNoBPF(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto")
	n.sh(sourceNAT("oifname core masquerade")...)
	d := n.machine.Asnfwd(n.BoxConfig(0))
	d.Process = n.machine.Start("setpriv", "--bounding-set=-all,+net_admin,+net_raw", lab.Binary(t), "run", "-c", d.Config)
	d.WaitStarted()
	n.Node("box2").StartAsnfwd(n.BoxConfig(1))
	reason := d.Status().DatapathReason
	if !strings.Contains(reason, "CAP_BPF") {
		t.Errorf("the box runs on TUN because %s", reason)
	}
	for _, f := range lab.Families {
		n.waitReachable(f)
		got := outward(n, f)
		if !strings.HasPrefix(got, "requests: 20 from "+f.Text("10.0.1.2")+"; replies: 20 ") {
			t.Error(got)
		}
	}
}

// One box has two exits behind its edge port, and another is across the core.
func TestTheExitIsChosenAfterDNAT(t *testing.T) {
	t.Parallel()
	var routes [3][]string
	for i := range routes {
		route := fmt.Sprintf("20.%d.0.0/16 6520%[1]d", i+1)
		routes[i] = []string{route, lab.IPv6.Text(route)}
	}
	s := lab.StartStandard(t, lab.StandardOptions{IPv6: true, Routes: routes})
	s.WaitReady()
	n := &network{&lab.Chain{Lab: s.Lab, Host: s.Host, Boxes: s.Boxes[1:2]}, t, s.Node("box2")}
	n.sh(slices.Concat(destinationNAT("ip daddr 20.1.0.2 dnat to 20.2.0.2", "ip daddr 20.1.0.3 dnat to 20.3.0.3"),
		sourceNAT("iifname core oifname edge masquerade"))...)
	n.waitHooks("tun tun", "")
	for _, f := range lab.Families {
		for i, address := range f.Texts("20.1.0.1", "20.1.0.2", "20.1.0.3") {
			s.Host.WaitReach(fmt.Sprint("srv", i+1), address)
		}
		got := n.exchange(s.Host, s.Node("srv1"), f.Addrs("20.1.0.1")[0], 100)
		if !strings.HasPrefix(got, "requests: 20 from "+f.Text("100.64.2.1")+";") {
			t.Error(got)
		}
	}
}

func TestNATBehindTheBoxFirewall(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto")
	n.sh(sourceNAT("oifname core snat to 198.51.100.200")...)
	n.Boxes = []*lab.Daemon{
		n.machine.StartAsnfwd(n.BoxConfig(0) + "  firewall: {inside: [edge], allow_inbound: [udp/9]}\n"), n.Node("box2").StartAsnfwd(n.BoxConfig(1)),
	}
	for _, f := range lab.Families {
		n.waitReachable(f)
		host, server := ends(f)
		want := fmt.Sprintf("requests: 20 from %s; replies: 20 from %v", f.Text("198.51.100.200"), server)
		seen := outward(n, f)
		if seen != want {
			t.Errorf("got %q, want %q", seen, want)
		}
		got := n.burst(n.Server, n.Host, host, 5, 10)
		if len(got) > 0 {
			t.Errorf("unsolicited packets came from %v", got)
		}
	}
}

// Operators save their ruleset and load it again, also at boot, before the box runs.
func TestASavedRulesetLoads(t *testing.T) {
	t.Parallel()
	n := startWith(t, "auto", sourceNAT("oifname core masquerade"))
	saved := n.machine.WriteFile("saved.nft", "flush ruleset\n"+n.sh("nft list ruleset"))
	n.sh("nft -f " + saved)
	_, server := ends(lab.IPv4)
	got := n.exchange(n.Host, n.Server, server, 100)
	if !strings.HasPrefix(got, "requests: 20 from 10.0.1.2;") {
		t.Error(got)
	}
	n.Boxes[0].Stop()
	n.sh("nft -f " + saved)
	left := n.sh("nft list tables; ip rule; ip -6 rule; ip -br link; ip route show table all")
	if strings.Contains(left, "asnfwd") || strings.Contains(left, "proto 254") {
		t.Errorf("the box has left:\n%s", left)
	}
}
