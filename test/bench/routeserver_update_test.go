//go:build bench

package bench

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/test/lab"
)

// A prefix goes back and forth between two origins, each with its own exit.
// The host keeps sending to it, and the core watches for the other locator.
//
//	host -- box -- core
//	         |
//	feed -- lan -- server
func TestOneUpdateUntilForwarded(t *testing.T) {
	got := compare("One UPDATE until the box forwards by it", []string{"median, microseconds", "99th percentile"}, 5,
		contender{"table empty", updateTimer(t, feed{from: borderRouter}, 0)},
		contender{"table full", func() func() []float64 {
			table := readFullTable(t)
			return updateTimer(t, table.record(t, borderRouter), table.Len(), table.routesToExits("%s via 10.0.2.2")...)
		}()})
	atMost("table full to table empty", got["table full"][0]/got["table empty"][0], 2)
}

// updateTimer starts a lab on a feed, and returns what measures it.
func updateTimer(t *testing.T, f feed, prefixes int, toExits ...string) func() []float64 {
	// A next hop counts only if a box has a route to it.
	boxRoutes := append([]string{"11.0.0.0/8 via 10.0.2.2", "10.9.0.0/24 via 10.0.2.2"}, toExits...)
	r := newTrial(t, lab.Topology{
		Links: []lab.Link{
			lab.LAN("lan", "server eth0 10.0.0.1/24", "box lan 10.0.0.21/24", "feed eth0 10.0.0.100/24").WithOffloads(),
			lab.Cable("host eth0 10.0.1.2/24", "box edge 10.0.1.1/24"),
			lab.Cable("box core 10.0.2.1/24", "core eth0 10.0.2.2/24").WithMTU(1600),
		},
		Routes:   map[string][]string{"host": {"default via 10.0.1.1"}, "box": boxRoutes, "core": {"default via 10.0.2.1"}},
		Internet: []string{"core"},
		Inside:   []string{"10.0.0.0/16"},
	})
	server := r.Node("server").StartAsnfwd(daemonConfig(serverAddress, asRouteServer, "10.0.0.100 feed, passive: true", "10.0.0.21 box"))
	box := r.Node("box").StartAsnfwd(daemonConfig("10.0.0.21", asBox, serverAddress+" feed"))

	moving := netip.MustParsePrefix("203.0.113.0/24")
	var anchors, moves [][]byte
	var locators []netip.Addr
	for i := range byte(2) {
		// Another prefix keeps each locator in place, as it would in a real table.
		origin, exit := 64600+uint32(i), netip.AddrFrom4([4]byte{10, 9, 0, 1 + i})
		locator, _ := fib.DefaultRange().Origin(origin)
		anchors = append(anchors, announcement(netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, i, 0}), 24), exit, origin))
		moves, locators = append(moves, announcement(moving, exit, origin)), append(locators, locator)
	}
	s := f.connect(r, "feed")
	s.send(append(anchors, moves[1])...)
	r.Wait("the box to have the table and the locators", func() error {
		have := r.status(box)
		return lab.Equal(have.Ready && have.Prefixes == prefixes+3 && box.Lookup("203.0.113.1").Locator == locators[1].String(), true)
	})

	var watcher *net.IPConn
	r.Node("core").Must(func() (err error) {
		watcher, err = net.ListenIP("ip4:254", nil)
		return err
	})
	r.Cleanup(func() { watcher.Close() })
	host := r.Node("host").ListenUDP("0.0.0.0:0")
	packet := make([]byte, 1500)
	probe := func() netip.Addr {
		_, err := host.WriteToUDPAddrPort(nil, netip.AddrPortFrom(moving.Addr().Next(), 9))
		r.check(err)
		r.check(watcher.SetReadDeadline(time.Now().Add(time.Second)))
		if _, _, _, _, err := watcher.ReadMsgIP(packet, nil); err != nil {
			return netip.Addr{}
		}
		return netip.AddrFrom4([4]byte(packet[16:20]))
	}
	r.Wait("translated packets", func() error { return lab.Equal(probe(), locators[1]) })

	return func() []float64 {
		const updates, giveUp = 200, 10 * time.Second
		r.settle(server.Process, box.Process)
		var samples []float64
		for i := range updates {
			time.Sleep(5 * time.Millisecond)
			start := time.Now()
			_, err := s.Write(moves[i%2])
			r.check(err)
			for probe() != locators[i%2] {
				if time.Since(start) > giveUp {
					t.Fatalf("the box ignored an UPDATE for %v", giveUp)
				}
				// time.Sleep is too coarse, and not sleeping would starve the daemons.
				_ = unix.Nanosleep(&unix.Timespec{Nsec: 1000}, nil)
			}
			samples = append(samples, float64(time.Since(start).Microseconds()))
		}
		return []float64{quantile(samples, 0.5), quantile(samples, 0.99)}
	}
}
