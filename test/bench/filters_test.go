//go:build bench

package bench

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

func destinationOf(packet []byte) netip.Addr { return netip.AddrFrom4([4]byte(packet[16:])) }

// screenedRig is a translating box whose first exit is behind its edge port.
func screenedRig(t *testing.T, changes fib.Changes) *rig {
	r := xdpRig(t, changes, translate.Edge)
	r.program.Table().SetPlace(rigGateways[0], translate.Place{Port: r.in.Index})
	return r
}

// screening returns a contender for which the edge port has some settings. All
// share one rig, so that they differ in nothing else.
func (r *rig) screening(name string, edge xdp.Port, packets [][]byte, dropped func() uint64) contender {
	edge.Index, edge.Side, edge.MAC, edge.RefuseSource = r.in.Index, translate.Edge, r.in.HardwareAddr, true
	return contender{name, func() []float64 {
		r.box.Must(func() error {
			return r.program.SetPorts([]xdp.Port{edge, {Index: r.out.Index, Side: translate.Core, MAC: r.out.HardwareAddr}})
		})
		r.meter.Dropped = dropped
		return r.contender(name, packets).run()
	}}
}

// nftablesRig drops UDP to some addresses: in the forward chain of the family ip or,
// with the family netdev, at the earliest hook that nftables has.
func nftablesRig(t *testing.T, family string, victims []netip.Addr) *rig {
	return newRig(t, func(r *rig) {
		r.addRoutes([]kernelRoute{{netip.MustParsePrefix("0.0.0.0/0"), rigGateways[0]}})
		hook := map[string]string{"ip": "forward", "netdev": "ingress device " + r.in.Name}[family]
		elements := strings.ReplaceAll(strings.Trim(fmt.Sprint(victims), "[]"), " ", ", ")
		r.box.NFT(fmt.Sprintf(`table %s t {
			counter dropped { }
			set victims { type ipv4_addr; elements = { %s }; }
			chain c { type filter hook %s priority 0; ip daddr @victims ip protocol udp counter name dropped drop; }
		}`, family, elements, hook))
		r.meter.Dropped = func() (packets uint64) {
			_, count, _ := strings.Cut(r.box.Run("nft", "list", "counter", family, "t", "dropped"), "packets")
			_, _ = fmt.Sscan(count, &packets) // Without a count, the rig fails for lack of packets.
			return packets
		}
	})
}

// bareDropRig shows what it costs just to receive a frame and free it.
func bareDropRig(t *testing.T) *rig {
	return newRig(t, func(r *rig) { attachXDP(r.box, r.in.Name, r.meter.CountAndDrop(r.etherType())) })
}

func TestFilters(t *testing.T) {
	routes, random := rigRoutes(t), rand.New(rand.NewPCG(26, 26))
	byEdge := func(r fib.Route) bool { return r.Offers[0].Exit == rigGateways[0] }
	changes := boxChanges(t, routes)
	// A random address of a prefix may belong to a longer one, so the table has the last word.
	table, through := goBox(changes).Table, map[bool][]netip.Addr{}
	for _, behindEdge := range []bool{true, false} {
		for _, packet := range spreadPackets(slices.DeleteFunc(slices.Clone(routes), func(r fib.Route) bool { return byEdge(r) != behindEdge })) {
			a := destinationOf(packet)
			if (table.Lookup(a).Exit.Address == rigGateways[0]) == behindEdge {
				through[behindEdge] = append(through[behindEdge], a)
			}
		}
	}
	victims := slices.Compact(slices.SortedFunc(slices.Values(through[false][:1000]), netip.Addr.Compare))
	var rules []acl.Rule
	for _, victim := range victims {
		rules = append(rules, acl.Rule{ID: victim.String(), Action: acl.Drop, Clauses: []acl.Clause{
			acl.Addresses(acl.ToHigh, netip.PrefixFrom(victim, 32)), acl.OneOf(acl.Protocol, unix.IPPROTO_UDP),
		}})
	}
	packetsTo := func(destinations []netip.Addr) (packets [][]byte) {
		for range rigPackets {
			p := sample.Datagram(sample.Pick(random, destinations...), rigPacketSize)
			p.Source = sample.Pick(random, through[true]...)
			packets = append(packets, p.Bytes())
		}
		return packets
	}
	traffic, flood := packetsTo(through[false][1000:]), packetsTo(victims)

	box := screenedRig(t, changes)
	if err := acl.NewFilter(box.program).Replace(rules, nil); err != nil {
		t.Fatal(err)
	}
	const off, loose, strict, missed = "no checks", "a loose source check", "a strict source check", "1,000 rules, all missed"
	const dropping, atIngress, inForward = "dropped by one of 1,000 rules", "an nftables set, at ingress", "an nftables set, in forward"
	m := compare(fmt.Sprintf("Filters on XDP: 64-byte frames from and to addresses all over %d prefixes", len(routes)), rigUnits, rigRounds,
		box.screening(off, xdp.Port{}, traffic, nil),
		box.screening(loose, xdp.Port{LooseSource: true}, traffic, nil),
		box.screening(strict, xdp.Port{StrictSource: true}, traffic, nil),
		box.screening(missed, xdp.Port{Filtered: true}, traffic, nil),
		box.screening(dropping, xdp.Port{Filtered: true}, flood, func() uint64 { return box.program.Count(translate.DropFilter) }),
		bareDropRig(t).contender("a bare XDP drop", flood),
		nftablesRig(t, "netdev", victims).contender(atIngress, flood),
		nftablesRig(t, "ip", victims).contender(inForward, flood))
	for name, target := range map[string]float64{loose: 1.5, strict: 1.5, missed: 1.25} {
		atMost("the cost of "+name+", to none", m[name][1]/m[off][1], target)
	}
	for _, nftables := range []string{atIngress, inForward} {
		atLeast("dropping, to "+nftables, m[dropping][0]/m[nftables][0], 5)
	}
}
