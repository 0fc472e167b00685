//go:build bench

package bench

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/outcome"
)

// Either box1 to box3 are boxes around an FRR core, or box2, box3 and the core
// are FRR routers with the full table and box1 forwards by a default route.
// The route server has cables of its own to the upstreams, whose next hops are
// on other links, and so need multihop.
//
//	                     +-- box2 -- up1    preferred, and cut
//	host -- box1 -- core +-- box3 -- up2
//	                     +-- server
var failoverTopology = lab.Topology{
	Links: []lab.Link{
		lab.Cable("host eth0 10.0.9.2/24", "box1 edge 10.0.9.1/24"),
		lab.Cable("box1 core 10.0.1.2/24", "core box1 10.0.1.1/24").WithMTU(1600),
		lab.Cable("box2 core 10.0.2.2/24", "core box2 10.0.2.1/24").WithMTU(1600),
		lab.Cable("box3 core 10.0.3.2/24", "core box3 10.0.3.1/24").WithMTU(1600),
		lab.Cable("server core 10.0.0.1/24", "core server 10.0.0.2/24"),
		lab.Cable("box2 edge 10.0.11.1/24", "up1 eth0 10.0.11.2/24"),
		lab.Cable("box3 edge 10.0.12.1/24", "up2 eth0 10.0.12.2/24"),
		lab.Cable("server up1 10.0.21.1/24", "up1 server 10.0.21.2/24"),
		lab.Cable("server up2 10.0.22.1/24", "up2 server 10.0.22.2/24"),
	},
	Routes: map[string][]string{
		"host":   {"default via 10.0.9.1"},
		"box1":   {"10.0.0.0/16 via 10.0.1.1"},
		"box2":   {"10.0.0.0/16 via 10.0.2.1"},
		"box3":   {"10.0.0.0/16 via 10.0.3.1"},
		"core":   {"10.0.9.0/24 via 10.0.1.2", "10.0.11.0/24 via 10.0.2.2", "10.0.12.0/24 via 10.0.3.2"},
		"server": {"10.0.0.0/16 via 10.0.0.2"},
		"up1":    {"default via 10.0.11.1"},
		"up2":    {"default via 10.0.12.1"},
	},
	Internet: []string{"up1", "up2"},
	Inside:   []string{"10.0.0.0/16"},
}

// The two full feeds of rrc06, each with an address in the lab as its one exit.
var failoverUpstreams = [2]lab.Peer{
	{Address: netip.MustParseAddr("10.0.11.2"), ASN: 2497},
	{Address: netip.MustParseAddr("10.0.12.2"), ASN: 4777},
}

const failoverDestinations, failoverRate = 1000, 5000

type failover struct {
	t     *testing.T
	feeds [2]routingTable
	to    []netip.Addr
	// nearest has the destinations tie, so that they use a set whose nearest member is cut.
	nearest bool
}

// One round is enough for FRR, whose outage is far longer.
func TestFailover(t *testing.T) {
	const title, whole, part = "Outage to 1,000 destinations when the preferred upstream is cut, ", "full table", "a tenth of it"
	units := []string{"ms until all are back", "packets lost, of 5,000 a second"}
	const sets = "full table, exits: nearest"
	full, tenth, tied := newFailover(t, 1, false), newFailover(t, 10, false), newFailover(t, 1, true)
	ours := compare(title+"with asnfwd", units, 3, contender{whole, full.withBoxes}, contender{part, tenth.withBoxes}, contender{sets, tied.withBoxes})
	atMost("outage of a set's member to that of a single exit", ours[sets][0]/ours[whole][0], 1.1)
	atMost("outage to one second", ours[whole][0]/1000, 1)
	atMost("outage to that with a tenth of the table", ours[whole][0]/ours[part][0], 2)
	theirs := compare(title+"with FRR alone", units, 1, contender{whole, full.withFRR}, contender{part, tenth.withFRR})
	atLeast("outage to asnfwd's", theirs[whole][0]/ours[whole][0], 5)
}

// newFailover keeps one prefix in every so many.
func newFailover(t *testing.T, every int, nearest bool) *failover {
	f := &failover{t: t, nearest: nearest}
	mrt, records := records2010(t)
	for i := 0; i < len(records); i += every {
		mrt = append(mrt, records[i]...)
	}
	offers := map[netip.Prefix]int{}
	for i, up := range failoverUpstreams {
		f.feeds[i] = readTable(t, bytes.NewReader(mrt), func(p bgp.DumpPeer) bool { return p.ASN == up.ASN })
		for route := range f.feeds[i].Routes() {
			offers[route.Prefix]++
		}
	}
	if nearest {
		both := readTable(t, bytes.NewReader(mrt), func(p bgp.DumpPeer) bool {
			return p.ASN == failoverUpstreams[0].ASN || p.ASN == failoverUpstreams[1].ASN
		})
		for route := range both.Routes() {
			if len(route.Offers) == 0 || route.Offers[0].Tie == 0 {
				offers[route.Prefix] = 1
			}
		}
	}
	prefixes := slices.SortedFunc(maps.Keys(offers), netip.Prefix.Compare)
	// A destination is in a prefix that both offer, and in no longer one.
	var candidates []netip.Addr
	for i, p := range prefixes[:len(prefixes)-1] {
		if offers[p] == 2 && p.Bits() <= 24 && !p.Overlaps(prefixes[i+1]) {
			candidates = append(candidates, p.Addr().Next())
		}
	}
	for i := range failoverDestinations {
		f.to = append(f.to, candidates[i*len(candidates)/failoverDestinations])
	}
	return f
}

func (f *failover) withBoxes() []float64 {
	r := newTrial(f.t, failoverTopology)
	defer r.end()
	core := r.Node("core").StartFRR(lab.FRRCore(ourAS, coreAddress, serverAddress))
	r.Node("core").IP("route add default via 10.0.1.2")
	others := r.kernelRoutes(core.Node)
	section, preference := asRouteServer, 200
	if f.nearest {
		section, preference = asNearestServer, 100
		r.Node("core").IP("route add 10.0.12.0/24 via 10.0.3.2 metric 20", "route delete 10.0.12.0/24 metric 0")
	}
	server := r.Node("server").StartAsnfwd(daemonConfig(serverAddress, section,
		coreAddress+" core", "10.0.1.2 box", "10.0.2.2 box", "10.0.3.2 box",
		fmt.Sprintf("{address: 10.0.21.2, asn: 2497, role: feed, passive: true, multihop: 2, local_pref: %d}", preference),
		"{address: 10.0.22.2, asn: 4777, role: feed, passive: true, multihop: 2}"))
	preferred := f.announce(r, "10.0.21.1", "10.0.22.1")
	processes := []*lab.Process{core.Daemons["bgpd"], core.Daemons["zebra"], server.Process}
	for i := 1; i <= 3; i++ {
		node := r.Node(fmt.Sprint("box", i))
		node.IP(fmt.Sprintf("route add 11.0.0.0/8 via 10.0.%d.1", i))
		box := node.StartAsnfwd(daemonConfig(fmt.Sprintf("10.0.%d.2", i), asBox, serverAddress+" feed"))
		box.WaitReady()
		processes = append(processes, box.Process)
	}
	r.Wait("the core's locators", func() error { return lab.Equal(r.kernelRoutes(core.Node)-others, r.status(server).CoreRoutes) })
	return f.cut(r, preferred, processes)
}

func (f *failover) withFRR() []float64 {
	r := newTrial(f.t, failoverTopology)
	defer r.end()
	r.Node("box1").IP("route add default via 10.0.1.1")
	routers := []*lab.FRR{r.Node("core").StartFRR(lab.FRRCore(ourAS, coreAddress, "10.0.2.2", "10.0.3.2") +
		"  neighbor 10.0.2.2 route-reflector-client\n  neighbor 10.0.3.2 route-reflector-client")}
	for i, up := range failoverUpstreams {
		routers = append(routers, r.Node(fmt.Sprint("box", i+2)).StartFRR(fmt.Sprintf(`route-map NOTHING deny 10
route-map IN permit 10
 set local-preference %[1]d
router bgp %[2]d
 bgp router-id 10.0.%[3]d.2
 neighbor 10.0.%[3]d.1 remote-as internal
 neighbor 10.0.%[3]d.1 timers connect 1
 neighbor %[4]s remote-as %[5]d
 neighbor %[4]s passive
 address-family ipv4 unicast
  neighbor %[4]s route-map IN in
  neighbor %[4]s route-map NOTHING out`, 200-100*i, ourAS, i+2, up.Address, up.ASN)))
	}
	preferred := f.announce(r, "10.0.11.1", "10.0.12.1")
	var processes []*lab.Process
	for i, router := range routers {
		r.until(time.Now(), router.Node.Name+"'s routes", f.feeds[i/2].Len(), func() int { return r.kernelRoutes(router.Node) })
		processes = append(processes, router.Daemons["bgpd"], router.Daemons["zebra"])
	}
	return f.cut(r, preferred, processes)
}

func (f *failover) announce(r *trial, neighbors ...string) (preferred *bgp.Announcer) {
	var announcers []*bgp.Announcer
	for i, up := range failoverUpstreams {
		announcers = append(announcers, f.feeds[i].replay(r, fmt.Sprint("up", i+1), up, bgp.Neighbor{Address: netip.MustParseAddr(neighbors[i])}))
	}
	for i, a := range announcers {
		r.Wait("an upstream to send its table", func() error { return lab.Equal(a.Neighbors()[0].Sent, f.feeds[i].Len()) })
	}
	return announcers[0]
}

// cut takes the preferred upstream's link and session away. Both contenders
// learn of it from the loss of carrier, so no timer is part of the outage.
func (f *failover) cut(r *trial, preferred *bgp.Announcer, processes []*lab.Process) []float64 {
	r.settle(processes...)
	stream := r.Node("host").Stream(failoverRate, f.to...)
	stream.WaitAt("up1", f.to...)
	before := time.Now()
	r.Node("up1").IP("link set eth0 down")
	preferred.Close()
	stream.WaitAt("up2", f.to...)
	// Packets that are lost seconds later, while routes are cleaned up, count too.
	stream.Continue(8 * failoverRate)

	packets := slices.DeleteFunc(stream.Stop().Packets, func(p outcome.Packet) bool { return p.At == "" && p.Sent.Before(before) })
	// The outage starts at the last packet that left by up1. It ends at the packet after
	// which all leave by up2. So a pause of the sender also counts as outage.
	from, to := 0, len(packets)-1
	for packets[from+1].At == "up1" {
		from++
	}
	for packets[to-1].At == "up2" {
		to--
	}
	outage := packets[to].Sent.Sub(packets[from].Sent)
	lost := len(slices.DeleteFunc(packets, func(p outcome.Packet) bool { return p.At != "" }))
	return []float64{outage.Seconds() * 1000, float64(lost)}
}
