package routeserver

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// The standard lab's exits and their locators, and r2's gateways toward them.
const (
	exit1, exit2, exit3                      = "100.64.2.11", "100.64.2.12", "100.64.3.13"
	exitLocator1, exitLocator2, exitLocator3 = "11.192.2.11", "11.192.2.12", "11.192.3.13"
	viaBox2, viaBox3                         = "10.0.2.2", "10.0.3.2"
)

// The origin locators of AS 65200, 65300 and 65400.
const locator200, locator300, locator400 = "11.0.254.176", "11.0.255.20", "11.0.255.120"

// rate is the packets a second of every stream.
const rate = 1000

// dualHomed gives each upstream one origin, and a longer path to another's.
var dualHomed = [3][]string{
	{"20.1.0.0/16 65200", "20.3.0.0/16 64999 65400"},
	{"20.2.0.0/16 65300"},
	{"20.3.0.0/16 65400", "20.1.0.0/16 64999 65200", "20.2.0.0/16 64999 65300"},
}

// An address in each prefix of dualHomed, which come out at srv1, srv2 and srv3.
var (
	to1 = netip.MustParseAddr("20.1.0.1")
	to2 = netip.MustParseAddr("20.2.0.1")
	to3 = netip.MustParseAddr("20.3.0.1")
)

// paths names, for each destination, the nodes where its packets come out in turn.
type paths map[netip.Addr][]string

var unmoved = paths{to1: {"srv1"}, to2: {"srv2"}, to3: {"srv3"}}

// eachDatapath runs a test once on TUN and once on XDP.
func eachDatapath(t *testing.T, test func(t *testing.T, datapath string)) {
	t.Parallel()
	for _, datapath := range []string{"tun", "xdp"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			test(t, datapath)
		})
	}
}

// everyDatapath is eachDatapath, and IPv6 on boxes of both kinds.
func everyDatapath(t *testing.T, test func(t *testing.T, datapath string, f lab.Family)) {
	eachDatapath(t, func(t *testing.T, datapath string) { test(t, datapath, lab.IPv4) })
	t.Run("ipv6", func(t *testing.T) {
		t.Parallel()
		test(t, "xdp,tun,xdp", lab.IPv6)
	})
}

// standardScenarios returns a function that runs each scenario on a standard lab of its own.
func standardScenarios(t *testing.T, options lab.StandardOptions) func(string, func(*testing.T, *lab.Standard)) {
	return lab.Scenarios(t, func(t *testing.T) *lab.Standard { return lab.StartStandard(t, options) })
}

// inFamily adds to routes their twins, if the family is IPv6.
func inFamily(f lab.Family, routes [3][]string) [3][]string {
	for i := range routes {
		if f == lab.IPv6 {
			routes[i] = slices.Concat(routes[i], f.Texts(routes[i]...))
		}
	}
	return routes
}

// startTraffic starts a stream to the three destinations of dualHomed, once
// each of them has its usual path. In a dual-stack lab it goes to their twins.
func startTraffic(s *lab.Standard) *lab.Stream {
	in := slices.Max(s.Families()).Addr
	for to, path := range unmoved {
		s.Host.WaitReach(path[0], in(to).String())
	}
	stream := s.Host.Stream(rate, in(to1), in(to2), in(to3))
	stream.Continue(100)
	return stream
}

// wantNoLoss ends a stream, and checks that every packet arrived, once.
func wantNoLoss(t *testing.T, stream *lab.Stream, want paths) {
	t.Helper()
	report := wantPaths(t, stream, want)
	if report.Lost != 0 {
		t.Errorf("want no loss, got %v; %s", report, report.FirstLost())
	}
}

// wantPaths ends a stream, and checks where its packets came out. Twins stand
// in for the destinations of a stream in IPv6.
func wantPaths(t *testing.T, stream *lab.Stream, want paths) lab.Report {
	t.Helper()
	stream.Continue(200)
	report := stream.Stop()
	t.Log(report)
	if report.Duplicates != 0 {
		t.Errorf("want no duplicates, got %v", report)
	}
	for to, path := range want {
		to = lab.FamilyOf(report.Packets[0].To).Addr(to)
		if !report.Took(to, path...) {
			t.Errorf("packets to %v came out at %v, want %v", to, report.Path(to), path)
		}
	}
	return report
}

// waitCore waits until a router's kernel has exactly these BGP routes. The keys
// are prefixes, or addresses for /32s, and the values are gateways.
func waitCore(l *lab.Lab, router string, want map[string]string) {
	l.Wait(router+"'s kernel table", func() error {
		got := map[string]string{}
		for prefix, gateway := range l.Node(router).BGPRoutes() {
			key := prefix.String()
			if prefix.IsSingleIP() {
				key = prefix.Addr().String()
			}
			got[key] = gateway.String()
		}
		return lab.EqualMaps(got, want)
	})
}

// waitCarried waits until packets from one node to an address come out at
// another, and cross a captured link addressed to the locator.
func waitCarried(l *lab.Lab, from, address, locator, at string, link *lab.Capture) {
	stream := l.Node(from).Stream(50, netip.MustParseAddr(address))
	defer stream.Stop()
	l.Wait(fmt.Sprintf("packets for %s to use %s", address, locator), func() error {
		seen := len(link.Frames())
		stream.WaitAt(at, netip.MustParseAddr(address))
		used := "nothing"
		for _, f := range link.Frames()[seen:] {
			original, _ := unwrap(f)
			if original.String() == address {
				used = f.Destination().String()
			}
		}
		return lab.Equal(used, locator)
	})
}

// unwrap returns the destination that a frame's sender meant, and its format.
func unwrap(f lab.Frame) (netip.Addr, string) {
	switch ip := f.IP(); {
	case len(ip) >= 40 && ip[9] == 254:
		return netip.AddrFrom4([4]byte(ip[36:])), "ipip"
	case len(ip) >= 48 && ip[0] == 0x45 && ip[9] == 17 && int(ip[22])<<8|int(ip[23]) == 6080:
		return netip.AddrFrom4([4]byte(ip[44:])), "udp"
	case len(ip) >= 28 && ip[0] == 0x47 && ip[20] == 0xde:
		return netip.AddrFrom4([4]byte(ip[22:])), "option"
	}
	return f.Destination(), "plain"
}

// boxConfig returns the configuration of a box that has one feed.
func boxConfig(asn int, routerID, feed, datapath string) string {
	return fmt.Sprintf(`asn: %[1]d
router_id: %[2]s
bgp:
  neighbors:
    - {address: %[3]s, asn: %[1]d, role: feed}
box:
  edge: [edge]
  core: [core]
  datapath: %[4]s
`, asn, routerID, feed, datapath)
}
