package routeserver

import (
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

func TestRouteChangesReachTheCoreAndThePackets(t *testing.T) {
	eachDatapath(t, func(t *testing.T, datapath string) {
		// up2's covering prefix gives r2 two locators besides those of 20.1.0.0/16.
		want := func(s *lab.Standard, locator, at string, routes map[string]string) {
			routes[locator400], routes[exitLocator2] = viaBox2, viaBox2
			waitCore(s.Lab, "r2", routes)
			waitCarried(s.Lab, "host", "20.1.0.1", locator, at, s.Node("r2").Capture("r1"))
		}
		scenario := lab.Scenarios(t, func(t *testing.T) *lab.Standard {
			s := lab.StartStandard(t, lab.StandardOptions{Datapath: datapath, Routes: [3][]string{
				{"20.1.0.0/16 64999 65200"}, {"20.0.0.0/8 65400"}, {},
			}})
			want(s, locator200, "srv1", map[string]string{locator200: viaBox2, exitLocator1: viaBox2})
			return s
		})

		scenario("change of origin", func(_ *testing.T, s *lab.Standard) {
			s.Upstreams[0].Announce("20.1.0.0/16 64999 65300")
			want(s, locator300, "srv1", map[string]string{locator300: viaBox2, exitLocator1: viaBox2})
		})
		scenario("change of exit, and back when that feed is lost", func(_ *testing.T, s *lab.Standard) {
			s.Upstreams[2].Announce("20.1.0.0/16 65200")
			want(s, locator200, "srv3", map[string]string{locator200: viaBox3, exitLocator1: viaBox2, exitLocator3: viaBox3})
			s.Upstreams[2].Kill()
			want(s, locator200, "srv1", map[string]string{locator200: viaBox2, exitLocator1: viaBox2})
		})
		scenario("withdrawal", func(t *testing.T, s *lab.Standard) {
			s.Upstreams[0].Announce()
			want(s, locator400, "srv2", map[string]string{})
			s.Upstreams[1].Announce()
			waitCore(s.Lab, "r2", nil)
			at := s.Host.Probe(to1)
			if len(at) != 0 {
				t.Errorf("without any route, a packet came out: %v", at)
			}
		})
	})
}

// An origin's locator follows the majority of its prefixes. The others must not
// notice, although the core and each box learn of it at different times.
func TestLocatorMovesWithoutLoss(t *testing.T) {
	eachDatapath(t, func(t *testing.T, datapath string) {
		s := lab.StartStandard(t, lab.StandardOptions{Datapath: datapath, Routes: [3][]string{
			{"20.1.0.0/16 65200"}, {"20.2.0.0/16 65200"}, {"20.3.0.0/16 65200"},
		}})
		core := s.Node("r2").Capture("r1")
		stream := startTraffic(s)
		s.Upstreams[2].Announce("20.3.0.0/16 65200", "20.4.0.0/16 65200")
		s.Node("r2").WaitRoute(locator200+"/32", viaBox3)
		waitCarried(s.Lab, "host", "20.3.0.1", locator200, "srv3", core)
		waitCarried(s.Lab, "host", "20.1.0.1", exitLocator1, "srv1", core)
		s.Upstreams[2].Announce("20.3.0.0/16 65200")
		s.Node("r2").WaitRoute(locator200+"/32", viaBox2)
		waitCarried(s.Lab, "host", "20.1.0.1", locator200, "srv1", core)
		wantNoLoss(t, stream, unmoved)
	})
}

func TestBetterPathTakesOverWithoutLoss(t *testing.T) {
	eachDatapath(t, func(t *testing.T, datapath string) {
		s := lab.StartStandard(t, lab.StandardOptions{Datapath: datapath, Routes: dualHomed})
		stream := startTraffic(s)
		s.Upstreams[0].Announce("20.1.0.0/16 64998 64999 65200", dualHomed[0][1])
		s.Node("r2").WaitRoute(locator200+"/32", viaBox3)
		stream.WaitAt("srv3", to1)
		s.Upstreams[0].Announce(dualHomed[0]...)
		s.Node("r2").WaitRoute(locator200+"/32", viaBox2)
		stream.WaitAt("srv1", to1)
		wantNoLoss(t, stream, paths{to2: {"srv2"}, to3: {"srv3"}})
	})
}

func TestCoreSettings(t *testing.T) {
	t.Parallel()
	routes := [3][]string{
		{"20.1.0.0/16 65200", "20.4.0.0/16 65200"},
		{"20.2.0.0/16 65300"},
		{"20.3.0.0/16 65400", "20.5.0.0/16 65400", "20.6.0.0/16 65400"},
	}
	for name, c := range map[string]struct {
		options lab.StandardOptions
		core    map[string]string
		used    [3]string // by to1, to2 and to3
	}{
		"exit locators alone": {
			lab.StandardOptions{RouteServer: []string{"locators: exit"}},
			map[string]string{exitLocator1: viaBox2, exitLocator2: viaBox2, exitLocator3: viaBox3},
			[3]string{exitLocator1, exitLocator2, exitLocator3},
		},
		"max_routes": {
			lab.StandardOptions{RouteServer: []string{"max_routes: 4"}},
			map[string]string{exitLocator1: viaBox2, exitLocator2: viaBox2, exitLocator3: viaBox3, locator400: viaBox3},
			[3]string{exitLocator1, exitLocator2, locator400},
		},
		"another range": {
			lab.StandardOptions{Range: "100.80.0.0/12", Datapath: "xdp,tun,xdp"},
			map[string]string{
				"100.88.2.11": viaBox2, "100.88.2.12": viaBox2, "100.88.3.13": viaBox3,
				"100.80.254.176": viaBox2, "100.80.255.20": viaBox2, "100.80.255.120": viaBox3,
			},
			[3]string{"100.80.254.176", "100.80.255.20", "100.80.255.120"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.options.Routes = routes
			s := lab.StartStandard(t, c.options)
			waitCore(s.Lab, "r2", c.core)
			core := s.Node("r2").Capture("r1")
			for i, to := range []netip.Addr{to1, to2, to3} {
				waitCarried(s.Lab, "host", to.String(), c.used[i], unmoved[to][0], core)
			}
		})
	}
}

// At the limit, a growing origin takes the place of another.
func TestMaxRoutesHoldsThroughASwap(t *testing.T) {
	t.Parallel()
	s := lab.StartStandard(t, lab.StandardOptions{RouteServer: []string{"max_routes: 4"}, Routes: [3][]string{
		{"20.1.0.0/16 65200", "20.4.0.0/16 65200"}, {"20.2.0.0/16 65300"}, {"20.3.0.0/16 65400"},
	}})
	core := s.Node("r2").Capture("r1")
	waitCarried(s.Lab, "host", "20.1.0.1", locator200, "srv1", core)
	stream := startTraffic(s)
	s.Upstreams[2].Announce("20.3.0.0/16 65400", "20.5.0.0/16 65400", "20.6.0.0/16 65400")
	s.Wait("the locators to swap", func() error {
		locators := s.Locators(s.Node("r2"))
		if len(locators) > 4 {
			t.Fatalf("r2 holds %v", locators)
		}
		return lab.Equal(locators[netip.MustParseAddr(locator400)].String(), viaBox3)
	})
	waitCarried(s.Lab, "host", "20.3.0.1", locator400, "srv3", core)
	wantNoLoss(t, stream, unmoved)
}
