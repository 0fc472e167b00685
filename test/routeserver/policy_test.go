package routeserver

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// startWithCustomer hangs a customer with no box off r1, which has no policy toward it at all.
func startWithCustomer(t *testing.T) *lab.Standard {
	s := lab.StartStandard(t, lab.StandardOptions{Routes: dualHomed, Upstream: "export: [198.18.0.0/16, 20.0.0.0/8, 11.0.0.0/8]"})
	s.Add(lab.Topology{
		Links:  []lab.Link{lab.Cable("r1 customer 10.0.4.1/24", "customer eth0 10.0.4.2/24 198.18.1.1/32")},
		Routes: map[string][]string{"r2": {"10.0.4.0/24 via 10.0.12.1"}, "box2": {"198.18.0.0/15 via 10.0.2.1"}},
	})
	s.Core[0].Configure("router bgp 65000", "no bgp ebgp-requires-policy", "neighbor 10.0.4.2 remote-as 64600",
		"address-family ipv4 unicast", "network 198.19.9.0/24")
	s.Node("customer").StartUpstream(lab.Peer{Address: netip.MustParseAddr("10.0.4.2"), ASN: 64600}, lab.ASN, []string{"10.0.4.1"},
		"198.18.1.0/24",
		"198.18.2.0/24 65535:65281", // NO_EXPORT
		"198.18.3.0/24 65535:65282", // NO_ADVERTISE
		"198.19.1.0/24")             // outside the export list
	s.Node("r2").WaitRoute("198.18.1.0/24", viaR1)
	return s
}

const viaR1 = "10.0.12.1"

func TestWhoLearnsWhat(t *testing.T) {
	t.Parallel()
	scenario := lab.Scenarios(t, startWithCustomer)
	scenario("the core has locators and the routes that were reflected", func(_ *testing.T, s *lab.Standard) {
		waitCore(s.Lab, "r2", map[string]string{
			"198.18.1.0/24": viaR1, "198.18.2.0/24": viaR1, "198.19.1.0/24": viaR1, "198.19.9.0/24": viaR1,
			locator200: viaBox2, locator300: viaBox2, locator400: viaBox3,
			exitLocator1: viaBox2, exitLocator2: viaBox2, exitLocator3: viaBox3,
		})
	})
	scenario("upstreams have what we announce and export, and nothing more", func(t *testing.T, s *lab.Standard) {
		for name, edge := range map[string]string{"up1": "100.64.2.1", "up2": "100.64.2.1", "up3": "100.64.3.1"} {
			waitCore(s.Lab, name, map[string]string{"198.51.100.0/24": edge, "198.18.1.0/24": edge})
		}
		// An upstream prefers its own route, so its kernel could hide a leak.
		for _, up := range s.Upstreams {
			out := up.Control("show route protocol session1")
			if strings.Count(out, "[session1") != 2 {
				t.Errorf("%s was sent:\n%s", up.Node.Name, out)
			}
		}
	})
	scenario("NO_EXPORT keeps locators from the customer", func(t *testing.T, s *lab.Standard) {
		out := s.Core[0].Vtysh("show bgp ipv4 unicast " + locator200 + "/32")
		if !strings.Contains(out, "no-export") {
			t.Errorf("r1 holds:\n%s", out)
		}
		waitCore(s.Lab, "customer", map[string]string{"198.19.9.0/24": "10.0.4.1"})
	})
	scenario("the customer reaches the Internet by the core's default", func(_ *testing.T, s *lab.Standard) {
		s.Node("up1").WaitRoute("198.18.1.0/24", "100.64.2.1")
		s.Node("customer").IP("route add default via 10.0.4.1 src 198.18.1.1")
		s.Node("srv1").IP("route add table local throw 198.18.0.0/15")
		s.Node("customer").Transfer(s.Node("srv1"), to1.String(), 1<<20)
	})

	scenario("a feed takes over neither a locator nor our prefix", func(t *testing.T, s *lab.Standard) {
		stream := startTraffic(s)
		s.Node("srv3").WaitReach("host", lab.HostAddress)
		back := s.Node("srv3").Stream(rate, lab.Addrs(lab.HostAddress)...)
		s.Upstreams[1].Announce(dualHomed[1][0], locator400+"/32", exitLocator3+"/32", "198.51.100.0/24", "198.51.100.0/25", "20.9.0.0/16 65300")
		s.Host.WaitReach("srv2", "20.9.0.1")
		s.Wait("the four routes to be counted", func() error {
			var rejected uint64
			for _, n := range s.RouteServers[0].Status().Neighbors {
				for _, count := range n.Rejected {
					rejected += count
				}
			}
			return lab.Equal(rejected, 4)
		})
		s.Node("r2").WaitRoute(locator400+"/32", viaBox3)
		wantNoLoss(t, stream, unmoved)
		wantNoLoss(t, back, paths{netip.MustParseAddr(lab.HostAddress): {"host"}})
	})
}
