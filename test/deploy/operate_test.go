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

// reloadLab is the standard lab, with the two daemons that are reloaded and their first configurations.
type reloadLab struct {
	*lab.Standard
	rs, box             *lab.Daemon
	rsConfig, boxConfig string
}

func startReloadLab(t *testing.T) reloadLab {
	s := lab.StartStandard(t, lab.StandardOptions{Datapath: "tun,xdp,tun", Routes: [3][]string{
		{"203.0.113.0/24 64500"}, {"198.18.2.0/24 64502"}, {"198.18.3.0/24 64503"},
	}})
	s.Host.WaitReach("srv1", "203.0.113.1")
	s.Host.WaitReach("srv2", "198.18.2.1")
	s.Host.WaitReach("srv3", "198.18.3.1")
	return reloadLab{s, s.RouteServers[0], s.Boxes[0], s.RouteServerConfig(0), s.BoxConfig(0)}
}

// sessionCounts returns how often each session has come up, but for up3's, which one scenario removes.
func (s reloadLab) sessionCounts() map[string]uint64 {
	counts := map[string]uint64{}
	for _, n := range s.rs.Status().Neighbors {
		counts[n.Address.String()] = n.Sessions
	}
	delete(counts, "100.64.3.13")
	return counts
}

func warnings(d *lab.Daemon) string { return strings.Join(d.Status().Warnings, "\n") }

func TestReloadDropsNoSessionAndNoPacket(t *testing.T) {
	t.Parallel()
	scenario := lab.Scenarios(t, startReloadLab)
	reload := func(name string, change func(*testing.T, reloadLab)) {
		scenario(name, func(t *testing.T, s reloadLab) {
			before := s.sessionCounts()
			stream := s.Host.Stream(500, lab.Addrs("203.0.113.1", "198.18.2.1")...)
			stream.Continue(50)
			change(t, s)
			stream.Continue(50)
			report := stream.Stop()
			if report.Lost > 0 {
				t.Error(report)
			}
			after := s.sessionCounts()
			if !maps.Equal(before, after) {
				t.Errorf("the counts of sessions went from %v to %v", before, after)
			}
		})
	}
	reload("static and native", func(_ *testing.T, s reloadLab) {
		s.box.Reload(s.boxConfig + "  static: {198.19.0.0/24: 64500}\n  native: 198.18.3.128/25\n")
		s.Wait("the static prefix", func() error { return lab.Equal(s.box.Lookup("198.19.0.1").Locator, "11.0.251.244") })
		s.Wait("the native prefix", func() error { return lab.Equal(s.box.Lookup("198.18.3.129"), lab.Lookup{Prefix: "198.18.3.128/25"}) })
		s.box.Reload(s.boxConfig)
		s.Wait("the static prefix to go", func() error { return lab.Equal(s.box.Lookup("198.19.0.1"), lab.Lookup{}) })
		s.Wait("the native prefix to go", func() error { return lab.Equal(s.box.Lookup("198.18.3.129").Origin, 64503) })
	})
	reload("a neighbor goes and comes", func(_ *testing.T, s reloadLab) {
		lines := slices.DeleteFunc(strings.SplitAfter(s.rsConfig, "\n"), func(line string) bool { return strings.Contains(line, "100.64.3.13") })
		s.rs.Reload(strings.Join(lines, ""))
		s.Wait("its route to go", func() error { return lab.Equal(s.box.Lookup("198.18.3.1"), lab.Lookup{}) })
		s.rs.Reload(s.rsConfig)
		s.Host.WaitReach("srv3", "198.18.3.1")
	})
	reload("the route server's settings", func(_ *testing.T, s reloadLab) {
		waitLocators := func(want int) {
			s.Wait("the core's locators", func() error { return lab.Equal(len(s.Locators(s.Node("r1"))), want) })
		}
		s.rs.Reload(s.rsConfig + "  locators: exit\n")
		waitLocators(3)
		s.rs.Reload(strings.Replace(s.rsConfig, "198.51.100.0/24", "198.51.100.0/24, 198.19.9.0/24", 1) + "  max_routes: 5\n")
		waitLocators(5)
		s.Node("up1").WaitRoute("198.19.9.0/24", "100.64.2.1")
		s.rs.Reload(s.rsConfig)
		waitLocators(6)
		s.Node("up1").WaitRoute("198.19.9.0/24", "")
	})
	reload("a bad file keeps the old configuration and says why", func(t *testing.T, s reloadLab) {
		s.rs.Reload(s.rsConfig + "  locators: exit\n  max_rotes: 1\n")
		s.Wait("a warning", func() error { return has(warnings(s.rs), `did you mean "max_routes"`) })
		s.rs.WaitOutput("max_rotes")
		must(t, lab.Equal(s.rs.Status().CoreRoutes, 6))
		s.rs.Reload(s.rsConfig)
		s.Wait("the warning to go", func() error { return lab.Equal(warnings(s.rs), "") })
	})
	reload("a key that needs a restart says so", func(_ *testing.T, s reloadLab) {
		s.box.Reload(s.boxConfig + "  format: option\n")
		s.Wait("a warning", func() error { return has(warnings(s.box), "box.format", "restart") })
	})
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
