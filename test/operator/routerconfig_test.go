package operator

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// Each router has only its interior routes, and what router-config prints for
// it. The exit, 100.64.0.2, is two hops from them.
//
//	up -- rs -+- frr, bird       iBGP, with passwords and an unusual port
//	          +- frr2, bird2     eBGP
//	          +- frr3, bird3     borders
func TestRoutersWorkByWhatIsPrinted(t *testing.T) {
	t.Parallel()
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
route_server: {}
bgp:
  startup_wait: 1s
  neighbors:
    - {address: 100.64.0.2, asn: 65101, role: feed}
`
	ends := []string{"rs core 10.0.0.1/24"}
	for i, r := range routers {
		ends = append(ends, fmt.Sprintf("%s eth0 10.0.0.%d/24", r.name, 11+i))
		config += fmt.Sprintf("    - {address: 10.0.0.%d, %s}\n", 11+i, r.keys)
	}
	l := lab.New(t, lab.Topology{Links: []lab.Link{lab.LAN("lan", ends...), lab.Cable("rs edge 100.64.0.1/24", "up eth0 100.64.0.2/24")}})
	rs := l.Node("rs").Asnfwd(config)
	for i, r := range routers {
		kind, node := strings.TrimRight(r.name, "23"), l.Node(r.name)
		text := node.Run(lab.FastBinary(t), "router-config", kind, "-c", rs.Config, "--neighbor", fmt.Sprint("10.0.0.", 11+i))
		if kind == "frr" {
			node.IP("route add 100.64.0.0/24 via 10.0.0.1")
			node.StartFRR(text)
		} else {
			node.StartBIRD(`protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol static { ipv4; route 100.64.0.0/24 via 10.0.0.1; }
` + text)
		}
	}
	l.Node("up").StartUpstream(lab.Peer{Address: netip.MustParseAddr("100.64.0.2"), ASN: 65101}, 65000, []string{"100.64.0.1"}, "20.1.0.0/16 65200")
	rs.Start()
	for _, r := range routers {
		l.Node(r.name).WaitRoute("240.0.254.176/32", "10.0.0.1")
	}
}
