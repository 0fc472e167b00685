package routeserver

import (
	"fmt"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// speakers start one implementation as both the core router and the upstream,
// and return a way to withdraw 20.2.0.0/16. That prefix comes from AS 200000,
// and 20.1.0.0/16 from AS 65200.
var speakers = map[string]func(l *lab.Lab) (withdraw func()){
	"FRR": func(l *lab.Lab) func() {
		l.Node("core").StartFRR(lab.FRRCore(lab.ASN, "10.0.0.1", "10.0.0.201"))
		feed := l.Node("up").StartFRR(`route-map as65200 permit 10
 set as-path prepend 65200
route-map as200000 permit 10
 set as-path prepend 200000
router bgp 65101
 bgp router-id 100.64.2.11
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor 100.64.2.201 remote-as 65000
 neighbor 100.64.2.201 timers connect 1
 address-family ipv4 unicast
  network 20.1.0.0/16 route-map as65200
  network 20.2.0.0/16 route-map as200000`)
		return func() { feed.Configure("router bgp 65101", "address-family ipv4 unicast", "no network 20.2.0.0/16") }
	},
	"BIRD":                        startBIRDs("on"),
	"BIRD with 2-byte AS numbers": startBIRDs("off"),
	"OpenBGPD":                    startOpenBGPDs,
}

// Debian's OpenBGPD writes no kernel routes, and prepends no AS but its own. So
// as core it runs beside the router that forwards, and reflects the locators to
// it; as upstream it passes on what srv says, and tells srv our prefix.
func startOpenBGPDs(l *lab.Lab) func() {
	l.Add(lab.Topology{
		Links: []lab.Link{lab.Cable("reflector eth0 10.0.3.2/24", "core reflector 10.0.3.1/24")},
		Routes: map[string][]string{
			"reflector": {"default via 10.0.3.1"},
			"up":        {"198.51.100.0/24 via 100.64.2.1 proto bgp"},
		},
	})
	config := func(asn int, id, first, second string) string {
		return fmt.Sprintf("AS %d\nrouter-id %s\nneighbor %s\n}\nneighbor %s\n}\nallow from any\nallow to any\n", asn, id, first, second)
	}
	l.Node("reflector").StartOpenBGPD(config(65000, "10.0.3.2", "10.0.0.201 {\nremote-as 65000", "10.0.3.1 {\nremote-as 65000\nroute-reflector"))
	l.Node("core").StartFRR(lab.FRRCore(lab.ASN, "10.0.3.1", "10.0.3.2"))
	l.Node("up").StartOpenBGPD(config(65101, exit1, "100.64.2.201 {\nremote-as 65000", "100.65.1.2 {\nremote-as 64999"))
	srv := l.Node("srv").StartUpstream(lab.Peer{Address: lab.Addrs("100.65.1.2")[0], ASN: 64999}, 65101, []string{"100.65.1.1"},
		"20.1.0.0/16 65200", "20.2.0.0/16 200000")
	return func() {
		l.Node("srv").WaitRoute("198.51.100.0/24", "100.65.1.1")
		srv.Announce("20.1.0.0/16 65200")
	}
}

func startBIRDs(as4 string) func(l *lab.Lab) func() {
	return func(l *lab.Lab) func() {
		const start = `log stderr all;
protocol device {}
protocol kernel { learn; ipv4 { import all; export where source = RTS_BGP; }; }
`
		l.Node("core").StartBIRD(start + fmt.Sprintf(`router id 10.0.0.1;
protocol bgp { local as 65000; neighbor 10.0.0.201 as 65000; enable as4 %s; ipv4 { import all; export none; }; }`, as4))
		feed := l.Node("up").StartBIRD(start + fmt.Sprintf(`router id 100.64.2.11;
protocol static kept { ipv4; route 20.1.0.0/16 blackhole { bgp_path.prepend(65200); }; }
protocol static withdrawn { ipv4; route 20.2.0.0/16 blackhole { bgp_path.prepend(200000); }; }
protocol bgp { local as 65101; neighbor 100.64.2.201 as 65000; enable as4 %s; ipv4 { import all; export where source = RTS_STATIC; }; }`, as4))
		return func() { feed.Control("disable withdrawn") }
	}
}

// The core router and the upstream are the speaker under test.
//
//	host -- box1 -- core -- box2 -- ix -- up -- srv
//	                 |              |
//	                 +----- rs -----+
func TestOtherSpeakersAsFeedAndCore(t *testing.T) {
	t.Parallel()
	for name, start := range speakers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t, lab.Topology{
				Links: []lab.Link{
					lab.Cable("host eth0 198.51.100.1/24", "box1 edge 198.51.100.254/24"),
					lab.Cable("box1 core 10.0.1.2/24", "core box1 10.0.1.1/24").WithMTU(1600),
					lab.Cable("box2 core 10.0.2.2/24", "core box2 10.0.2.1/24").WithMTU(1600),
					lab.Cable("rs core 10.0.0.201/24", "core rs 10.0.0.1/24"),
					lab.LAN("ix", "box2 edge 100.64.2.1/24", "up eth0 100.64.2.11/24", "rs ix 100.64.2.201/24"),
					lab.Cable("up srv 100.65.1.1/24", "srv eth0 100.65.1.2/24"),
				},
				Routes: map[string][]string{
					"host": {"default via 198.51.100.254"},
					"box1": {"10.0.0.0/7 via 10.0.1.1"},
					"box2": {"10.0.0.0/7 via 10.0.2.1", "198.51.100.0/24 via 10.0.2.1"},
					"core": {"198.51.100.0/24 via 10.0.1.2 proto static", "100.64.2.0/24 via 10.0.2.2 proto static"},
					"rs":   {"10.0.0.0/16 via 10.0.0.1"},
					"up":   {"default via 100.65.1.2"},
					"srv":  {"default via 100.65.1.1"},
				},
				Internet: []string{"srv"},
				Inside:   []string{"10.0.0.0/16", "100.64.0.0/15", "198.51.100.0/24"},
			})
			withdraw := start(l)
			core := "10.0.0.1"
			if name == "OpenBGPD" {
				core = "10.0.3.2"
			}
			server := l.Node("rs").StartAsnfwd(`asn: 65000
router_id: 10.0.0.201
route_server:
  announce: [198.51.100.0/24]
bgp:
  neighbors:
    - {address: ` + core + `, asn: 65000, role: core}
    - {address: 10.0.1.2, asn: 65000, role: box}
    - {address: 10.0.2.2, asn: 65000, role: box}
    - {address: 100.64.2.11, asn: 65101, role: feed, next_hop: 100.64.2.1}`)
			for _, n := range []int{1, 2} {
				l.Node(fmt.Sprint("box", n)).StartAsnfwd(boxConfig(lab.ASN, fmt.Sprintf("10.0.%d.2", n), "10.0.0.201", "auto"))
			}

			const locator4Byte = "11.3.13.64"
			waitCore(l, "core", map[string]string{locator200: viaBox2, locator4Byte: viaBox2, exitLocator1: viaBox2})
			l.Node("up").WaitRoute("198.51.100.0/24", "100.64.2.1")
			link := l.Node("core").Capture("box1")
			waitCarried(l, "host", to1.String(), locator200, "srv", link)
			waitCarried(l, "host", to2.String(), locator4Byte, "srv", link)
			l.Node("host").Transfer(l.Node("srv"), to2.String(), 1<<20)

			stream := l.Node("host").Stream(rate, to1, to2)
			server.Kill()
			stream.Continue(rate / 2)
			server.Start()
			server.WaitSettled()
			stream.Continue(rate)
			wantNoLoss(t, stream, paths{to1: {"srv"}, to2: {"srv"}})

			withdraw()
			waitCore(l, "core", map[string]string{locator200: viaBox2, exitLocator1: viaBox2})
		})
	}
}
