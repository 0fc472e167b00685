package deploy

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

func TestReloadDropsNoSessionAndNoPacket(t *testing.T) {
	t.Parallel()
	s := lab.StartStandard(t, lab.StandardOptions{Datapath: "tun,xdp,tun", Routes: [3][]string{
		{"203.0.113.0/24 64500"}, {"198.18.2.0/24 64502"}, {"198.18.3.0/24 64503"},
	}})
	rs, box := s.RouteServers[0], s.Boxes[0]
	rsConfig, boxConfig := s.RouteServerConfig(0), s.BoxConfig(0)
	s.Host.WaitReach("srv1", "203.0.113.1")
	s.Host.WaitReach("srv2", "198.18.2.1")
	stream := s.Host.Stream(500, lab.Addrs("203.0.113.1", "198.18.2.1")...)
	sessions := func() map[string]uint64 {
		count := map[string]uint64{}
		for _, n := range status(t, rs).Neighbors {
			count[n.Address.String()] = n.Sessions
		}
		delete(count, "100.64.3.13")
		return count
	}
	before := sessions()
	warnings := func(d *lab.Daemon) string { return strings.Join(status(t, d).Warnings, "\n") }

	s.Run("static and native", func(*testing.T) {
		box.Reload(boxConfig + "  static: {198.19.0.0/24: 64500}\n  native: 198.18.3.128/25\n")
		s.Wait("the static prefix", func() error { return lab.Equal(box.Lookup("198.19.0.1").Locator, "11.0.251.244") })
		s.Wait("the native prefix", func() error { return lab.Equal(box.Lookup("198.18.3.129"), lab.Lookup{Prefix: "198.18.3.128/25"}) })
		box.Reload(boxConfig)
		s.Wait("the static prefix to go", func() error { return lab.Equal(box.Lookup("198.19.0.1"), lab.Lookup{}) })
		s.Wait("the native prefix to go", func() error { return lab.Equal(box.Lookup("198.18.3.129").Origin, 64503) })
	})
	s.Run("a neighbor goes and comes", func(*testing.T) {
		lines := slices.DeleteFunc(strings.SplitAfter(rsConfig, "\n"), func(line string) bool { return strings.Contains(line, "100.64.3.13") })
		rs.Reload(strings.Join(lines, ""))
		s.Wait("its route to go", func() error { return lab.Equal(box.Lookup("198.18.3.1"), lab.Lookup{}) })
		rs.Reload(rsConfig)
		s.Host.WaitReach("srv3", "198.18.3.1")
	})
	s.Run("the route server's settings", func(*testing.T) {
		waitLocators := func(want int) {
			s.Wait("the core's locators", func() error { return lab.Equal(len(s.Locators(s.Node("r1"))), want) })
		}
		rs.Reload(rsConfig + "  locators: exit\n")
		waitLocators(3)
		rs.Reload(strings.Replace(rsConfig, "198.51.100.0/24", "198.51.100.0/24, 198.19.9.0/24", 1) + "  max_routes: 5\n")
		waitLocators(5)
		s.Node("up1").WaitRoute("198.19.9.0/24", "100.64.2.1")
		rs.Reload(rsConfig)
		waitLocators(6)
		s.Node("up1").WaitRoute("198.19.9.0/24", "")
	})
	s.Run("a bad file keeps the old configuration and says why", func(t *testing.T) {
		rs.Reload(rsConfig + "  locators: exit\n  max_rotes: 1\n")
		s.Wait("a warning", func() error { return has(warnings(rs), `did you mean "max_routes"`) })
		rs.WaitOutput("max_rotes")
		must(t, lab.Equal(rs.Status().CoreRoutes, 6))
		rs.Reload(rsConfig)
		s.Wait("the warning to go", func() error { return lab.Equal(warnings(rs), "") })
	})
	s.Run("a key that needs a restart says so", func(*testing.T) {
		box.Reload(boxConfig + "  format: option\n")
		s.Wait("a warning", func() error { return has(warnings(box), "box.format", "restart") })
	})

	stream.Continue(50)
	if report := stream.Stop(); report.Lost > 0 {
		t.Error(report)
	}
	if after := sessions(); !maps.Equal(before, after) {
		t.Errorf("the counts of sessions went from %v to %v", before, after)
	}
}

func TestStatusWarnsOfTheUsualMistakes(t *testing.T) {
	t.Parallel()
	l := lab.New(t, lab.Topology{Links: []lab.Link{
		lab.Cable("host eth0 198.51.100.1/24", "box edge 198.51.100.254/24"),
		lab.Cable("box core 10.0.1.2/24", "feed eth0 10.0.1.1/24"),
	}})
	box := l.Node("box")
	box.Sysctl("net.ipv4.ip_forward", "0")
	feed := l.Node("feed").StartUpstream(lab.Peer{Address: netip.MustParseAddr("10.0.1.1"), ASN: 65200}, 65000, []string{"10.0.1.2"})
	d := box.StartAsnfwd(`
asn: 65000
router_id: 10.0.1.2
bgp:
  neighbors: {address: 10.0.1.1, asn: 65200}
box: {edge: edge, core: core}`)
	l.Wait("four warnings", func() error {
		_, warnings, _ := strings.Cut(d.Run("status"), "WARNINGS")
		return has(warnings, "ip_forward", "11.0.0.0/8", "MTU", "10.0.1.1")
	})

	box.Sysctl("net.ipv4.ip_forward", "1")
	box.IP("link set core mtu 1520", "route add 11.0.0.0/8 via 10.0.1.1")
	feed.Announce("203.0.113.0/24")
	l.Wait("the warnings to go", func() error { return lab.Equal(fmt.Sprint(status(t, d).Warnings), "[]") })
}
