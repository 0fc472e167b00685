package routeserver

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/lab"
)

func TestDrainsAndPins(t *testing.T) {
	everyDatapath(t, func(t *testing.T, datapath string, f lab.Family) {
		scenario := standardScenarios(t, lab.StandardOptions{Datapath: datapath, IPv6: f == lab.IPv6, Routes: inFamily(f, dualHomed)})
		// moves checks that a rule moves one destination and no other, that it
		// outlives the route server, and that the destination then comes back.
		moves := func(name string, to netip.Addr, at string, rule, undo []string) {
			scenario(name, func(t *testing.T, s *lab.Standard) {
				server, stream := s.RouteServers[0], startTraffic(s)
				server.Run(f.Texts(rule...)...)
				stream.WaitAt(at, f.Addr(to))
				server.Kill()
				server.Start()
				s.WaitReady()
				stream.Continue(rate)
				stream.WaitAt(at, f.Addr(to))
				if undo != nil {
					server.Run(f.Texts(undo...)...)
				}
				home := unmoved[to][0]
				stream.WaitAt(home, f.Addr(to))
				stream.Continue(2 * rate) // until the origin locator is in use again
				want := maps.Clone(unmoved)
				want[to] = []string{home, at, home}
				wantNoLoss(t, stream, want)
			})
		}
		moves("drain and undrain", to1, "srv3", []string{"drain", exit1}, []string{"undrain", exit1})
		moves("a drain expires", to3, "srv1", []string{"drain", exit3, "--for", "12s"}, nil)
		moves("pin a prefix and unpin it", to2, "srv3", []string{"pin", "20.2.0.0/16", "--via", exit3}, []string{"unpin", "20.2.0.0/16"})
		moves("pin an origin and unpin it", to3, "srv1", []string{"pin", "65400", "--via", exit1}, []string{"unpin", "65400"})
	})
}

func TestSteeringKeepsToWhatIsOffered(t *testing.T) {
	t.Parallel()
	// Only up1 has a route to this address.
	only1 := netip.MustParseAddr("20.9.0.1")
	scenario := lab.Scenarios(t, func(t *testing.T) *lab.Standard {
		routes := dualHomed
		routes[0] = append([]string{"20.9.0.0/16 65200"}, routes[0]...)
		s := lab.StartStandard(t, lab.StandardOptions{Routes: routes})
		s.Host.WaitReach("srv1", only1.String(), to1.String())
		return s
	})

	scenario("refusals and dry runs move nothing", func(t *testing.T, s *lab.Standard) {
		server, stream := s.RouteServers[0], startTraffic(s)
		if _, err := server.Try("drain", exit1); err == nil || !strings.Contains(err.Error(), "20.9.0.0/16") {
			t.Errorf("draining a prefix's only exit: %v", err)
		}
		if _, err := server.Try("pin", "20.1.0.0/16", "--via", exit2); err == nil {
			t.Error("pinned to an exit that offers no route")
		}
		var result control.SteerResult
		server.JSON(&result, "drain", exit2, "--dry-run")
		if len(result.Moves) != 1 || result.Moves[0].To.String() != exit3 || result.Moves[0].Prefixes != 1 {
			t.Errorf("dry run: %+v", result)
		}
		stream.Continue(rate)
		wantNoLoss(t, stream, unmoved)
	})
	scenario("a forced, scheduled drain leaves what has no other exit", func(t *testing.T, s *lab.Standard) {
		server, stream := s.RouteServers[0], s.Host.Stream(rate, to1, only1)
		at := time.Now().Add(3 * time.Second).Truncate(time.Second)
		server.Run("drain", exit1, "--force", "--at", at.Format(time.RFC3339))
		stream.WaitAt("srv3", to1)
		if time.Now().Before(at) {
			t.Error("the drain began early")
		}
		server.Run("undrain", exit1)
		stream.WaitAt("srv1", to1)
		wantNoLoss(t, stream, paths{to1: {"srv1", "srv3", "srv1"}, only1: {"srv1"}})
	})
	scenario("a pin is suspended while its route is gone", func(t *testing.T, s *lab.Standard) {
		server, stream := s.RouteServers[0], startTraffic(s)
		server.Run("pin", "20.2.0.0/16", "--via", exit3)
		stream.WaitAt("srv3", to2)
		s.Upstreams[2].Announce(dualHomed[2][:2]...)
		stream.WaitAt("srv2", to2)
		s.Upstreams[2].Announce(dualHomed[2]...)
		stream.WaitAt("srv3", to2)
		wantNoLoss(t, stream, paths{to2: {"srv2", "srv3", "srv2", "srv3"}})
	})
}

func TestBoxSaysWhenRouteServersSteerDifferently(t *testing.T) {
	t.Parallel()
	s := lab.StartStandard(t, lab.StandardOptions{Routes: dualHomed, TwoRouteServers: true})
	stream := startTraffic(s)
	for i, server := range s.RouteServers {
		server.Run("drain", exit1)
		s.Wait("box1's status", func() error { return lab.Equal(s.Boxes[0].Status().SteeringDisagrees, i == 0) })
		stream.Continue(rate)
	}
	stream.WaitAt("srv3", to1)
	wantNoLoss(t, stream, paths{to1: {"srv1", "srv3"}, to2: {"srv2"}, to3: {"srv3"}})
}

// Two origins get 50 packets of 36 bytes a second each, 14.4 kbit/s. Either
// exit may carry 20 kbit/s, so it has room for one of them and not for both. A
// load this light stays steady on a busy machine.
func TestBalancerRelievesAnExit(t *testing.T) {
	everyDatapath(t, func(t *testing.T, datapath string, f lab.Family) {
		// In IPv6 the packets have 56 bytes.
		scale, to1, to2 := []float64{1, 56.0 / 36}[f], f.Addr(to1), f.Addr(to2)
		s := lab.StartStandard(t, lab.StandardOptions{
			Datapath:    datapath,
			RouteServer: f.Texts(fmt.Sprintf("balance: {capacity: {%s: %.0f, %s: %.0[2]f}, threshold: 80%%, interval: 2s, hold: 4s}", exit1, 25e3*scale, exit3)),
			IPv6:        f == lab.IPv6,
			Routes: inFamily(f, [3][]string{
				{"20.1.0.0/16 65200", "20.2.0.0/16 65300"}, {}, {"20.1.0.0/16 64999 65200", "20.2.0.0/16 64999 65300"},
			}),
		})
		server := s.RouteServers[0]
		s.Host.WaitReach("srv1", to1.String(), to2.String())
		stream := s.Host.Stream(100, to1, to2)
		s.Wait("both exits to be in use and under the threshold", func() error {
			var exits []control.Exit
			server.JSON(&exits, "exits")
			exits = slices.DeleteFunc(exits, func(e control.Exit) bool { return lab.FamilyOf(e.Exit) != f })
			for _, e := range exits {
				if e.BitsPerSecond < 10e3*scale || e.BitsPerSecond > 20e3*scale {
					return fmt.Errorf("%v carries %.0f bit/s", e.Exit, e.BitsPerSecond)
				}
			}
			return lab.Equal(len(exits), 2)
		})
		rules := server.Status().Steering
		if len(rules) != 1 {
			t.Fatalf("want one move, got %+v", rules)
		}
		stream.Continue(800) // twice the hold time
		want := paths{to1: {"srv1"}, to2: {"srv1"}}
		want[map[uint32]netip.Addr{65200: to1, 65300: to2}[rules[0].Origin]] = []string{"srv1", "srv3"}
		wantNoLoss(t, stream, want)

		s.Wait("the move to end with the load", func() error { return lab.Equal(len(server.Status().Steering), 0) })
		s.Host.WaitReach("srv1", to1.String(), to2.String())
	})
}
