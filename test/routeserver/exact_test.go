package routeserver

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/lab"
)

// birdBorder is BIRD on the node feed, with static routes such as
// "20.0.0.0/8 { bgp_next_hop = 192.0.2.1; }".
func birdBorder(routes ...string) string {
	text := "router id " + lab.FeedAddress + ";\nprotocol device {}\nprotocol static { ipv4;\n"
	for _, route := range routes {
		prefix, attributes, _ := strings.Cut(route, " ")
		text += fmt.Sprintf("  route %s blackhole { %s };\n", prefix, attributes)
	}
	return text + `}
protocol bgp server {
  local as 65000; neighbor 10.0.0.201 as 65000;
  connect delay time 1; connect retry time 1; error wait time 1, 1;
  interpret communities off; graceful restart on;
  ipv4 { import all; export where source = RTS_STATIC; next hop keep; add paths rx; };
}
`
}

func lookup(d *lab.Daemon, address string) (l control.Lookup) {
	d.JSON(&l, "lookup", address)
	return l
}

func neighborOf(d *lab.Daemon, address string) control.Neighbor {
	all := d.Status().Neighbors
	return all[slices.IndexFunc(all, func(n control.Neighbor) bool { return n.Address.String() == address })]
}

// Next hops that no box has a route to, and that box3 has a blackhole route to.
const nowhere, discard = "203.0.113.99", "192.0.2.66"

// startWithPolicy adds a border and a customer whose routes use the usual means of routing policy.
func startWithPolicy(t *testing.T, datapath string) *lab.Standard {
	s := lab.NewStandard(t, lab.StandardOptions{Datapath: datapath, Routes: dualHomed, Feed: true})
	s.Node("box3").IP("route add blackhole " + discard + "/32")
	// This one is beyond r2, where no box of ours stands before it.
	s.Node("box1").IP("route add 192.0.2.128/25 via 10.0.1.1")
	s.Node("feed").StartBIRD(birdBorder(
		"20.3.0.0/16 bgp_next_hop = "+nowhere+"; bgp_local_pref = 200; bgp_path.prepend(65400);",
		"20.3.5.0/24 bgp_next_hop = "+nowhere+"; bgp_path.prepend(65400);",
		"21.0.0.0/16 bgp_next_hop = "+exit3+";",
		"0.0.0.0/0 bgp_next_hop = "+exit2+";",
		"23.0.0.0/16 bgp_next_hop = 192.0.2.129; bgp_path.prepend(65500);",
		"20.1.0.9/32 bgp_next_hop = "+discard+"; bgp_path.prepend(65200); bgp_community.add((65535, 666)); bgp_community.add((65535, 65282));",
		"20.2.0.0/16 bgp_next_hop = "+discard+"; bgp_local_pref = 200; bgp_path.prepend(65300);",
		"198.51.100.1/32 bgp_next_hop = "+discard+";",
	))
	s.Start()
	s.Core[1].Configure("route-map BACKUP permit 10", "set local-preference 80", "exit",
		"router bgp 65000", "address-family ipv4 unicast", "network 20.1.0.0/16 route-map BACKUP")

	s.Wait("the customer's route", func() error { return lab.Equal(neighborOf(s.RouteServers[0], "10.0.12.2").Received, 1) })
	s.Wait("the border's routes", func() error { return lab.Equal(neighborOf(s.RouteServers[0], lab.FeedAddress).Complete, true) })
	return s
}

func TestOrdinaryPolicy(t *testing.T) {
	eachDatapath(t, func(t *testing.T, datapath string) {
		scenario := lab.Scenarios(t, func(t *testing.T) *lab.Standard { return startWithPolicy(t, datapath) })
		scenario("a backup customer loses to an upstream", func(_ *testing.T, s *lab.Standard) {
			s.Host.WaitReach("srv1", to1.String())
		})
		scenario("a next hop that does not resolve is passed over", func(t *testing.T, s *lab.Standard) {
			server := s.RouteServers[0]
			s.Host.WaitReach("srv3", to3.String(), "20.3.5.1")
			var exits []control.Exit
			server.JSON(&exits, "exits")
			states := map[string]string{}
			for _, e := range exits {
				states[e.Exit.String()] = e.State
			}
			warnings := fmt.Sprint(server.Status().Warnings)
			if states[nowhere] != "unresolved" || !strings.Contains(warnings, "no box has a route to next hop "+nowhere) {
				t.Errorf("exits %v, warnings %s", states, warnings)
			}
			l := lookup(s.Boxes[0], "23.0.0.1")
			if l.Exit == nil || l.Locator == nil {
				t.Errorf("an exit with no box before it: %+v", l)
			}
		})
		scenario("a feed's static route and default lead to their next hops", func(_ *testing.T, s *lab.Standard) {
			s.Host.WaitReach("srv3", "21.0.0.1")
			s.Host.WaitReach("srv2", "22.0.0.1")
		})
		scenario("a discard is dropped where it enters, and has neither backup nor locator", func(t *testing.T, s *lab.Standard) {
			for _, c := range []struct {
				from string
				box  *lab.Daemon
				to   []netip.Addr
			}{{"host", s.Boxes[0], lab.Addrs("20.1.0.9", to2.String())}, {"srv1", s.Boxes[1], lab.Addrs(lab.HostAddress)}} {
				for _, to := range c.to {
					s.Wait(fmt.Sprint("the discard of ", to), func() error { return lab.Equal(lookup(c.box, to.String()).Rule, "discard") })
				}
				before := c.box.Status().Counters["drop_discard"]
				stream := s.Node(c.from).Stream(100, c.to...)
				s.Wait("drops", func() error { return lab.Equal(c.box.Status().Counters["drop_discard"] >= before+10, true) })
				report := stream.Stop()
				if report.Lost != report.Sent {
					t.Errorf("to %v: %v", c.to, report)
				}
			}
			s.Wait("no locator toward the discard", func() error {
				for locator, exit := range s.Core[0].NextHops("10.0.0.201") {
					if exit.String() == discard || exit.String() == nowhere {
						return fmt.Errorf("%v leads to %v", locator, exit)
					}
				}
				return nil
			})
		})
		scenario("a next hop is used once a box has a route to it", func(_ *testing.T, s *lab.Standard) {
			s.Host.WaitReach("srv3", to3.String(), "20.3.5.1")
			s.AddExits(netip.MustParseAddr(nowhere))
			s.Host.WaitReach(s.Behind(netip.MustParseAddr(nowhere)), to3.String(), "20.3.5.1")
		})
	})
}

var borderWithCustomer = birdBorder("198.51.100.128/25 bgp_next_hop = 10.0.0.100; bgp_path.prepend(64600); bgp_community.add((65000, 100));")

// withBorder is the standard lab with a BIRD border on the node feed. The route
// server also accepts a core router's session from the node rs2.
type withBorder struct {
	*lab.Standard
	server *lab.Daemon
	border *lab.Router
}

func startWithBorder(t *testing.T) withBorder {
	s := lab.StartStandard(t, lab.StandardOptions{Routes: dualHomed, BGP: []string{"startup_wait: 100s"}})
	server := s.RouteServers[0]
	server.Reload(strings.Replace(s.RouteServerConfig(0), "  neighbors:\n", `  neighbors:
    - {address: 10.0.0.100, asn: 65000, role: [feed, core], passive: true, customers: ["65000:100"]}
    - {address: 10.0.0.202, asn: 65000, role: core, passive: true}
`, 1))
	border := s.Node("feed").StartBIRD(borderWithCustomer)
	s.Wait("the border's session", func() error {
		return lab.Equal(strings.Contains(border.Control("show protocols server"), "Established"), true)
	})
	return withBorder{s, server, border}
}

// The speaker's own tests have each of these rules; here real routers are the far end.
func TestRealRoutersAgreeOnProtocolDetails(t *testing.T) {
	t.Parallel()
	scenario := lab.Scenarios(t, startWithBorder)
	scenario("a border's customer is reflected, inside announce too", func(_ *testing.T, s withBorder) {
		s.Node("r2").WaitRoute("198.51.100.128/25", "10.0.12.1")
	})
	scenario("a border is offered long-lived graceful restart", func(t *testing.T, s withBorder) {
		_, theirs, _ := strings.Cut(s.border.Control("show protocols all server"), "Neighbor capabilities")
		if !strings.Contains(theirs, "LL stale time") {
			t.Errorf("BIRD sees:%s", theirs)
		}
	})
	scenario("the core has both paths to a customer, and then only the live one", func(_ *testing.T, s withBorder) {
		for i, router := range s.Core {
			router.Configure("route-map CUSTOMER permit 10", fmt.Sprint("set local-preference ", 200-100*i), "exit",
				"router bgp 65000", "address-family ipv4 unicast", "network 30.0.0.0/8 route-map CUSTOMER")
		}
		hops := func(want string) {
			s.Wait("the border's paths", func() error {
				var got []string
				for _, hop := range []string{"10.0.0.1", "10.0.12.2"} {
					if strings.Contains(s.border.Control("show route all"), "next_hop: "+hop+"\n") {
						got = append(got, hop)
					}
				}
				return lab.Equal(strings.Join(got, " "), want)
			})
		}
		hops("10.0.0.1 10.0.12.2")
		s.Core[0].Daemons["bgpd"].Kill()
		hops("10.0.12.2")
	})
	scenario("GRACEFUL_SHUTDOWN and LLGR_STALE move traffic away", func(_ *testing.T, s withBorder) {
		s.Host.WaitReach("srv1", to1.String())
		s.Host.WaitReach("srv2", to2.String())
		s.Upstreams[0].Announce("20.1.0.0/16 65200 65535:0")
		s.Upstreams[1].Announce("20.2.0.0/16 65300 65535:6")
		s.Host.WaitReach("srv3", to1.String(), to2.String())
	})
	scenario("an upstream cannot make a core router its next hop", func(t *testing.T, s withBorder) {
		s.Upstreams[1].Reconfigure(`router id 100.64.2.12;
protocol device {}
protocol static { ipv4; route 20.9.0.0/16 blackhole; }
protocol bgp session1 { local as 65102; neighbor 100.64.2.201 as 65000; connect delay time 1; error wait time 1, 1; ipv4 { import none; export all; next hop address 10.0.0.1; }; }
`)
		s.Wait("the refusal", func() error { return lab.Equal(neighborOf(s.server, exit2).Rejected["next_hop"] > 0, true) })
		l := lookup(s.server, "20.9.0.1")
		if l.Rule != "no_route" {
			t.Errorf("%+v", l)
		}
	})
	scenario("FRR takes a route that fills an UPDATE", func(t *testing.T, s withBorder) {
		// Reflected, it has 23 bytes of frame, 35 of other attributes, 4 of the
		// communities' head, and with ADD-PATH 6 of prefix.
		communities := make([]uint32, (4096-23-35-4-6)/4)
		for i := range communities {
			communities[i] = 1<<16 | uint32(i)
		}
		sender, err := bgp.NewAnnouncer(bgp.Options{
			ASN: lab.ASN, RouterID: netip.MustParseAddr("10.0.0.202"), Enter: s.Node("rs2").Do,
			Neighbors: []bgp.Neighbor{{Address: netip.MustParseAddr("10.0.0.201"), ASN: lab.ASN}},
		}, bgp.Path{Prefix: netip.MustParsePrefix("31.0.0.0/8"), Communities: communities})
		if err != nil {
			t.Fatal(err)
		}
		defer sender.Close()
		s.Node("r2").WaitRoute("31.0.0.0/8", "10.0.12.1")
	})
	scenario("an OPEN may have extended parameters", func(_ *testing.T, s withBorder) {
		before := neighborOf(s.server, "10.0.12.2").Sessions
		s.Core[1].Configure("router bgp 65000", "neighbor 10.0.0.201 extended-optional-parameters")
		s.Core[1].Vtysh("clear bgp 10.0.0.201")
		s.Wait("a new session", func() error {
			n := neighborOf(s.server, "10.0.12.2")
			return lab.Equal(n.Sessions > before && n.Complete, true)
		})
	})
	scenario("a border and the route server restart together", func(t *testing.T, s withBorder) {
		// Each would wait for the other for longer than the lab does.
		s.border.Kill()
		s.server.Kill()
		s.server.Start()
		feed := s.Node("feed")
		feed.Start(s.Routers().Program(t, "bird"), "-f", "-R", "-s", filepath.Join(feed.Dir, "again.ctl"), "-c", feed.WriteFile("again.conf", borderWithCustomer))
		s.server.WaitReady()
		n := neighborOf(s.server, lab.FeedAddress)
		if n.Received != 1 {
			t.Errorf("ready without the border's route: %+v", n)
		}
	})
}
