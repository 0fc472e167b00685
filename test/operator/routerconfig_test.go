package operator

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/lab"
)

// Each router has only its interior routes, and what router-config prints for
// it. The exits are two hops from them.
//
//	up, up2 -- rs -+- frr, bird       iBGP, with passwords and an unusual port
//	               +- frr2, bird2     eBGP
//	               +- frr3, bird3     borders
func TestRoutersWorkByWhatIsPrinted(t *testing.T) {
	lab.EachRouterGeneration(t, routersWorkByWhatIsPrinted)
}

func routersWorkByWhatIsPrinted(t *testing.T, generation lab.Routers) {
	routers := []struct{ name, keys string }{
		{"frr", `asn: 65000, role: core, password: 'a#b!c;"$x'`},
		{"bird", `asn: 65000, role: core, password: 'a#b c;\', port: 2179`},
		{"frr2", "asn: 65002, role: core"},
		{"bird2", "asn: 65003, role: core"},
		{"frr3", "asn: 65000, role: [feed, core]"},
		{"bird3", "asn: 65000, role: [feed, core]"},
	}
	config := `
asn: 65000
router_id: 10.0.0.1
locator_prefix: 240.0.0.0/8
locator_prefix6: fd0b::/64
route_server: {exits: nearest}
bgp:
  startup_wait: 1s
  neighbors:
    - {address: 100.64.0.2, asn: 65101, role: feed}
    - {address: 100.64.0.3, asn: 65102, role: feed}
` + lab.IPv6.Text(`    - {address: "100.64.0.2", asn: 65101, role: feed}`) + "\n"
	ends := []string{"rs core 10.0.0.1/24"}
	for i, r := range routers {
		ends = append(ends, fmt.Sprintf("%s eth0 10.0.0.%d/24", r.name, 11+i))
		config += fmt.Sprintf("    - {address: 10.0.0.%d, %s}\n", 11+i, r.keys)
	}
	l := lab.New(t, lab.Topology{IPv6: true, Links: []lab.Link{
		lab.LAN("lan", ends...), lab.LAN("ix", "rs edge 100.64.0.1/24", "up eth0 100.64.0.2/24", "up2 eth0 100.64.0.3/24"),
	}})
	l.UseRouters(generation)
	rs := l.Node("rs").Asnfwd(config)
	const toExits = "100.64.0.0/24 via 10.0.0.1"
	for i, r := range routers {
		kind, node := strings.TrimRight(r.name, "23"), l.Node(r.name)
		text := node.Run(lab.FastBinary(t), "router-config", kind, "-c", rs.Config, "--neighbor", fmt.Sprint("10.0.0.", 11+i))
		if kind == "frr" {
			node.IP("route add "+toExits, "route add "+lab.IPv6.Text(toExits))
			node.StartFRR(text)
		} else {
			node.StartBIRD(`protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol kernel { ipv6 { export all; }; }
protocol static { ipv4; route ` + toExits + `; }
protocol static { ipv6; route ` + lab.IPv6.Text(toExits) + `; }
` + text)
		}
	}
	l.Node("up").StartUpstream(lab.Peer{Address: netip.MustParseAddr("100.64.0.2"), ASN: 65101}, 65000, []string{"100.64.0.1", lab.IPv6.Text("100.64.0.1")},
		"20.1.0.0/16 65200", "20.2.0.0/16 65300", "2a00::/32 65200")
	l.Node("up2").StartUpstream(lab.Peer{Address: netip.MustParseAddr("100.64.0.3"), ASN: 65102}, 65000, []string{"100.64.0.1"}, "20.2.0.0/16 65300")
	rs.Start()
	for _, r := range routers {
		l.Node(r.name).WaitRoute("240.0.254.176/32", "10.0.0.1")
		l.Node(r.name).WaitRoute("fd0b::feb0/128", lab.IPv6.Text("10.0.0.1"))
	}
	// A set is used only while every core router takes ADD-PATH.
	var tied control.Lookup
	l.Wait("a set locator", func() error {
		rs.JSON(&tied, "lookup", "20.2.0.1")
		return lab.Equal(tied.Rule, "set_locator")
	})
	for _, r := range routers {
		l.Node(r.name).WaitRoute(tied.Locator.String()+"/32", "10.0.0.1")
	}
}
