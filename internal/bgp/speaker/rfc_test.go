package speaker_test

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

var server = Options{Role: policy.RouteServer}

type capabilities = []gobgp.ParameterCapabilityInterface

// manyPaths opens an iBGP session that receives ADD-PATH.
func (r *rig) manyPaths(from byte) *router {
	w := r.session(from, ourAS, gobgp.NewCapFourOctetASNumber(ourAS), graceful(true),
		gobgp.NewCapAddPath([]*gobgp.CapAddPathTuple{gobgp.NewCapAddPathTuple(gobgp.RF_IPv4_UC, gobgp.BGP_ADD_PATH_RECEIVE)}))
	w.options.AddPath = map[gobgp.RouteFamily]gobgp.BGPAddPathMode{gobgp.RF_IPv4_UC: gobgp.BGP_ADD_PATH_BOTH}
	return w
}

// wantHops reads until the table has exactly these paths, as "prefix [id] by hop".
func (w *router) wantHops(want ...string) {
	w.t.Helper()
	w.until(fmt.Sprint(want), func() bool {
		var got []string
		for key, attrs := range w.table {
			_, hop, _ := strings.Cut(attrs, "{Nexthop: ")
			hop, _, _ = strings.Cut(hop, "}")
			got = append(got, key+" by "+hop)
		}
		slices.Sort(got)
		return w.endOfRIB && slices.Equal(got, want)
	})
}

func TestTheCoreHasEveryPathToACustomerAndNoStaleOneBesideALiveOne(t *testing.T) {
	var cores []Neighbor
	for n := range byte(4) {
		cores = append(cores, Neighbor{Address: lo(2 + n), ASN: ourAS, Core: true})
	}
	r := startRig(t, 1, server, cores...)
	preferred, backup, many, one := r.manyPaths(2), r.manyPaths(3), r.manyPaths(4), r.session(5, ourAS)
	preferred.announce("30.0.0.0/8", via("10.0.0.2", 64600), gobgp.NewPathAttributeLocalPref(200))
	backup.announce("30.0.0.0/8", via("10.0.0.3", 64600))
	many.wantHops("30.0.0.0/8 1 by 10.0.0.2", "30.0.0.0/8 2 by 10.0.0.3")
	preferred.wantHops("30.0.0.0/8 1 by 10.0.0.3")
	one.wantHops("30.0.0.0/8 by 10.0.0.2")

	preferred.conn.Close()
	many.wantHops("30.0.0.0/8 1 by 10.0.0.3")
	one.wantHops("30.0.0.0/8 by 10.0.0.3")
	backup.withdraw("30.0.0.0/8")
	one.wantHops("30.0.0.0/8 by 10.0.0.2")
}

func TestABackupCustomerIsPassedOnOnlyWhileItIsBest(t *testing.T) {
	r := startRig(t, 1, server, Neighbor{Address: lo(2), ASN: 65200, Feed: true, Export: nets("30.0.0.0/8")},
		Neighbor{Address: lo(3), ASN: ourAS, Core: true}, Neighbor{Address: lo(4), ASN: ourAS, Core: true})
	west, holder, other := r.session(2, 65200), r.session(3, ourAS), r.session(4, ourAS)
	holder.announce("30.0.0.0/8", via("10.0.0.3", 64600), gobgp.NewPathAttributeLocalPref(80))
	west.wantHops("30.0.0.0/8 by 127.0.0.1")
	other.wantHops("30.0.0.0/8 by 10.0.0.3")
	west.announce("30.0.0.0/8", via("192.0.2.1", 65200, 7, 64600))
	r.wantRoutes(map[string]string{"30.0.0.0/8": "64600@192.0.2.1"})
	west.wantHops()
	other.wantHops()
	west.withdraw("30.0.0.0/8")
	r.wantRoutes(map[string]string{"30.0.0.0/8": "native"})
	other.wantHops("30.0.0.0/8 by 10.0.0.3")
}

func TestABordersOwnRoutesAreToldFromTheInternets(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer, Announce: nets("30.0.0.0/8")},
		Neighbor{Address: lo(2), ASN: ourAS, Feed: true, Core: true, Customers: []uint32{1<<16 | 2}, LargeCustomers: [][3]uint32{{1, 2, 3}}},
		Neighbor{Address: lo(3), ASN: ourAS, Core: true})
	border, core := r.session(2, ourAS), r.session(3, ourAS)
	confederation := via("10.0.0.2")
	confederation[1] = gobgp.NewPathAttributeAsPath([]gobgp.AsPathParamInterface{gobgp.NewAs4PathParam(wire.SegmentConfedSequence, []uint32{64512})})
	border.announce("30.1.0.0/16", via("10.0.0.2", 64600), community(1<<16|2))
	border.announce("30.2.0.0/16", confederation)
	border.announce("30.3.0.0/16", via("10.0.0.2", 64600))
	border.announce("40.0.0.0/8", via("10.0.0.2", 64600), gobgp.NewPathAttributeLargeCommunities([]*gobgp.LargeCommunity{gobgp.NewLargeCommunity(1, 2, 3)}))
	border.announce("41.0.0.0/8", via("10.0.0.2", 7))
	r.wantRoutes(map[string]string{"30.0.0.0/8": "native", "30.1.0.0/16": "native", "30.2.0.0/16": "native", "40.0.0.0/8": "native", "41.0.0.0/8": "7@10.0.0.2"})
	core.wantHops("30.1.0.0/16 by 10.0.0.2", "30.2.0.0/16 by 10.0.0.2", "40.0.0.0/8 by 10.0.0.2")
}

func TestAFeedsRoutesWithAnEmptyPath(t *testing.T) {
	r := startRig(t, 1, server, Neighbor{Address: lo(2), ASN: ourAS, Feed: true})
	feed := r.session(2, ourAS)
	redistributed := via("10.0.0.2")
	redistributed[0] = gobgp.NewPathAttributeOrigin(wire.OriginIncomplete)
	feed.announce("0.0.0.0/0", via("10.0.0.2"))
	feed.announce("21.0.0.0/8", via("192.0.2.1")) // a static route to an upstream
	feed.announce("22.0.0.0/8", redistributed)    // the same with next-hop-self
	feed.announce("23.0.0.0/8", via("10.0.0.2"))  // a network of ours
	feed.announce("24.0.0.0/8", via("10.0.0.9"))  // another router's
	feed.announce("20.0.0.0/8", via("192.0.2.1", 7))
	r.wantRoutes(map[string]string{
		"0.0.0.0/0": "0@10.0.0.2", "20.0.0.0/8": "7@192.0.2.1", "21.0.0.0/8": "0@192.0.2.1", "22.0.0.0/8": "0@10.0.0.2", "23.0.0.0/8": "native", "24.0.0.0/8": "native",
	})
}

func TestABoxHearsOfDiscardsExitsAndSetsThatNoFeedCanForge(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer, Announce: nets("30.0.0.0/8")},
		Neighbor{Address: lo(2), ASN: ourAS, Feed: true}, Neighbor{Address: lo(9), ASN: ourAS, Box: true}, Neighbor{Address: lo(4), ASN: ourAS, Core: true})
	box := startRig(t, 9, Options{}, Neighbor{Address: lo(1), Port: r.port(), ASN: ourAS, Feed: true})
	feed, core := r.session(2, ourAS), r.manyPaths(4)
	blackhole := gobgp.NewPathAttributeCommunities([]uint32{wire.Blackhole, wire.NoAdvertise})
	feed.announce("20.0.0.0/8", via("192.0.2.1", 7), gobgp.NewPathAttributeLargeCommunities([]*gobgp.LargeCommunity{gobgp.NewLargeCommunity(ourAS, 0x41534e03, 0)}))
	feed.announce("21.0.0.0/8", via("192.0.2.1"), community(gobgp.COMMUNITY_NO_ADVERTISE))
	feed.announce("20.0.0.1/32", via("192.0.2.66", 7), blackhole)
	feed.announce("30.0.0.1/32", via("192.0.2.66"))
	feed.announce("30.0.0.2/32", via("192.0.2.1", 7))
	members := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3")}
	set := fib.LocatorRoute{Locator: netip.MustParseAddr("11.200.0.1"), Exit: members[0], Set: &fib.Set{Members: members, Paths: members[1:]}}
	r.do(func() {
		r.v4().Table().SetHops(map[netip.Addr]rib.HopState{netip.MustParseAddr("192.0.2.66"): {Verdict: rib.Discarding}})
		r.v4().TellBoxes(set)
		r.v4().TellCore(set, time.Time{})
	})
	box.wantRoutes(map[string]string{
		"20.0.0.0/8": "7@192.0.2.1", "21.0.0.0/8": "0@192.0.2.1", "20.0.0.1/32": "discard", "30.0.0.0/8": "native", "30.0.0.1/32": "discard",
		"11.200.0.1": "{[192.0.2.1 192.0.2.2 192.0.2.3] [192.0.2.2 192.0.2.3]}",
	})
	core.wantHops("11.200.0.1/32 1 by 192.0.2.2", "11.200.0.1/32 2 by 192.0.2.3")
}

func TestWhoBlocksSets(t *testing.T) {
	r := startRig(t, 1, server, Neighbor{Address: lo(2), ASN: ourAS, Core: true}, Neighbor{Address: lo(3), ASN: ourAS, Box: true})
	blocker := func(want netip.Addr) {
		t.Helper()
		r.until(fmt.Sprint("the blocker ", want), func() bool {
			n := r.v4().BlocksSets()
			return n == nil && !want.IsValid() || n != nil && n.Address == want
		})
	}
	released := r.session(3, ourAS, linkCaps(wire.SideBox, gobgp.BGP_ADD_PATH_RECEIVE)...)
	blocker(lo(3))
	released.conn.Close()
	blocker(netip.Addr{})
	core := r.session(2, ourAS, gobgp.NewCapFourOctetASNumber(ourAS), graceful(true))
	core.wantHops()
	core.conn.Close()
	r.until("the restart", func() bool { return r.Neighbors()[0].State != "established" })
	blocker(lo(2)) // It still forwards.
	r.manyPaths(2)
	blocker(netip.Addr{})
}

func TestCommunitiesThatLowerARoute(t *testing.T) {
	r := startRig(t, 1, server, Neighbor{Address: lo(2), ASN: 65200, Feed: true, LocalPref: new(uint32(500))}, Neighbor{Address: lo(3), ASN: ourAS, Feed: true})
	outside, inside := r.session(2, 65200), r.session(3, ourAS)
	outside.announce("20.0.0.0/8", via("192.0.2.1", 65200), community(gobgp.WellKnownCommunity(wire.GracefulShutdown)))
	outside.announce("21.0.0.0/8", via("192.0.2.1", 65200), community(gobgp.COMMUNITY_LLGR_STALE))
	inside.announce("20.0.0.0/8", via("192.0.2.2", 8, 9), gobgp.NewPathAttributeLocalPref(1))
	inside.announce("21.0.0.0/8", via("192.0.2.2", 8, 9), gobgp.NewPathAttributeLocalPref(0))
	r.wantRoutes(map[string]string{"20.0.0.0/8": "9@192.0.2.2 65200@192.0.2.1", "21.0.0.0/8": "9@192.0.2.2 65200@192.0.2.1"})
	r.do(func() {
		got, _ := r.Best(nets("20.0.0.0/8")[0], netip.MustParseAddr("192.0.2.1"))
		if fmt.Sprint(got.LocalPref, got.Communities) != "0 [graceful-shutdown]" {
			t.Errorf("it is shown as %+v", got)
		}
	})
}

func TestARestartedBorderIsNotLeftWaitingForUs(t *testing.T) {
	t.Parallel()
	r := startRig(t, 1, Options{Role: policy.RouteServer, StartupWait: time.Hour, StaleTime: time.Hour},
		Neighbor{Address: lo(2), ASN: ourAS, Feed: true, Core: true}, Neighbor{Address: lo(3), ASN: ourAS, Core: true})
	border := r.session(2, ourAS, gobgp.NewCapFourOctetASNumber(ourAS), gobgp.NewCapGracefulRestart(true, true, 120, nil))
	core := r.session(3, ourAS)
	core.finish()
	border.wantHops()
	offered := border.open.OptParams[0].(*gobgp.OptionParameterCapability).Capability
	if !slices.ContainsFunc(offered, func(c gobgp.ParameterCapabilityInterface) bool {
		return c.Code() == gobgp.BGP_CAP_LONG_LIVED_GRACEFUL_RESTART
	}) {
		t.Errorf("no long-lived graceful restart in %v", offered)
	}
	r.do(func() {
		if r.Complete() || r.Served(lo(3)) {
			t.Error("the core was served without the border's routes")
		}
	})
	border.finish()
	core.wantHops()
}

func TestARouteThatFillsAnUpdateIsSentAndALongerOneIsCounted(t *testing.T) {
	r := startRig(t, 1, server, Neighbor{Address: lo(2), ASN: ourAS, Core: true}, Neighbor{Address: lo(3), ASN: ourAS, Core: true})
	from, to := r.session(2, ourAS), r.session(3, ourAS)
	// Reflected: 23 of frame, 4+3+7+7+7+7 of other attributes, 4 of this one's head, and 2 of prefix.
	const fits = wire.MaxMessage - 23 - 35 - 4 - 2
	from.announce("30.0.0.0/8", via("10.0.0.2"), gobgp.NewPathAttributeUnknown(0xd0, 200, make([]byte, fits)))
	to.wantHops("30.0.0.0/8 by 10.0.0.2")
	from.announce("30.0.0.0/8", via("10.0.0.2"), gobgp.NewPathAttributeUnknown(0xd0, 200, make([]byte, fits+1)))
	to.wantHops()
	n := r.status(1)
	if n.Routes[0].Sent != 0 || n.Unsent == 0 || !strings.Contains(fmt.Sprint(n.Problems), "30.0.0.0/8: its attributes are too long") {
		t.Errorf("%+v", n)
	}
}

func TestAnIPv4RouteWithAnIPv6NextHopReplacesTheOldOne(t *testing.T) {
	r := startRig(t, 1, server, Neighbor{Address: lo(2), ASN: 65200, Feed: true})
	w := r.session(2, 65200)
	w.announce("20.0.0.0/8", via("192.0.2.1", 65200))
	r.wantRoutes(map[string]string{"20.0.0.0/8": "65200@192.0.2.1"})
	w.raw(wire.AppendMessage(nil, gobgp.BGP_MSG_UPDATE, updateBody(hexOrigin+hexPath+"800e17 000101 10 20010db8000000000000000000000001 00 0814", "")))
	r.wantRoutes(map[string]string{})
	got := r.status(0).Routes[0].Rejected[policy.RejectNextHop]
	if got != 1 {
		t.Errorf("counted %d", got)
	}
}

func TestAFeedThatReadsNothingLosesItsRoutes(t *testing.T) {
	t.Parallel()
	var announce []netip.Prefix
	for i := range uint32(4000) {
		announce = append(announce, netip.PrefixFrom(wire.IDAddr(30<<24+i), 32))
	}
	// So many communities leave room for a few prefixes in each UPDATE.
	feed := Neighbor{Address: lo(2), ASN: 65200, Feed: true, Passive: true, Communities: make([]uint32, 1007)}
	r := startRig(t, 1, Options{Role: policy.RouteServer, SendHold: time.Second}, feed)
	w := r.session(2, 65200, gobgp.NewCapFourOctetASNumber(65200), graceful(true))
	_ = w.conn.(*net.TCPConn).SetReadBuffer(1)
	w.announce("20.0.0.0/8", via("192.0.2.1", 65200))
	r.wantRoutes(map[string]string{"20.0.0.0/8": "65200@192.0.2.1"})
	r.do(func() {
		_ = r.Reconfigure([]Neighbor{feed}, announce)
	})
	r.until("the send hold timer", func() bool {
		return strings.Contains(r.Neighbors()[0].LastError, "send hold time") && r.routes["20.0.0.0/8"] == ""
	})
}
