package routeserver

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/internal/offline/routerconfig"
	"github.com/asnfwd/asnfwd/test/lab"
)

// Two sites, each with its own way in and out. r1 is FRR and r2 is BIRD; route
// metrics stand in for an IGP's. Each exit's routes come from a feed of its own.
//
//	west -- out1 --+            +-- out2 --+-- east
//	               r1 -------- r2          +-- far
//	host1 -- in1 --+            +-- in2 -- host2
//	               rs, feeds, old
var twoSites = lab.Topology{
	Links: []lab.Link{
		lab.Cable("host1 eth0 10.1.0.2/24", "in1 edge 10.1.0.1/24"),
		lab.Cable("host2 eth0 10.2.0.2/24", "in2 edge 10.2.0.1/24"),
		lab.Cable("in1 core 10.1.1.2/24", "r1 in 10.1.1.1/24").WithMTU(1600),
		lab.Cable("in2 core 10.2.1.2/24", "r2 in 10.2.1.1/24").WithMTU(1600),
		lab.Cable("out1 core 10.1.2.2/24", "r1 out 10.1.2.1/24").WithMTU(1600),
		lab.Cable("out2 core 10.2.2.2/24", "r2 out 10.2.2.1/24").WithMTU(1600),
		lab.Cable("r1 r2 10.0.12.1/24", "r2 r1 10.0.12.2/24").WithMTU(1600),
		lab.LAN("lan", "r1 lan 10.0.0.1/24", "rs lan 10.0.0.2/24", "old core 10.0.0.3/24", "feeds lan 10.0.0.11/24 10.0.0.12/24 10.0.0.13/24"),
		lab.Cable("old edge 10.1.9.1/24", "nobody eth0 10.1.9.2/24"),
		lab.Cable("out1 edge 100.64.1.1/24", "west eth0 100.64.1.11/24"),
		lab.LAN("ix", "out2 edge 100.64.2.1/24", "east eth0 100.64.2.12/24", "far eth0 100.64.2.13/24"),
	},
	Routes: map[string][]string{
		"host1": {"default via 10.1.0.1"}, "host2": {"default via 10.2.0.1"},
		"in1": {"default via 10.1.1.1"}, "in2": {"default via 10.2.1.1"}, "out1": {"default via 10.1.2.1"}, "out2": {"default via 10.2.2.1"},
		"old": {"default via 10.0.0.1"}, "rs": {"default via 10.0.0.1"},
		"r1":   {"default via 10.1.1.2", "10.2.0.0/16 via 10.0.12.2", "100.64.1.0/24 via 10.1.2.2 metric 10", "100.64.2.0/24 via 10.0.12.2 metric 20"},
		"r2":   {"default via 10.2.1.2", "10.0.0.0/15 via 10.0.12.1"},
		"west": {"default via 100.64.1.1"}, "east": {"default via 100.64.2.1"}, "far": {"default via 100.64.2.1"},
	},
	Internet: []string{"west", "east", "far"},
	Inside:   []string{"10.0.0.0/8", "100.64.0.0/16"},
}

var siteExits = lab.Addrs("100.64.1.11", "100.64.2.12", "100.64.2.13")

type sites struct {
	*lab.Lab
	t      *testing.T
	server *lab.Daemon
	boxes  map[string]*lab.Daemon
	r2     *lab.Router
	feeds  []*bgp.Announcer
}

func sitesServer(exits string) string {
	text := "asn: 65000\nrouter_id: 10.0.0.2\nroute_server: {exits: " + exits + "}\nbgp:\n  neighbors:\n"
	for role, addresses := range map[string]string{
		"core": "10.0.0.1 10.0.12.2", "box": "10.1.1.2 10.2.1.2 10.1.2.2 10.2.2.2 10.0.0.3", "feed, passive: true": "10.0.0.11 10.0.0.12 10.0.0.13",
	} {
		for address := range strings.FieldsSeq(addresses) {
			text += fmt.Sprintf("    - {address: %s, asn: 65000, role: %s}\n", address, role)
		}
	}
	return text
}

func sitesBIRD(t *testing.T) string {
	session, err := routerconfig.Session{ASN: lab.ASN, ServerASN: lab.ASN, Server: netip.MustParseAddr("10.0.0.2"), IPv4: true}.Write("bird")
	if err != nil {
		t.Fatal(err)
	}
	return `router id 10.0.12.2;
protocol device {}
protocol kernel { ipv4 { export where source = RTS_BGP; }; }
protocol static {
  ipv4;
  route 100.64.1.0/24 via 10.0.12.1 { igp_metric = 20; };
  route 100.64.2.0/24 via 10.2.2.2 { igp_metric = 10; };
}
` + strings.Replace(session, "graceful restart aware;", "graceful restart aware; connect delay time 1; connect retry time 1; error wait time 1, 1;", 1)
}

func tiedPath(exit int) bgp.Path {
	return bgp.Path{Prefix: netip.PrefixFrom(to1, 16).Masked(), NextHop: siteExits[exit], ASPath: []uint32{65101 + uint32(exit), 65200}}
}

func startSites(t *testing.T, datapath, exits string) *sites {
	s := &sites{Lab: lab.New(t, twoSites), t: t, boxes: map[string]*lab.Daemon{}}
	s.Node("r1").StartFRR(lab.FRRCore(lab.ASN, "10.0.0.1", "10.0.0.2"))
	s.r2 = s.Node("r2").StartBIRD(sitesBIRD(t))
	s.server = s.Node("rs").StartAsnfwd(sitesServer(exits))
	for name, id := range map[string]string{"in1": "10.1.1.2", "in2": "10.2.1.2", "out1": "10.1.2.2", "out2": "10.2.2.2"} {
		s.boxes[name] = s.Node(name).StartAsnfwd(boxConfig(lab.ASN, id, "10.0.0.2", datapath))
	}
	for i := range siteExits {
		self, paths := netip.AddrFrom4([4]byte{10, 0, 0, 11 + byte(i)}), []bgp.Path{tiedPath(i)}
		if i == 2 {
			paths = nil
		}
		feed, err := bgp.NewAnnouncer(bgp.Options{
			ASN: lab.ASN, RouterID: self, Enter: s.Node("feeds").Do,
			Neighbors: []bgp.Neighbor{{Address: netip.MustParseAddr("10.0.0.2"), LocalAddress: self, ASN: lab.ASN}},
		}, paths...)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(feed.Close)
		s.feeds = append(s.feeds, feed)
	}
	return s
}

// settle waits until both ways in go by a rule, and their packets come out at these nodes.
func (s *sites) settle(rule, first, second string) {
	s.t.Helper()
	for _, in := range []string{"in1", "in2"} {
		s.Wait(in+"'s rule", func() error {
			var l struct{ Rule string }
			s.boxes[in].JSON(&l, "lookup", to1.String())
			return lab.Equal(l.Rule, rule)
		})
	}
	s.Node("host1").WaitReach(first, to1.String())
	s.Node("host2").WaitReach(second, to1.String())
}

// wantNoLossDuring makes changes under traffic from both sites.
func (s *sites) wantNoLossDuring(changes func()) {
	streams := []*lab.Stream{s.Node("host1").Stream(rate/2, to1), s.Node("host2").Stream(rate/2, to1)}
	changes()
	for _, stream := range streams {
		wantNoLoss(s.t, stream, nil)
	}
	s.wantNoLoop()
}

func (s *sites) wantNoLoop() {
	n := s.expired()
	if n != 0 {
		s.t.Errorf("%d packets went round until their TTL ran out", n)
	}
}

func (s *sites) warned(text string) {
	s.Wait("a warning of "+text, func() error {
		return lab.Equal(slices.ContainsFunc(s.server.Status().Warnings, func(w string) bool { return strings.Contains(w, text) }), true)
	})
}

// expired counts the packets whose TTL ran out, which only a loop makes happen.
func (s *sites) expired() (count uint64) {
	for _, router := range []string{"r1", "r2"} {
		var n uint64
		_, values, _ := strings.Cut(s.Node(router).Run("nstat", "-asz", "IpInHdrErrors"), "IpInHdrErrors")
		if _, err := fmt.Sscan(values, &n); err != nil {
			s.t.Fatal(err)
		}
		count += n
	}
	for _, box := range s.boxes {
		count += box.Status().Counters["drop_ttl_expired"]
	}
	return count
}

func TestTurningNearestExitsOnAddsOneRoute(t *testing.T) {
	eachDatapath(t, func(t *testing.T, datapath string) {
		s := startSites(t, datapath, "single")
		s.settle("origin_locator", "west", "west")
		s.Wait("both exits' routes", func() error { return lab.Equal(s.server.Status().TiedPrefixes, 1) })
		st := s.server.Status()
		if st.ExitSets != 1 || st.CoreRoutes != 3 {
			t.Errorf("with single: %+v", st)
		}
		s.wantNoLossDuring(func() {
			s.server.Reload(sitesServer("nearest"))
			s.settle("set_locator", "west", "east")
			s.Wait("four locators", func() error { return lab.Equal(len(s.Node("r1").BGPRoutes()), 4) })
		})
	})
}

func TestNearestExit(t *testing.T) {
	eachDatapath(t, func(t *testing.T, datapath string) {
		west, east := siteExits[0].String(), siteExits[1].String()
		scenario := lab.Scenarios(t, func(t *testing.T) *sites {
			s := startSites(t, datapath, "nearest")
			s.settle("set_locator", "west", "east")
			return s
		})
		lossless := func(name string, changes func(*sites)) {
			scenario(name, func(_ *testing.T, s *sites) { s.wantNoLossDuring(func() { changes(s) }) })
		}
		lossless("a drain", func(s *sites) {
			s.server.Run("drain", west)
			s.Node("host1").WaitReach("east", to1.String())
			s.settle("set_locator", "east", "east")
			s.server.Run("undrain", west)
			s.Node("host1").WaitReach("west", to1.String())
			s.settle("set_locator", "west", "east")
		})
		lossless("a pin", func(s *sites) {
			s.server.Run("pin", "20.1.0.0/16", "--via", west)
			s.settle("origin_locator", "west", "west")
			s.server.Run("unpin", "20.1.0.0/16")
			s.settle("set_locator", "west", "east")
		})
		lossless("a change of the set", func(s *sites) {
			s.feeds[2].Announce(tiedPath(2))
			s.feeds[1].Withdraw(tiedPath(1).Prefix)
			s.Node("host2").WaitReach("far", to1.String())
			s.settle("set_locator", "west", "far")
			s.feeds[1].Announce(tiedPath(1))
			s.feeds[2].Withdraw(tiedPath(2).Prefix)
			s.Node("host2").WaitReach("east", to1.String())
			s.settle("set_locator", "west", "east")
		})
		lossless("a released box joins and leaves", func(s *sites) {
			s.UseRelease(lab.FirstRelease, "old")
			old := s.Node("old").StartAsnfwd(boxConfig(lab.ASN, "10.0.0.3", "10.0.0.2", "tun"))
			s.warned("box 10.0.0.3 does not know sets")
			s.settle("origin_locator", "west", "west")
			old.Stop()
			s.settle("set_locator", "west", "east")
		})
		scenario("a router without ADD-PATH joins and leaves", func(_ *testing.T, s *sites) {
			// It has no locators while its session restarts, so packets are lost.
			first, second := s.Node("host1").Stream(rate/2, to1), s.Node("host2").Stream(rate/2, to1)
			s.r2.Reconfigure(strings.Replace(sitesBIRD(t), "add paths rx;", "", 1))
			s.warned("core router 10.0.12.2 does not receive ADD-PATH")
			s.settle("origin_locator", "west", "west")
			s.r2.Reconfigure(sitesBIRD(t))
			s.settle("set_locator", "west", "east")
			first.Stop()
			second.Stop()
			s.wantNoLoop()
		})
		scenario("a member's link and then a member's box are lost", func(t *testing.T, s *sites) {
			stream := s.Node("host1").Stream(rate, to1)
			stream.Continue(50)
			s.Node("west").IP("link set eth0 down")
			stream.WaitAt("east", to1)
			wantPaths(t, stream, paths{to1: {"west", "east"}})
			s.Node("west").IP("link set eth0 up", "route replace default via 100.64.1.1")
			s.Node("host1").WaitReach("west", to1.String())
			s.settle("set_locator", "west", "east")

			s.Node("out2").IP("link set core down")
			s.Node("host2").WaitReach("west", to1.String())
			s.Wait("the exit to be down", func() error {
				return lab.Equal(slices.ContainsFunc(strings.Split(s.server.Run("exits"), "\n"), func(line string) bool {
					return strings.HasPrefix(line, east) && strings.Contains(line, "down")
				}), true)
			})
		})
	})
}
