package routeserver

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

// One AS alone is the standard lab; these are the other two deployments. Both
// have this chain at each end, where N is 1 or 2:
//
//	hostN -- boxN -- rN
//
// Site N is AS 6500N, and owns 198.18.N.0/24.
const locatorSite1, locatorSite2 = "11.0.253.233", "11.0.253.234"

func addSite(l *lab.Lab, n int) {
	f := func(format string) string { return fmt.Sprintf(format, n) }
	l.Add(lab.Topology{
		Links: []lab.Link{
			lab.Cable(f("host%[1]d eth0 198.18.%[1]d.1/24"), f("box%[1]d edge 198.18.%[1]d.254/24")),
			lab.Cable(f("box%[1]d core 10.%[1]d.1.2/24"), f("r%[1]d box 10.%[1]d.1.1/24")).WithMTU(1600),
		},
		Routes: map[string][]string{
			f("host%d"): {f("default via 198.18.%d.254")},
			f("box%d"):  {f("11.0.0.0/8 via 10.%d.1.1"), f("10.%[1]d.0.0/16 via 10.%[1]d.1.1")},
		},
	})
}

// wantSitesTalk checks both directions, and that no plain packet is on the link.
func wantSitesTalk(t *testing.T, l *lab.Lab, router, port string) {
	t.Helper()
	link := l.Node(router).Capture(port)
	waitCarried(l, "host1", "198.18.2.1", locatorSite2, "host2", link)
	waitCarried(l, "host2", "198.18.1.1", locatorSite1, "host1", link)
	link = l.Node(router).Capture(port)
	l.Node("host1").Ping("198.18.2.1")
	l.Node("host2").Transfer(l.Node("host1"), "198.18.1.1", 1<<20)
	for _, f := range link.Frames() {
		to := f.Destination().String()
		if to == "198.18.1.1" || to == "198.18.2.1" {
			t.Fatalf("a plain packet crossed between the ASes: %x", f.IP()[:20])
		}
	}
}

// Two ASes with a route server each, and no box on their border. Site 2 also
// has an upstream. A route server passes on no feed's prefixes, so site 1 has
// those from another feed, which names r2 as their next hop.
//
//	host1 -- box1 -- r1 -- border -- r2 -- box2 -- host2
//	                 |     /  |  \   |      |
//	                 rs1 -+ feed  +- rs2 -- ix -- up
func TestGroupOfASes(t *testing.T) {
	eachDatapath(t, func(t *testing.T, datapath string) {
		l := lab.New(t, lab.Topology{})
		addSite(l, 1)
		addSite(l, 2)
		l.Add(lab.Topology{
			Links: []lab.Link{
				lab.Cable("r1 rs 10.1.0.1/24", "rs1 core 10.1.0.2/24"),
				lab.Cable("r2 rs 10.2.0.1/24", "rs2 core 10.2.0.2/24"),
				lab.LAN("border", "r1 border 100.64.0.1/24", "r2 border 100.64.0.2/24", "rs1 border 100.64.0.201/24", "rs2 border 100.64.0.202/24",
					"feed eth0 100.64.0.100/24").WithMTU(1600),
				lab.LAN("ix", "box2 ix 100.64.2.1/24", "up eth0 100.64.2.11/24", "rs2 ix 100.64.2.202/24"),
			},
			Routes: map[string][]string{
				"r1":  {"default via 10.1.1.2"},
				"r2":  {"default via 10.2.1.2", "100.64.2.0/24 via 10.2.1.2"},
				"rs1": {"10.1.0.0/16 via 10.1.0.1"},
				"rs2": {"10.2.0.0/16 via 10.2.0.1"},
				"up":  {"default via 100.64.2.1"},
			},
			Internet: []string{"up"},
			Inside:   []string{"10.0.0.0/8", "100.64.0.0/16", "198.18.0.0/15"},
		})
		routeServer := func(n int, more string) *lab.Daemon {
			return l.Node(fmt.Sprint("rs", n)).StartAsnfwd(fmt.Sprintf(`asn: 6500%[1]d
router_id: 10.%[1]d.0.2
route_server:
  announce: [198.18.%[1]d.0/24]
bgp:
  neighbors:
    - {address: 10.%[1]d.0.1, asn: 6500%[1]d, role: core}
    - {address: 10.%[1]d.1.2, asn: 6500%[1]d, role: box}
    - {address: 100.64.0.20%[2]d, asn: 6500%[2]d, role: feed, exchange_locators: true, next_hop: 100.64.0.%[1]d}
%[3]s`, n, 3-n, more))
		}
		l.Node("r1").StartFRR(lab.FRRCore(65001, "10.1.0.1", "10.1.0.2"))
		l.Node("r2").StartFRR(lab.FRRCore(65002, "10.2.0.1", "10.2.0.2"))
		up := l.Node("up").StartUpstream(lab.Upstreams[0], 65002, []string{"100.64.2.202"},
			"20.1.0.0/16 65200", "20.2.0.0/16 65300 65535:65281") // NO_EXPORT keeps the second locator at home
		file, r2 := filepath.Join(l.Dir, "table.mrt"), lab.Peer{Address: netip.MustParseAddr("100.64.0.2"), ASN: 65002}
		if err := (tables.Table{
			{Prefix: netip.MustParsePrefix("20.1.0.0/16"), Peer: r2, Exit: r2.Address, ASPath: []uint32{65002, 65101, 65200}},
			{Prefix: netip.MustParsePrefix("20.2.0.0/16"), Peer: r2, Exit: r2.Address, ASPath: []uint32{65002, 65101, 65300}},
		}).WriteMRT(file); err != nil {
			t.Fatal(err)
		}
		server := routeServer(1, "    - {address: 100.64.0.100, asn: 65001, role: feed}")
		l.Node("feed").Start(lab.Binary(t), "replay", file, "--to", "100.64.0.201", "--asn", "65001")
		routeServer(2, "    - {address: 100.64.2.11, asn: 65101, role: feed, next_hop: 100.64.2.1}")
		l.Node("box1").StartAsnfwd(boxConfig(65001, "10.1.1.2", "10.1.0.2", datapath))
		l.Node("box2").StartAsnfwd(strings.Replace(boxConfig(65002, "10.2.1.2", "10.2.0.2", datapath), "[edge]", "[edge, ix]", 1))

		wantSitesTalk(t, l, "r1", "border")
		waitCore(l, "r1", map[string]string{locatorSite2: "100.64.0.2", locator200: "100.64.0.2"})
		out := server.Run("routes", "100.64.0.202")
		if !strings.Contains(out, "65002 65101 65200") {
			t.Errorf("the locator came without its AS path:\n%s", out)
		}
		border := l.Node("r1").Capture("border")
		waitCarried(l, "host1", to1.String(), locator200, "up", border)
		waitCarried(l, "host1", to2.String(), locatorSite2, "up", border)
		waitCore(l, "up", map[string]string{"198.18.2.0/24": "100.64.2.1"})

		up.Announce()
		waitCore(l, "r1", map[string]string{locatorSite2: "100.64.0.2"})
	})
}

// No route server: each site's router announces its own locator. The transit AS
// between them passes every route on, but installs the locators alone.
//
//	host1 -- box1 -- r1 -- transit -- r2 -- box2 -- host2
func TestASesAnnounceTheirOwnLocators(t *testing.T) {
	eachDatapath(t, func(t *testing.T, datapath string) {
		l := lab.New(t, lab.Topology{Links: []lab.Link{
			lab.Cable("r1 transit 100.64.1.2/24", "transit r1 100.64.1.1/24").WithMTU(1600),
			lab.Cable("r2 transit 100.64.2.2/24", "transit r2 100.64.2.1/24").WithMTU(1600),
		}})
		l.Node("transit").StartFRR(`ip prefix-list locators permit 11.0.0.0/8 ge 32
route-map locators permit 10
 match ip address prefix-list locators
router bgp 65100
 bgp router-id 100.64.1.1
 no bgp ebgp-requires-policy
 neighbor 100.64.1.2 remote-as 65001
 neighbor 100.64.2.2 remote-as 65002
 address-family ipv4 unicast
  table-map locators`)
		for n, locator := range map[int]string{1: locatorSite1, 2: locatorSite2} {
			addSite(l, n)
			l.Node(fmt.Sprint("r", n)).StartFRR(fmt.Sprintf(`ip route %[2]s/32 10.%[1]d.1.2
ip route 198.18.%[1]d.0/24 10.%[1]d.1.2
router bgp 6500%[1]d
 bgp router-id 10.%[1]d.1.1
 no bgp ebgp-requires-policy
 neighbor 100.64.%[1]d.1 remote-as 65100
 neighbor 100.64.%[1]d.1 timers connect 1
 neighbor 10.%[1]d.1.2 remote-as internal
 address-family ipv4 unicast
  network %[2]s/32
  network 198.18.%[1]d.0/24`, n, locator))
			l.Node(fmt.Sprint("box", n)).StartAsnfwd(boxConfig(65000+n, fmt.Sprintf("10.%d.1.2", n), fmt.Sprintf("10.%d.1.1", n), datapath))
		}
		waitCore(l, "transit", map[string]string{locatorSite1: "100.64.1.2", locatorSite2: "100.64.2.2"})
		wantSitesTalk(t, l, "transit", "r1")
	})
}
