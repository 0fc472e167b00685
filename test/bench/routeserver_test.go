//go:build bench

package bench

import (
	"bufio"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

const serverAddress, coreAddress = "10.0.0.1", "10.0.0.2"

var borderRouter = lab.Peer{Address: netip.MustParseAddr("10.0.0.100"), ASN: ourAS}

// feedTopology has one LAN, where the table's exits lie behind the feed:
//
//	feed --+-- server
//	       +-- core
func feedTopology(table routingTable) lab.Topology {
	toExits := table.routesToExits("%s via 10.0.0.100")
	return lab.Topology{
		Links:  []lab.Link{lab.LAN("lan", "server eth0 10.0.0.1/24", "core eth0 10.0.0.2/24", "feed eth0 10.0.0.100/24").WithOffloads()},
		Routes: map[string][]string{"server": toExits, "core": toExits},
	}
}

// startBIRD starts a BIRD that takes routes from one neighbor and keeps them
// to itself. It returns a count of them.
func startBIRD(r *trial, node, self, neighbor string, table routingTable) (*lab.Process, func() int) {
	bird := r.Node(node).StartBIRD(fmt.Sprintf(`router id %s;
protocol device {}
protocol static { ipv4; %s }
protocol bgp learnt { local as %d; neighbor %s internal; passive; ipv4 { import all; export none; add paths rx; }; }
`, self, strings.Join(table.routesToExits("route %s/32 via 10.0.0.100;"), " "), ourAS, neighbor))
	return bird.Process, func() int { return numberAfter("Routes:", bird.Control("show protocols all learnt")) }
}

// takeFeed times a server from a feed's first UPDATE until count reaches want.
func takeFeed(r *trial, f feed, server *lab.Process, want int, count func() int) []float64 {
	r.t.Helper()
	s := f.connect(r, "feed")
	r.settle(server)
	before, start := cpuSeconds(server), time.Now()
	s.send()
	seconds := r.until(start, "the feed to be taken", want, count)
	return []float64{seconds, cpuSeconds(server) - before, peakMB(server)}
}

// The peers only take the feed into their tables. The route server also works
// out the locators, and is timed until a core router holds them.
func TestRouteServerTakesAFeed(t *testing.T) {
	const toBIRD, toFRR = "asnfwd, into a BIRD core's table", "asnfwd, into an FRR core's kernel"
	table := readFullTable(t)
	f := table.record(t, borderRouter)
	inLab := func(name string, run func(r *trial) []float64) contender {
		return contender{name, func() []float64 {
			r := newTrial(t, feedTopology(table))
			defer r.end()
			return run(r)
		}}
	}
	routeServer := func(r *trial, locators func() int) []float64 {
		server := r.Node("server").StartAsnfwd(daemonConfig(serverAddress, asRouteServer, "10.0.0.100 feed, passive: true", coreAddress+" core"))
		r.waitSessions(server, 1)
		defer server.Stop() // which writes the profiles that ASNFWD_PROFILE asks for
		return takeFeed(r, f, server.Process, table.locators, locators)
	}
	contenders := []contender{
		inLab("BIRD", func(r *trial) []float64 {
			bird, routes := startBIRD(r, "server", serverAddress, "10.0.0.100", table)
			return takeFeed(r, f, bird, table.Len(), routes)
		}),
		inLab(toBIRD, func(r *trial) []float64 {
			_, locators := startBIRD(r, "core", coreAddress, serverAddress, table)
			return routeServer(r, locators)
		}),
		inLab(toFRR, func(r *trial) []float64 {
			core := r.Node("core").StartFRR(lab.FRRCore(ourAS, coreAddress, serverAddress))
			others := r.kernelRoutes(core.Node)
			return routeServer(r, func() int { return r.kernelRoutes(core.Node) - others })
		}),
		inLab("FRR", func(r *trial) []float64 {
			frr := r.Node("server").StartFRR(frrWithoutKernel + " neighbor 10.0.0.100 remote-as internal\n neighbor 10.0.0.100 passive")
			// The version goes up by one for each best path that is chosen.
			return takeFeed(r, f, frr.Daemons["bgpd"], table.Len(), func() int {
				return numberAfter(`"tableVersion":`, r.askBgpd(frr, "show bgp ipv4 unicast summary json"))
			})
		}),
	}
	if dir, ok := findGoBGP(); ok {
		contenders = append(contenders, inLab("GoBGP", func(r *trial) []float64 { return bareGoBGP(r, dir, f) }))
	} else {
		t.Errorf("no gobgpd in %s: `make bench` builds it", dir)
	}
	got := compare(fmt.Sprintf("Taking a feed of %d prefixes, for %d locators", table.Len(), table.locators), commandUnits, 3, contenders...)
	fmt.Printf("  the feed alone, %.0f MB into a reader that discards it: %.3f seconds\n", float64(len(f.updates))/1e6, feedAlone(t, table, f))
	atMost(toBIRD+", to BIRD's time", got[toBIRD][0]/got["BIRD"][0], 1.5)
	// FRR takes longer to put the locators into its kernel than BIRD takes for the feed.
	atMost(toFRR+", to BIRD's time", got[toFRR][0]/got["BIRD"][0], 1.5)
	atMost("the route server's memory to BIRD's", got[toFRR][2]/got["BIRD"][2], 1.5)
}

// frrWithoutKernel is how a route reflector that forwards nothing is set up.
var frrWithoutKernel = fmt.Sprintf("bgp no-rib\nrouter bgp %d\n bgp router-id %s\n no bgp ebgp-requires-policy\n", ourAS, serverAddress)

func findGoBGP() (dir string, ok bool) {
	dir = filepath.Join(need.Checkout(), "bin")
	_, err := os.Stat(filepath.Join(dir, "gobgpd"))
	return dir, err == nil
}

// bareGoBGP looks up the feed's last prefix, because GoBGP counts its routes
// by walking them all.
func bareGoBGP(r *trial, dir string, f feed) []float64 {
	node := r.Node("server")
	gobgpd := node.Start(filepath.Join(dir, "gobgpd"), "--api-hosts", "127.0.0.1:50051", "--pprof-disable", "-f", node.WriteFile("gobgpd.toml", fmt.Sprintf(`
[global.config]
as = %[1]d
router-id = "10.0.0.1"
[[neighbors]]
config = {neighbor-address = "10.0.0.100", peer-as = %[1]d}
transport.config.passive-mode = true
`, ourAS)))
	return takeFeed(r, f, gobgpd, 1, func() int {
		out, _ := node.Try(filepath.Join(dir, "gobgp"), "global", "rib", f.last) // a busy server may time out
		return strings.Count(out, f.last)
	})
}

// feedAlone shows that the sender is not what the contenders wait for.
func feedAlone(t *testing.T, table routingTable, f feed) float64 {
	r := newTrial(t, feedTopology(table))
	defer r.end()
	listener := r.Node("server").Listen(serverAddress + ":179")
	done := make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			defer conn.Close()
			in := bufio.NewReaderSize(conn, 64<<10)
			if err = openSession(conn, in, borderRouter); err == nil {
				_, err = io.CopyN(io.Discard, in, int64(len(f.updates)))
			}
		}
		done <- err
	}()
	s := f.connect(r, "feed")
	start := time.Now()
	s.send()
	r.check(<-done)
	return time.Since(start).Seconds()
}

// Three upstreams send every prefix, and the same two boxes are the clients of
// both contenders. The route server also serves a core router, and sends the
// boxes every exit's path where FRR sends the best.
//
//	up1, up2, up3 --+-- server
//	                +-- core
//	                +-- box1, box2
func TestRouteServerWithThreeFeeds(t *testing.T) {
	table := readFullTable(t)
	topology := feedTopology(table)
	var feeds []feed
	for i, peer := range table.Peers()[:3] {
		from := lab.Peer{Address: netip.AddrFrom4([4]byte{10, 0, 0, byte(11 + i)}), ASN: peer.ASN}
		feeds = append(feeds, table.record(t, from))
		topology.Links = append(topology.Links, lab.LAN("lan", fmt.Sprintf("up%d eth0 %s/24", i+1, from.Address)).WithOffloads())
	}
	boxAddresses := []string{"10.0.0.21", "10.0.0.22"}
	for i, address := range boxAddresses {
		topology.Links = append(topology.Links, lab.LAN("lan", fmt.Sprintf("box%d core %s/24", i+1, address)),
			lab.Cable(fmt.Sprintf("box%d edge 10.1.%[1]d.1/24", i+1), fmt.Sprintf("host%d eth0 10.1.%[1]d.2/24", i+1)))
	}

	// Each feed ends with a prefix of its own, so that a box's count of
	// prefixes tells when all three have got through.
	run := func(r *trial, server *lab.Process, locators func() int) []float64 {
		var boxes []*lab.Daemon
		for i, address := range boxAddresses {
			boxes = append(boxes, r.Node(fmt.Sprint("box", i+1)).StartAsnfwd(daemonConfig(address, asBox, serverAddress+" feed")))
			r.waitSessions(boxes[i], 1)
		}
		var sessions []*session
		for i, f := range feeds {
			sessions = append(sessions, f.connect(r, fmt.Sprint("up", i+1)))
		}
		r.settle(server)
		before, start := cpuSeconds(server), time.Now()
		for i, s := range sessions {
			s.send(announcement(netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, byte(i), 0}), 24), s.from.Address, s.from.ASN))
		}
		r.until(start, "the core's locators", table.locators, locators)
		seconds := r.until(start, "the boxes' prefixes", table.Len()+len(feeds), func() int {
			return min(r.status(boxes[0]).Prefixes, r.status(boxes[1]).Prefixes)
		})
		r.settle(server)
		return []float64{seconds, cpuSeconds(server) - before, peakMB(server), peakMB(boxes[0].Process)}
	}
	ours := func(section string) func() []float64 {
		return func() []float64 {
			r := newTrial(t, topology)
			defer r.end()
			neighbors := []string{coreAddress + " core", boxAddresses[0] + " box", boxAddresses[1] + " box"}
			for _, f := range feeds {
				neighbors = append(neighbors, fmt.Sprintf("{address: %s, asn: %d, role: feed, passive: true}", f.from.Address, f.from.ASN))
			}
			_, locators := startBIRD(r, "core", coreAddress, serverAddress, table)
			server := r.Node("server").StartAsnfwd(daemonConfig(serverAddress, section, neighbors...))
			r.waitSessions(server, 1)
			return run(r, server.Process, locators)
		}
	}
	got := compare("Three full feeds, until two boxes have them", append(commandUnits[:3:3], "a box's peak MB"), 1,
		contender{"FRR as reflector", func() []float64 {
			r := newTrial(t, topology)
			defer r.end()
			config := frrWithoutKernel + " coalesce-time 0\n"
			for _, f := range feeds {
				// An upstream's policy would drop the others' routes, so none are sent.
				config += fmt.Sprintf(" neighbor %[1]s remote-as %[2]d\n neighbor %[1]s passive\n neighbor %[1]s route-map NOTHING out\n", f.from.Address, f.from.ASN)
			}
			for _, address := range boxAddresses {
				config += fmt.Sprintf(" neighbor %[1]s remote-as internal\n neighbor %[1]s route-reflector-client\n", address)
			}
			frr := r.Node("server").StartFRR("route-map NOTHING deny 10\nexit\n" + config)
			return run(r, frr.Daemons["bgpd"], func() int { return table.locators })
		}},
		contender{"asnfwd", ours(asRouteServer)}, contender{"asnfwd, exits: nearest", ours(asNearestServer)})
	atMost("the time with nearest to that with single", got["asnfwd, exits: nearest"][0]/got["asnfwd"][0], 1.1)
	atMost("the route server's memory to 6 GB", got["asnfwd"][2]/6000, 1)
	atMost("a box's memory to 300 MB", got["asnfwd"][3]/300, 1)
}
