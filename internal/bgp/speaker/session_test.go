package speaker_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/channel"
)

func TestStrangersAndWrongASesGetNoSession(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer}, Neighbor{Address: lo(2), ASN: 65200, Feed: true})
	stranger := r.connect(9)
	if stranger.closing() != "none" || stranger.open != nil {
		t.Error("a stranger was sent an OPEN")
	}
	w := r.connect(2)
	w.send(gobgp.NewBGPOpenMessage(65201, 90, "10.0.0.2", nil))
	got := w.closing()
	if got != "2/2" {
		t.Errorf("NOTIFICATION %s", got)
	}
	r.until("the cause", func() bool { return strings.Contains(r.Neighbors()[0].LastError, "expected 65200, received 65201") })
}

func TestABusyPortNamesTheRemedy(t *testing.T) {
	r := startRig(t, 1, Options{})
	_, err := speaker.New(Options{Listen: r.at})
	if err == nil || !strings.Contains(err.Error(), `is in use; stop the other BGP daemon`) {
		t.Fatalf("got %v", err)
	}
}

func TestASilentFeedLosesItsRoutesAndItsExit(t *testing.T) {
	t.Parallel()
	r := startRig(t, 1, Options{Role: policy.RouteServer},
		Neighbor{Address: lo(2), ASN: 65200, Feed: true, HoldTime: 3 * time.Second}, Neighbor{Address: lo(3), ASN: 65300, Feed: true})
	silent, timeless := r.session(2, 65200, gobgp.NewCapFourOctetASNumber(65200), graceful(true)), r.session(3, 65300)
	silent.announce("20.0.0.0/8", via("192.0.2.1", 65200))
	silent.announce("21.0.0.0/8", via("192.0.2.2", 65200))
	timeless.announce("22.0.0.0/8", via("192.0.2.2", 65300))
	got := silent.closing()
	if got != "4/0" {
		t.Errorf("NOTIFICATION %s", got)
	}
	// The other has hold time 0, and has been as silent.
	r.wantRoutes(map[string]string{"22.0.0.0/8": "65300@192.0.2.2"})
	r.until("one exit lost", func() bool { return fmt.Sprint(r.Lost()) == "[192.0.2.1]" })
	timeless.announce("20.0.0.0/8", via("192.0.2.1", 65300))
	r.until("the exit back", func() bool { return len(r.Lost()) == 0 })
}

func TestMaxPrefixesBarsANeighborUntilItIsReset(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer}, Neighbor{Address: lo(2), ASN: 65200, Feed: true, MaxPrefixes: 2})
	w := r.session(2, 65200, gobgp.NewCapFourOctetASNumber(65200))
	w.send(gobgp.NewBGPUpdateMessage(nil, via("192.0.2.1", 65200), nlri("20.0.0.0/8", "21.0.0.0/8", "22.0.0.0/8")))
	got := w.closing()
	if got != "6/1" {
		t.Errorf("NOTIFICATION %s", got)
	}
	r.wantRoutes(map[string]string{})
	again := r.connect(2)
	if again.closing() != "none" || again.open != nil || r.status(0).State != "idle" {
		t.Error("it was let back in")
	}
	r.do(func() { _ = r.Reset(lo(2)) })
	r.session(2, 65200)
}

func TestARestartingFeedKeepsItsRoutesUntilEndOfRIB(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer}, Neighbor{Address: lo(2), ASN: 65200, Feed: true})
	caps := []gobgp.ParameterCapabilityInterface{gobgp.NewCapFourOctetASNumber(65200), graceful(true)}
	w := r.session(2, 65200, caps...)
	w.announce("20.0.0.0/8", via("192.0.2.1", 65200))
	w.announce("21.0.0.0/8", via("192.0.2.1", 65200))
	w.wantTable(map[string]string{})
	w.conn.Close()
	r.until("stale routes", func() bool { return r.Neighbors()[0].Routes[0].Stale == 2 })
	w = r.session(2, 65200, caps...)
	w.announce("20.0.0.0/8", via("192.0.2.1", 65200, 7))
	r.wantRoutes(map[string]string{"20.0.0.0/8": "7@192.0.2.1", "21.0.0.0/8": "65200@192.0.2.1"})
	w.finish()
	r.wantRoutes(map[string]string{"20.0.0.0/8": "7@192.0.2.1"})

	// A second restart before End-of-RIB ends what was stale from the first.
	w.wantTable(map[string]string{})
	w.conn.Close()
	r.until("stale routes", func() bool { return r.Neighbors()[0].Routes[0].Stale == 1 })
	w = r.session(2, 65200, caps...)
	w.announce("22.0.0.0/8", via("192.0.2.1", 65200))
	r.wantRoutes(map[string]string{"20.0.0.0/8": "7@192.0.2.1", "22.0.0.0/8": "65200@192.0.2.1"})
	w.conn.Close()
	r.wantRoutes(map[string]string{"22.0.0.0/8": "65200@192.0.2.1"})
}

func TestTheCoreIsSentNothingUntilEveryFeedIsComplete(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer, StartupWait: time.Hour},
		Neighbor{Address: lo(2), ASN: 65200, Feed: true}, Neighbor{Address: lo(3), ASN: 65300, Feed: true}, Neighbor{Address: lo(4), ASN: ourAS, Core: true})
	r.do(func() { r.v4().TellCore(locatorVia("11.0.0.7", "192.0.2.1"), time.Time{}) })
	core, first := r.session(4, ourAS), r.session(2, 65200)
	core.finish()
	first.finish()
	first.wantTable(map[string]string{})
	r.until("both complete", func() bool { return r.Neighbors()[0].Complete && r.Neighbors()[2].Complete })
	r.do(func() {
		if r.Complete() || r.Served(lo(4)) {
			t.Error("the core was served while a feed had not even connected")
		}
	})
	r.session(3, 65300).finish()
	core.until("End-of-RIB", func() bool { return core.endOfRIB })
	if len(core.table) != 1 {
		t.Errorf("End-of-RIB came after %v", core.table)
	}
	r.Close(true)
	got := core.closing()
	if got != "none" {
		t.Errorf("stopping sent the NOTIFICATION %s, which would flush the core", got)
	}
}

func TestASlowReaderCostsNoMoreThanTheTable(t *testing.T) {
	const size, rounds = 2000, 40
	r := startRig(t, 1, Options{Role: policy.RouteServer}, Neighbor{Address: lo(2), ASN: 65200, Feed: true}, Neighbor{Address: lo(3), ASN: ourAS, Box: true})
	feed, box := r.session(2, 65200), r.session(3, ourAS)
	// Every round replaces the whole table by prefixes never seen before, each
	// with a long path of its own, while the box reads nothing.
	encoder := wire.Encoder{AS4: true}
	nth := func(n int) netip.Prefix { return netip.PrefixFrom(wire.IDAddr(uint32(20<<24+n<<8)), 24) }
	table := func(round int, announce bool) (b []byte) {
		for i := range size {
			var encoded wire.Encoded
			if announce {
				path := wire.AppendSegments(nil, wire.SegmentSequence, append(slices.Repeat([]uint32{65200}, 40), uint32(1+i)))
				encoded = encoder.Encode(&wire.Attrs{NextHop: netip.MustParseAddr("192.0.2.1"), Path: wire.ASPath(path)})
			}
			b = encoder.AppendUpdates(b, encoded, []wire.Change{{Prefix: nth(round*size + i)}})
		}
		return b
	}
	for round := range rounds {
		feed.raw(table(round, true))
		if round > 0 {
			feed.raw(table(round-1, false))
		}
	}
	feed.finish()
	r.until("the last round", func() bool { return r.Neighbors()[0].Complete })
	r.do(func() {
		// Two rounds overlap, and the box may have been sent two more.
		n := r.Neighbors()[1]
		if r.v4().Table().Index().Last() > 4*size+1 || n.Routes[0].Queued > 4*size || n.Routes[0].Queued == 0 {
			t.Errorf("%d entries and %d queued after %d prefixes came and went", r.v4().Table().Index().Last(), n.Routes[0].Queued, size*rounds)
		}
	})
	last := nth(rounds*size - 1).String()
	box.until("the last table and no more", func() bool {
		return len(box.table) == size && box.table[last] != "" && r.status(1).Routes[0].Queued == 0
	})
}

func TestABoxGetsEveryExitInOrderAndOutlivesItsRouteServers(t *testing.T) {
	var servers []*rig
	var feeds []*router
	var neighbors []Neighbor
	for _, n := range []byte{1, 2} {
		s := startRig(t, n, Options{Role: policy.RouteServer},
			Neighbor{Address: lo(5), ASN: 65200, Feed: true}, Neighbor{Address: lo(6), ASN: ourAS, Core: true}, Neighbor{Address: lo(9), ASN: ourAS, Box: true})
		feed := s.session(5, 65200, gobgp.NewCapFourOctetASNumber(65200), graceful(false),
			gobgp.NewCapAddPath([]*gobgp.CapAddPathTuple{gobgp.NewCapAddPathTuple(gobgp.RF_IPv4_UC, gobgp.BGP_ADD_PATH_SEND)}))
		for id, path := range []string{"0203 0000feb0 00000008 00000007 400304c0000201", "0201 00000009 0202 00000008 00000007 400304c0000202", "0202 0000feb0 00000007 400304c0000203"} {
			size := (len(strings.ReplaceAll(path, " ", "")) - 14) / 2
			feed.raw(wire.AppendMessage(nil, gobgp.BGP_MSG_UPDATE, updateBody(fmt.Sprintf("%s4002%02x%s", hexOrigin, size, path), fmt.Sprintf("%08x0814", id))))
		}
		s.session(6, ourAS).announce("30.0.0.0/8", via("10.0.0.6", 64600))
		s.do(func() {
			s.Channel().Send(channel.TopicSteering, channel.Everyone, []byte(strings.Repeat("advice", 2000)))
			s.v4().TellBoxes(fib.LocatorRoute{Locator: netip.MustParseAddr("11.0.0.7"), Exit: netip.MustParseAddr("192.0.2.1"), StandsFor: []netip.Addr{netip.MustParseAddr("192.0.2.2")}})
		})
		servers, feeds = append(servers, s), append(feeds, feed)
		neighbors = append(neighbors, Neighbor{Address: lo(n), Port: s.port(), ASN: ourAS, Feed: true})
	}
	box := startRig(t, 9, Options{StaleTime: time.Hour}, neighbors...)
	want := map[string]string{"20.0.0.0/8": "7@192.0.2.3 7@192.0.2.1= 7@192.0.2.2=", "30.0.0.0/8": "native", "11.0.0.7": "192.0.2.1 [192.0.2.2] []"}
	box.wantRoutes(want)
	box.until("both whole", func() bool {
		return len(box.notes[lo(1)]) == 12000 && box.Neighbors()[0].Complete && box.Neighbors()[1].Complete
	})
	box.do(func() { box.Channel().Send(channel.TopicSteering, channel.Everyone, []byte("report")) })
	servers[1].until("the report", func() bool { return servers[1].notes[lo(9)] == "report" })

	// The survivor's withdrawal wins over what the first last said.
	servers[0].Close(true)
	feeds[1].raw(wire.Encoder{AddPath: true}.AppendUpdates(nil, wire.Encoded{}, []wire.Change{{Prefix: nets("20.0.0.0/8")[0], ID: 2}}))
	want["20.0.0.0/8"] = "7@192.0.2.1= 7@192.0.2.2="
	box.wantRoutes(want)

	servers[1].Close(true)
	box.until("stale routes", func() bool { return box.Neighbors()[1].Routes[0].Stale == 4 })
	box.wantRoutes(want)
	box.do(func() { box.ExpireStale(lo(2)) })
	box.wantRoutes(map[string]string{})
}

func TestTwoSpeakersThatBothDialEndUpWithOneSession(t *testing.T) {
	for range 10 {
		a, b := startRig(t, 1, Options{Role: policy.RouteServer}), startRig(t, 2, Options{})
		a.do(func() {
			_ = a.Reconfigure([]Neighbor{{Address: lo(2), Port: b.port(), ASN: ourAS, Box: true}}, nets("20.0.0.0/8"))
		})
		b.do(func() {
			_ = b.Reconfigure([]Neighbor{{Address: lo(1), Port: a.port(), ASN: ourAS, Feed: true}}, nil)
			a.do(func() { a.Tick(time.Now()) })
			b.Tick(time.Now())
		})
		b.wantRoutes(map[string]string{"20.0.0.0/8": "native"})
		a.until("one connection", func() bool { return a.Connections() == 1 && a.Neighbors()[0].State == "established" })
	}
}

// linkCaps makes a router one side of a link of the first version, with no heartbeat.
func linkCaps(side wire.Side, mode gobgp.BGPAddPathMode) []gobgp.ParameterCapabilityInterface {
	return []gobgp.ParameterCapabilityInterface{
		gobgp.NewCapFourOctetASNumber(ourAS), graceful(side == wire.SideServer), gobgp.NewCapUnknown(241, []byte("asnfwd1"+string(rune(side)))),
		gobgp.NewCapAddPath([]*gobgp.CapAddPathTuple{gobgp.NewCapAddPathTuple(gobgp.RF_IPv4_UC, mode)}),
	}
}

func TestABoxLeavesASilentRouteServerForOneThatItHears(t *testing.T) {
	t.Parallel()
	live := startRig(t, 2, Options{Role: policy.RouteServer, Announce: nets("30.0.0.0/8")}, Neighbor{Address: lo(9), ASN: ourAS, Box: true})
	box := startRig(t, 9, Options{StaleTime: time.Hour},
		Neighbor{Address: lo(1), ASN: ourAS, Feed: true}, Neighbor{Address: lo(2), Port: live.port(), ASN: ourAS, Feed: true})
	silent := box.session(1, ourAS, linkCaps(wire.SideServer, gobgp.BGP_ADD_PATH_SEND)...)
	silent.raw(wire.AppendMessage(nil, gobgp.BGP_MSG_UPDATE, updateBody(hexGood, "000000010814")))
	box.wantRoutes(map[string]string{"20.0.0.0/8": "65200@192.0.2.1", "30.0.0.0/8": "native"})
	box.wantRoutes(map[string]string{"30.0.0.0/8": "native"})
}

func TestARouteServerThatWasCutOffWaitsForItsFeedsAgain(t *testing.T) {
	t.Parallel()
	r := startRig(t, 1, Options{Role: policy.RouteServer, StartupWait: time.Hour},
		Neighbor{Address: lo(2), ASN: 65200, Feed: true}, Neighbor{Address: lo(3), ASN: ourAS, Core: true}, Neighbor{Address: lo(4), ASN: ourAS, Box: true})
	feed, core := r.session(2, 65200), r.session(3, ourAS)
	r.session(4, ourAS, linkCaps(wire.SideBox, gobgp.BGP_ADD_PATH_RECEIVE)...) // outlasts the cut
	feed.finish()
	core.finish()
	core.wantTable(map[string]string{})
	feed.conn.Close()
	core.conn.Close()
	r.until("the hold", func() bool { return r.Holding() })

	core = r.session(3, ourAS)
	core.finish()
	r.until("the core's table", func() bool { return r.Neighbors()[1].Complete })
	r.do(func() {
		if r.Served(lo(3)) {
			t.Error("the core was served with no feed up")
		}
	})
	r.session(2, 65200).finish()
	core.wantTable(map[string]string{})
}

func TestALocatorOvertakesPausedPrefixesInAReusedEntry(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer}, Neighbor{Address: lo(2), ASN: 65200, Feed: true}, Neighbor{Address: lo(3), ASN: ourAS, Box: true})
	feed, box := r.session(2, 65200), r.session(3, ourAS)
	box.wantTable(map[string]string{})
	r.do(func() { r.v4().PauseBoxes(time.Now().Add(time.Hour)) })
	feed.announce("21.0.0.0/8", via("192.0.2.1", 65200))
	feed.announce("20.0.0.0/8", via("192.0.2.1", 65200))
	feed.withdraw("20.0.0.0/8")
	feed.finish()
	r.until("End-of-RIB", func() bool { return r.Neighbors()[0].Complete })
	r.do(func() { r.v4().TellBoxes(locatorVia("11.128.2.1", "192.0.2.1")) })
	box.wantTable(map[string]string{"11.128.2.1/32": "[ {Nexthop: 192.0.2.1} {LocalPref: 100} {Communities: no-export}]"})
}
