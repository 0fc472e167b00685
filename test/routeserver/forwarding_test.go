package routeserver

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/lab"
)

func TestTrafficCrossesTheCore(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ datapath, format string }{
		{"tun", "ipip"}, {"tun", "option"}, {"xdp", "ipip"}, {"xdp", "option"},
		{"tun,xdp,xdp", "ipip"}, {"xdp,tun,tun", "option"}, {"xdp,tun,xdp", "udp"},
	} {
		t.Run(c.datapath+"/"+c.format, func(t *testing.T) {
			t.Parallel()
			testTraffic(t, c.datapath, c.format)
		})
	}
}

func testTraffic(t *testing.T, datapath, format string) {
	s := lab.StartStandard(t, lab.StandardOptions{
		Datapath: datapath,
		Box:      []string{"format: " + format},
		Routes: [3][]string{
			{"203.0.113.0/24 65200", "20.1.0.0/16 65200"},
			{"20.1.2.0/24 65200", "20.2.0.0/16 65300"},
			{"0.0.0.0/0 65400"},
		},
	})
	destinations := []struct{ address, locator, at string }{
		{"203.0.113.1", locator200, "srv1"},
		{"20.1.2.1", exitLocator2, "srv2"}, // nested, and away from its origin's exit
		{"20.2.0.1", locator300, "srv2"},
		{"20.9.0.1", locator400, "srv3"}, // by the default route
	}
	core := s.Node("r2").Capture("r1")
	for _, d := range destinations {
		waitCarried(s.Lab, "host", d.address, d.locator, d.at, core)
	}
	for i, box := range s.Boxes {
		kinds := strings.Split(datapath, ",")
		got := box.Status().Datapath
		if got != kinds[i%len(kinds)] {
			t.Fatalf("%s runs on %s", box.Node.Name, got)
		}
	}

	// These checks only watch traffic, so they share the lab and may run in any order.
	s.Run("top shows the locators that were used", func(*testing.T) {
		server := s.RouteServers[0]
		// AS 65200 has a locator, but its traffic to 20.1.2.1 does not use it.
		stream := s.Host.Stream(200, lab.Addrs("20.1.2.1", "20.2.0.1")...)
		defer stream.Stop()
		s.Wait("top to show them", func() error {
			var top control.Top
			server.JSON(&top, "top", "--limit", "2")
			got := map[uint32]string{}
			for _, o := range top.Origins {
				got[o.Origin] = fmt.Sprint(o.Locator)
			}
			return lab.EqualMaps(got, map[uint32]string{65200: exitLocator2, 65300: locator300})
		})
	})

	s.Run("ping, UDP and TCP", func(t *testing.T) {
		core := s.Node("r2").Capture("r1")
		want := map[string]bool{}
		for _, d := range destinations {
			s.Host.Ping(d.address)
			s.Host.Transfer(s.Node(d.at), d.address, 1<<20)
			at := s.Host.Probe(lab.Addrs(d.address)...)
			if at[netip.MustParseAddr(d.address)] != d.at {
				t.Errorf("UDP came out at %v, want %s", at, d.at)
			}
			want[fmt.Sprint(d.address, " as ", format, " to ", d.locator)] = true
		}
		got := map[string]bool{}
		for _, f := range core.Frames() {
			original, format := unwrap(f)
			if f.IP() != nil && netip.AddrFrom4([4]byte(f.IP()[12:])).String() == lab.HostAddress {
				got[fmt.Sprint(original, " as ", format, " to ", f.Destination())] = true
			}
		}
		if err := lab.EqualMaps(got, want); err != nil {
			t.Errorf("the host's packets inside the core: %v", err)
		}
	})

	s.Run("a connection from an upstream", func(*testing.T) {
		s.Node("up1").WaitRoute("198.51.100.0/24", "100.64.2.1")
		s.Node("up3").WaitRoute("198.51.100.0/24", "100.64.3.1")
		for _, name := range []string{"srv1", "srv3"} {
			// From an address of the Internet, so that replies are translated.
			source := map[string]string{"srv1": "203.0.113.1", "srv3": "20.9.0.1"}[name]
			s.Node(name).IP("address add "+source+"/32 dev lo", fmt.Sprintf("route add 198.51.100.0/24 via 100.65.%c.1 src %s", name[3], source))
			s.Node(name).Transfer(s.Host, lab.HostAddress, 1<<20)
		}
	})

	s.Run("a core router's own ping", func(*testing.T) {
		for _, d := range destinations {
			s.Node("r1").Ping(d.address)
			s.Node("r2").Ping(d.address)
		}
	})

	s.Run("the default route leaves our own addresses alone", func(t *testing.T) {
		want := map[netip.Addr]string{}
		var addresses []netip.Addr
		for address, node := range map[string]string{
			"198.51.100.254": "box1", "10.0.1.2": "box1", "10.0.1.1": "r1", "10.0.12.2": "r2", "10.0.3.2": "box3", "10.0.0.201": "rs1",
		} {
			addresses = append(addresses, netip.MustParseAddr(address))
			want[netip.MustParseAddr(address)] = node
		}
		if err := lab.EqualMaps(s.Host.Probe(addresses...), want); err != nil {
			t.Error(err)
		}
		s.Node("r2").Ping(lab.HostAddress)
	})
}
