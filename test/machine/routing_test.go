package machine

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// withBypass gives the machine a second way to the server, past the core, and a
// routing table 7 that leads there.
func withBypass(n *network) {
	n.Add(lab.Topology{IPv6: true, Links: []lab.Link{lab.Cable("box1 bypass 100.64.7.1/24", "r3 bypass 100.64.7.2/24")}})
	n.sh(inFamilies("ip route add 203.0.113.0/24 via 100.64.7.2 table 7")...)
}

// bypassed says how many of the datagrams to blockedPort arrive, and how many of
// them take the bypass.
func bypassed(n *network, f lab.Family) string {
	_, server := ends(f)
	n.Wait("the bypass to answer", func() error {
		_, err := n.machine.Try("ping", "-n", "-c1", "-W0.5", f.Text("100.64.7.2"))
		return err
	})
	r3 := n.Node("r3")
	r3.NFT("flush ruleset; add table inet t; add chain inet t c { type filter hook forward priority 0; }; add rule inet t c iifname bypass udp dport 23 counter")
	arrived := len(n.burst(n.Host, n.Server, server, 5, 10))
	_, counter, _ := strings.Cut(r3.Run("nft", "list", "ruleset"), "packets ")
	return fmt.Sprintf("%d arrived, %s by the bypass", arrived, strings.Fields(counter)[0])
}

func TestRoutingRules(t *testing.T) {
	t.Parallel()
	rules := func(setUp []string, selectors ...string) scenario {
		var undo []string
		for _, rule := range selectors {
			setUp, undo = append(setUp, inFamilies("ip rule add "+rule)...), append(undo, inFamilies("ip rule del "+rule)...)
		}
		return scenario{prepare: withBypass, setUp: commands(setUp...), undo: commands(append(undo, "nft flush ruleset")...), observe: bypassed, hooks: "tun tun"}
	}
	marking := nftChain("filter", "prerouting", -150, "udp dport 23 meta mark set 1")
	refusing := rules(nil, "priority 5000 iif core to 198.51.100.1 ipproto udp dport 23 prohibit")
	refusing.observe = nil
	for name, s := range map[string]scenario{
		"by source, at the priority that ip gives it": rules(nil, "from 198.51.100.0/24 table 7"),
		"by mark": rules(marking, "priority 20000 fwmark 1/1 table 7"),
		"with an exception that goes by the main table": rules(nil, "priority 100 ipproto udp dport 9 table main", "priority 200 iif edge table 7"),
		"about restored packets":                        refusing,
	} {
		t.Run(name, s.compare)
	}
}

func TestAnIPsecPolicyThatBlocks(t *testing.T) {
	const policy = "ip xfrm policy add src 203.0.113.0/24 dst 198.51.100.0/24 proto udp dport 23 dir fwd action block"
	scenario{setUp: commands(inFamilies(policy)...), undo: commands("ip xfrm policy flush"), hooks: "tun tun", reason: "IPsec policy"}.compare(t)
}

// sendFrom says whether a datagram from each of some addresses of the host arrives.
func (n *network) sendFrom(sources ...string) (arrived []netip.Addr) {
	_, server := ends(lab.IPv4)
	listener := n.Server.ListenUDP(netip.AddrPortFrom(server, echoPort).String())
	defer listener.Close()
	for _, source := range sources {
		n.Host.IP("address replace " + source + "/32 dev lo")
		_, _ = n.Host.ListenUDP(source+":0").WriteToUDPAddrPort([]byte{0}, netip.AddrPortFrom(server, echoPort)) // The result shows a failure.
	}
	n.burst(n.Host, n.Server, server, 0, 0) // It returns once a later datagram has arrived.
	arrived = drain(listener)
	slices.SortFunc(arrived, netip.Addr.Compare)
	return arrived
}

func TestReversePathFilters(t *testing.T) {
	t.Parallel()
	const behindEdge, blackholed, behindCore, unrouted = "100.65.0.1", "100.66.0.1", "10.0.9.9", "100.67.0.1"
	for name, test := range map[string]struct {
		datapath string
		setUp    []string
	}{
		"loose on tun":            {"tun", []string{"sysctl -w net.ipv4.conf.all.rp_filter=2"}},
		"loose on tc":             {"tc", []string{"sysctl -w net.ipv4.conf.edge.rp_filter=2"}},
		"loose on xdp":            {"auto", []string{"sysctl -w net.ipv4.conf.all.rp_filter=2"}},
		"loose beside a ruleset":  {"auto", append(forwardRules("counter"), "sysctl -w net.ipv4.conf.all.rp_filter=2")},
		"strict beside a ruleset": {"auto", append(forwardRules("counter"), "sysctl -w net.ipv4.conf.all.rp_filter=1")},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			plain, boxed := startWith(t, "", nil), startWith(t, test.datapath, nil)
			for _, step := range [][]string{
				append(test.setUp, "ip route add 100.65.0.0/24 via 198.51.100.1", "ip route add blackhole 100.66.0.0/24"),
				{"ip route add default via 10.0.1.1"},
				{"ip route del blackhole 100.66.0.0/24"},
			} {
				plain.sh(step...)
				boxed.sh(step...)
				want := fmt.Sprint(plain.sendFrom(behindEdge, blackholed, behindCore, unrouted))
				boxed.Wait(fmt.Sprintf("the sources that pass after %q", step), func() error {
					return lab.Equal(fmt.Sprint(boxed.sendFrom(behindEdge, blackholed, behindCore, unrouted)), want)
				})
			}
			if boxed.Boxes[0].Status().Counters["drop_reverse_path"] == 0 {
				t.Error("no drop was counted")
			}
			if name == "loose on xdp" {
				boxed.waitHooks("xdp xdp", "")
			}
		})
	}
}

// The core's default leads to the machine, and the machine's to the core.
func TestAnUnroutedDestinationIsUnreachable(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		datapath string
		setUp    []string
	}{"xdp": {"xdp", nil}, "tc": {"tc", nil}, "tun": {"tun", nil}, "beside a ruleset": {"auto", forwardRules("counter")}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := startWith(t, test.datapath, append(inFamilies("ip route add default via 10.0.1.1"), test.setUp...))
			for _, f := range lab.Families {
				n.waitPingSays([]string{"Destination Net Unreachable", "No route"}[f], f.Addrs("192.0.2.9")[0])
			}
		})
	}
}
