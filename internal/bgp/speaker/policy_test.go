package speaker_test

import (
	"iter"
	"maps"
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/fib"
)

func locatorVia(locator, exit string) fib.LocatorRoute {
	return fib.LocatorRoute{Locator: netip.MustParseAddr(locator), Exit: netip.MustParseAddr(exit)}
}

func community(c gobgp.WellKnownCommunity) gobgp.PathAttributeInterface {
	return gobgp.NewPathAttributeCommunities([]uint32{uint32(c)})
}

func TestEachRoleIsSentItsOwnRoutes(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer, StartupWait: time.Hour, Announce: nets("198.51.100.0/24")},
		Neighbor{Address: lo(2), ASN: 65200, Feed: true, NextHop: netip.MustParseAddr("192.0.2.9"), Export: nets("0.0.0.0/0"), Prepend: 1},
		Neighbor{Address: lo(3), ASN: 65300, Feed: true, NextHop: netip.MustParseAddr("192.0.2.9"), Communities: []uint32{1<<16 | 2}},
		Neighbor{Address: lo(4), ASN: ourAS, Core: true},
		Neighbor{Address: lo(5), ASN: ourAS, Core: true, Feed: true},
		Neighbor{Address: lo(6), ASN: ourAS, Box: true},
	)
	exporting, other, core, border, box := r.session(2, 65200), r.session(3, 65300), r.session(4, ourAS), r.session(5, ourAS), r.session(6, ourAS)
	exporting.announce("20.0.0.0/8", via("192.0.2.1", 65200, 7))
	exporting.announce("0.0.0.0/0", via("192.0.2.1", 65200))
	exporting.announce("21.0.0.0/8", via("192.0.2.1", 65200), community(gobgp.COMMUNITY_NO_ADVERTISE))
	exporting.announce("30.0.0.0/8", via("192.0.2.1", 65200)) // a customer's, which has the higher LOCAL_PREF
	other.announce("20.0.0.0/8", via("192.0.2.2", 65300, 8, 7))
	core.announce("30.0.0.0/8", via("10.0.0.4", 64600, 64601, 64602), gobgp.NewPathAttributeLocalPref(200))
	core.announce("31.0.0.0/8", via("10.0.0.4"), community(gobgp.COMMUNITY_NO_EXPORT))
	core.announce("0.0.0.0/0", via("10.0.0.4"))
	border.announce("40.0.0.0/8", via("10.0.0.5", 9))
	border.announce("41.0.0.0/8", via("10.0.0.5"))
	box.announce("50.0.0.0/8", via("10.0.0.6", 5))
	r.do(func() {
		r.v4().TellCore(locatorVia("11.0.0.7", "192.0.2.1"), time.Unix(1.9e9, 0))
		r.v4().TellBoxes(locatorVia("11.128.2.1", "192.0.2.1"))
	})
	for _, w := range []*router{box, exporting, other, core, border} {
		w.finish()
	}

	r.wantRoutes(map[string]string{
		"0.0.0.0/0": "65200@192.0.2.1", "20.0.0.0/8": "7@192.0.2.1 7@192.0.2.2", "21.0.0.0/8": "65200@192.0.2.1", "40.0.0.0/8": "9@10.0.0.5",
		"30.0.0.0/8": "native", "31.0.0.0/8": "native", "41.0.0.0/8": "native", "198.51.100.0/24": "native",
	})
	exporting.wantTable(map[string]string{
		"198.51.100.0/24": "[65000 65000 {Nexthop: 192.0.2.9}]",
		"30.0.0.0/8":      "[65000 65000 64600 64601 64602 {Nexthop: 192.0.2.9}]",
		"41.0.0.0/8":      "[65000 65000 {Nexthop: 192.0.2.9}]",
	})
	other.wantTable(map[string]string{"198.51.100.0/24": "[65000 {Nexthop: 192.0.2.9} {Communities: 1:2}]"})
	const (
		boxLocator = "[ {Nexthop: 192.0.2.1} {LocalPref: 100} {Communities: no-export}]"
		locator    = "[ {Nexthop: 192.0.2.1} {Med: 2100000000} {LocalPref: 100} {Communities: no-export}]"
		ours       = "[ {Nexthop: 127.0.0.1} {LocalPref: 100}]"
		fromCore   = " {Originator: 10.0.0.4} {ClusterList: [10.0.0.1]}]"
		fromBorder = " {Nexthop: 10.0.0.5} {LocalPref: 100} {Originator: 10.0.0.5} {ClusterList: [10.0.0.1]}]"
		customer   = "[64600 64601 64602 {Nexthop: 10.0.0.4} {LocalPref: 200}" + fromCore
		inside     = "[ {Nexthop: 10.0.0.4} {LocalPref: 100} {Communities: no-export}" + fromCore
	)
	core.wantTable(map[string]string{"11.0.0.7/32": locator, "41.0.0.0/8": "[" + fromBorder})
	border.wantTable(map[string]string{
		"11.0.0.7/32": locator, "198.51.100.0/24": ours, "30.0.0.0/8": customer, "31.0.0.0/8": inside,
		"0.0.0.0/0": "[ {Nexthop: 10.0.0.4} {LocalPref: 100}" + fromCore,
	})
	box.wantTable(map[string]string{
		"11.128.2.1/32": boxLocator, "198.51.100.0/24": ours, "30.0.0.0/8": customer, "31.0.0.0/8": inside,
		"0.0.0.0/0": "[65200 {Nexthop: 192.0.2.1} {LocalPref: 100}]", "20.0.0.0/8": "[65200 7 {Nexthop: 192.0.2.1} {LocalPref: 100}]",
		"40.0.0.0/8": "[9" + fromBorder, "41.0.0.0/8": "[" + fromBorder,
	})

	var sent []string
	var routes iter.Seq[speaker.Route]
	var err error
	r.do(func() { routes, err = r.Routes(lo(2), true, netip.MustParsePrefix("30.0.0.0/7")) })
	for route := range routes {
		sent = append(sent, route.Prefix.String()+" "+route.Path)
	}
	if err != nil || len(sent) != 1 || sent[0] != "30.0.0.0/8 65000 65000 64600 64601 64602" {
		t.Errorf("Routes gives %q, %v", sent, err)
	}
}

func TestRoutesThatAFeedMayNotSendAreRefusedAndCounted(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer, Announce: nets("198.51.100.0/24")}, Neighbor{Address: lo(2), ASN: 65200, Feed: true})
	w := r.session(2, 65200)
	w.announce("20.0.0.0/8", via("192.0.2.1", 65200)) // replaced by a bad route, so withdrawn
	for _, hop := range []string{"11.0.0.1", "0.0.0.0", "224.0.0.5", "255.255.255.255", "240.0.0.1", "0.1.2.3"} {
		w.announce("20.0.0.0/8", via(hop, 65200))
	}
	w.announce("11.0.254.176/32", via("192.0.2.1", 65200))
	w.announce("198.51.100.0/24", via("192.0.2.1", 65200))
	w.announce("198.51.100.128/25", via("192.0.2.1", 65200))
	w.announce("21.0.0.0/8", via("192.0.2.1", 65200, ourAS, 7))
	w.announce("22.0.0.0/8", via("192.0.2.1"))
	w.announce("23.0.0.0/8", via("192.0.2.1", 65200, 0))
	forged := gobgp.NewPathAttributeLargeCommunities([]*gobgp.LargeCommunity{gobgp.NewLargeCommunity(ourAS, 0x41534e01, 0)})
	w.announce("11.2.0.0/16", via("192.0.2.1", 65200, 9), forged)
	w.announce("198.51.0.0/16", via("192.0.2.1", 65200, 9))
	r.wantRoutes(map[string]string{"11.2.0.0/16": "9@192.0.2.1", "198.51.0.0/16": "9@192.0.2.1", "198.51.100.0/24": "native"})
	want := map[string]uint64{policy.RejectNextHop: 6, policy.RejectLocator: 1, policy.RejectOwnPrefix: 2, policy.RejectLoop: 1, policy.RejectMalformed: 2}
	got := r.status(0).Routes[0].Rejected
	if !maps.Equal(got, want) {
		t.Errorf("rejected %v, want %v", got, want)
	}
}

func TestOriginLocatorsAreExchangedWithTheirPaths(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer},
		Neighbor{Address: lo(2), ASN: 2, Feed: true, ExchangeLocators: true, NextHop: netip.MustParseAddr("192.0.2.9")},
		Neighbor{Address: lo(3), ASN: 3, Feed: true, ExchangeLocators: true, NextHop: netip.MustParseAddr("192.0.2.9")},
		Neighbor{Address: lo(4), ASN: 4, Feed: true},
	)
	two, three, upstream := r.session(2, 2), r.session(3, 3), r.session(4, 4)
	two.announce("11.0.0.7/32", via("192.0.2.2", 2, 7))
	two.announce("11.0.0.8/32", via("192.0.2.2", 2, 7))   // another origin's
	two.announce("11.128.2.4/32", via("192.0.2.2", 2, 7)) // an exit's
	two.finish()
	upstream.announce("20.0.0.0/8", via("192.0.2.4", 4, 6, 9))
	upstream.announce("21.0.0.0/8", via("192.0.2.4", 4, 9))
	r.until("End-of-RIB", func() bool { return r.Neighbors()[0].Complete })
	r.wantRoutes(map[string]string{"11.0.0.7": "192.0.2.2 [] [2]", "20.0.0.0/8": "9@192.0.2.4", "21.0.0.0/8": "9@192.0.2.4"})
	r.do(func() {
		r.v4().TellBoxes(locatorVia("11.0.0.7", "192.0.2.2"))
		r.v4().TellBoxes(locatorVia("11.0.0.9", "192.0.2.4"))
		r.v4().TellBoxes(locatorVia("11.128.2.4", "192.0.2.4"))
	})
	want := map[string]string{"11.0.253.232/32": "[65000 {Nexthop: 192.0.2.9}]", "11.0.0.9/32": "[65000 4 9 {Nexthop: 192.0.2.9}]"}
	two.wantTable(want)
	want["11.0.0.7/32"] = "[65000 2 7 {Nexthop: 192.0.2.9}]"
	three.wantTable(want)
	upstream.wantTable(map[string]string{})

	upstream.withdraw("21.0.0.0/8")
	want["11.0.0.9/32"] = "[65000 4 6 9 {Nexthop: 192.0.2.9}]"
	three.wantTable(want)
}

func TestReconfigureKeepsSessionsWhereItCan(t *testing.T) {
	feed := Neighbor{Address: lo(2), ASN: 65200, Feed: true, Passive: true}
	gone := Neighbor{Address: lo(3), ASN: 65300, Feed: true, Passive: true}
	r := startRig(t, 1, Options{Role: policy.RouteServer}, feed, gone)
	w, leaving := r.session(2, 65200), r.session(3, 65300)
	w.announce("20.1.0.0/16", via("192.0.2.1", 65200))
	leaving.announce("21.0.0.0/8", via("192.0.2.2", 65300))
	r.wantRoutes(map[string]string{"20.1.0.0/16": "65200@192.0.2.1", "21.0.0.0/8": "65300@192.0.2.2"})

	feed.Prepend, feed.LocalPref = 1, new(uint32(200))
	r.do(func() {
		if err := r.Reconfigure([]Neighbor{feed}, nets("20.0.0.0/8")); err != nil {
			t.Error(err)
		}
	})
	r.wantRoutes(map[string]string{"20.0.0.0/8": "native"})
	w.wantTable(map[string]string{"20.0.0.0/8": "[65000 65000 {Nexthop: 127.0.0.1}]"})
	w.until("a request to repeat its routes", func() bool { return w.refresh })
	got := leaving.closing()
	if got != "6/9" || r.status(0).Sessions != 1 {
		t.Errorf("the removed neighbor got %s, and the other has had %d sessions", got, r.status(0).Sessions)
	}
}
