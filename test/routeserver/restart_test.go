package routeserver

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

var toHost = netip.MustParseAddr(lab.HostAddress)

// cutOff drops everything to and from a node, until the result is called.
func cutOff(n *lab.Node) (mend func()) {
	n.NFT(`table inet cut {
		chain in { type filter hook input priority 0; iif != lo drop; }
		chain out { type filter hook output priority 0; oif != lo drop; }
	}`)
	return func() { n.NFT("delete table inet cut") }
}

// waitSession waits until a daemon's session with a neighbor is up, or is not.
func waitSession(l *lab.Lab, d *lab.Daemon, neighbor string, up bool) {
	l.Wait(fmt.Sprintf("%s's session with %s", d.Node.Name, neighbor), func() error {
		for _, n := range d.Status().Neighbors {
			if n.Address.String() == neighbor && (n.State == "established") != up {
				return fmt.Errorf("it is %s", n.State)
			}
		}
		return nil
	})
}

func TestRouteServerRestartLosesNothing(t *testing.T) {
	t.Parallel()
	scenario := standardScenarios(t, lab.StandardOptions{Datapath: "xdp,tun,xdp", Routes: dualHomed})
	restart := func(name string, stop func(*lab.Process), start func(*testing.T, *lab.Standard, *lab.Stream)) {
		scenario(name, func(t *testing.T, s *lab.Standard) {
			stream := startTraffic(s)
			s.Node("srv3").WaitReach("host", lab.HostAddress)
			back := s.Node("srv3").Stream(rate, toHost)
			stop(s.RouteServers[0].Process)
			waitSession(s.Lab, s.Boxes[0], "10.0.0.201", false)
			stream.Continue(rate / 2)
			start(t, s, stream)
			s.WaitReady()
			stream.Continue(rate)
			wantNoLoss(t, stream, unmoved)
			wantNoLoss(t, back, paths{toHost: {"host"}})
		})
	}
	start := func(_ *testing.T, s *lab.Standard, _ *lab.Stream) { s.RouteServers[0].Start() }
	restart("kill -9", (*lab.Process).Kill, start)
	restart("SIGTERM", (*lab.Process).Stop, start)

	// Half a table, announced as a whole one, would take up2's prefix elsewhere.
	restart("with a late feed", (*lab.Process).Kill, func(t *testing.T, s *lab.Standard, stream *lab.Stream) {
		server, up := s.RouteServers[0], s.Node("up2")
		up.NFT("table ip late { chain in { type filter hook input priority 0; ip protocol tcp reject with tcp reset; }; }")
		server.Start()
		waitSession(s.Lab, server, exit1, true)
		waitSession(s.Lab, server, exit3, true)
		stream.Continue(2 * rate)
		if server.Status().Ready {
			t.Error("the route server is ready without one of its feeds")
		}
		up.NFT("delete table ip late")
	})

	// FRR drops its stale routes if a collision (RFC 4271, section 6.8) ends a
	// session that had just come up. Holding back the OPENs lets both sides dial.
	restart("with connections that cross", (*lab.Process).Kill, func(_ *testing.T, s *lab.Standard, stream *lab.Stream) {
		server := s.RouteServers[0]
		server.Node.NFT(`table ip slow {
			chain in { type filter hook input priority 0; ip saddr { 10.0.0.1, 10.0.12.2 } tcp flags & psh != 0 drop; }
			chain out { type filter hook output priority 0; ip daddr { 10.0.0.1, 10.0.12.2 } tcp flags & psh != 0 drop; }
		}`)
		server.Start()
		stream.Continue(rate * 3 / 2)
		server.Node.NFT("delete table ip slow")
	})

	scenario("routes that changed meanwhile are updated", func(_ *testing.T, s *lab.Standard) {
		server := s.RouteServers[0]
		s.Host.WaitReach("srv2", to2.String())
		server.Kill()
		s.Upstreams[2].Announce("20.3.0.0/16 65400")
		s.Upstreams[1].Announce()
		server.Start()
		waitCore(s.Lab, "r2", map[string]string{locator200: viaBox2, locator400: viaBox3, exitLocator1: viaBox2, exitLocator3: viaBox3})
		s.Wait("box1 to forget the prefix", func() error { return lab.Equal(s.Boxes[0].Lookup(to2.String()), lab.Lookup{}) })
	})
}

// The core prefers rs1, whose router ID is lower, so losing rs1 is the hard case.
func TestLosingOneOfTwoRouteServers(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*lab.Daemon) (mend func()){
		"kill -9":  func(d *lab.Daemon) func() { d.Kill(); return d.Start },
		"SIGTERM":  func(d *lab.Daemon) func() { d.Stop(); return d.Start },
		"nftables": func(d *lab.Daemon) func() { return cutOff(d.Node) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			loseOneOfTwoRouteServers(t, fault)
		})
	}
}

// loseOneOfTwoRouteServers is one story: the returning server must catch up with
// what changed while it was away.
func loseOneOfTwoRouteServers(t *testing.T, fault func(*lab.Daemon) (mend func())) {
	s := lab.StartStandard(t, lab.StandardOptions{Datapath: "xdp,tun,xdp", Routes: dualHomed, TwoRouteServers: true, Neighbor: "hold_time: 9"})
	if err := lab.EqualMaps(s.Core[1].NextHops("10.0.0.202"), s.Core[1].NextHops("10.0.0.201")); err != nil {
		t.Fatalf("the route servers disagree: %v", err)
	}
	stream := startTraffic(s)
	mend := fault(s.RouteServers[0])
	waitSession(s.Lab, s.Boxes[0], "10.0.0.201", false)
	stream.Continue(rate)
	wantNoLoss(t, stream, unmoved)

	// The survivor's updates win over the lost server's stale routes.
	stream = startTraffic(s)
	s.Upstreams[0].Announce(dualHomed[0][1])
	s.Upstreams[1].Announce(dualHomed[1][0], "20.9.0.0/16 65300")
	stream.WaitAt("srv3", to1)
	s.Node("r2").WaitRoute(locator200+"/32", viaBox3)
	s.Host.WaitReach("srv2", "20.9.0.1")
	s.Upstreams[1].Announce("20.9.0.0/16 65300")
	stream.WaitAt("srv3", to2)
	wantNoLoss(t, stream, paths{to3: {"srv3"}})

	// The lost server returns, and no packet takes its old routes.
	stream = s.Host.Stream(rate, to1, to2, to3)
	mend()
	s.WaitReady()
	stream.Continue(rate)
	wantNoLoss(t, stream, paths{to1: {"srv3"}, to2: {"srv3"}, to3: {"srv3"}})
}

func TestLosingBothRouteServers(t *testing.T) {
	t.Parallel()
	s := lab.StartStandard(t, lab.StandardOptions{Routes: dualHomed, TwoRouteServers: true, BGP: []string{"stale_time: 12s"}})
	box := s.Boxes[0]
	stream := startTraffic(s)
	for _, server := range s.RouteServers {
		server.Kill()
	}
	s.Wait("box1 to say that its routes are stale", func() error { return lab.Equal(box.Status().Stale, true) })
	out := box.Run("status")
	if !strings.Contains(out, "stale") {
		t.Errorf("status does not say so:\n%s", out)
	}
	stream.Continue(2 * rate)
	wantNoLoss(t, stream, unmoved)

	s.Wait("the stale routes to expire", func() error { return lab.Equal(box.Lookup(to1.String()), lab.Lookup{}) })
	s.RouteServers[1].Start()
	s.Host.WaitReach("srv1", to1.String())
	s.Wait("box1 to say that its routes are fresh", func() error { return lab.Equal(box.Status().Stale, false) })
}
