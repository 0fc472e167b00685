package datapath

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/test/lab"
)

// addEdge gives the box a second edge port, with the upstream far behind it.
func (x *exchange) addEdge() {
	x.edge = append(x.edge, "edge2")
	x.Add(lab.Topology{
		Links:    []lab.Link{lab.Cable("box edge2 100.64.8.1/24", "far eth0 100.64.8.2/24")},
		Routes:   map[string][]string{"far": {"default via 100.64.8.1"}},
		Internet: []string{"far"},
		Inside:   []string{"10.0.0.0/16", "100.64.0.0/16"},
	})
}

func TestACoveringRouteNeitherKeepsNorClaimsAnExit(t *testing.T) {
	x := newExchange(t)
	x.addEdge()
	x.box.IP("route add 100.64.0.0/10 via 100.64.8.2", "route add 100.64.9.0/30 via 100.64.0.11", "route add 100.64.10.0/30 via 10.0.1.1")
	// On the link, a hop away, and across the core.
	exits := lab.Addrs("100.64.0.10", "100.64.9.1", "100.64.10.1")
	x.start("tun", exits...)
	const up, down = "[{100.64.0.10 edge true} {100.64.9.1 edge true}]", "[{100.64.0.10 edge false} {100.64.9.1 edge false}]"
	x.waitExits(up)

	x.box.IP("route del 100.64.10.0/30", "link set edge down")
	x.waitExits(down)
	x.process.WaitOutput("the route to the exit 100.64.10.1 has gone")
	for to, at := range x.Node("router").Probe(behind(0), behind(1), behind(2)) {
		if at != "" {
			t.Errorf("a packet to %v came out at %s", to, at)
		}
	}

	// A host route that comes and goes does not outdo the subnet for good.
	x.box.IP("link set edge up", "route add 100.64.9.0/30 via 100.64.0.11", "route add 100.64.0.10 via 100.64.8.2")
	x.waitExits(strings.Replace(up, "edge", "edge2", 1))
	x.box.IP("route del 100.64.0.10")
	x.waitExits(up)

	x.process.Stop()
	x.box.IP("link set edge down")
	x.start("tun", exits[0])
	x.waitExits("[{100.64.0.10 edge false}]")
}

// spread sends one packet for each of many flows, and counts where they end.
func (x *exchange) spread() map[string]int {
	var flows []netip.Addr
	for a := behind(0); len(flows) < 64; a = a.Next() {
		flows = append(flows, a)
	}
	load := map[string]int{}
	for _, at := range x.Node("router").Probe(flows...) {
		load[at]++
	}
	return load
}

func (x *exchange) waitSpread(over ...string) {
	x.Wait(fmt.Sprint("the flows to spread over ", over), func() error {
		load, sum := x.spread(), 0
		for _, name := range over {
			sum += load[name]
			if load[name] == 0 {
				sum = -64
			}
		}
		if sum != 64 {
			return fmt.Errorf("they come out at %v", load)
		}
		return nil
	})
}

func TestAnExitWithSeveralNextHops(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"tun", "xdp"} {
		t.Run(kind, func(t *testing.T) {
			x := newExchange(t)
			x.addEdge()
			// The route then names only its group.
			x.box.Sysctl("net.ipv4.nexthop_compat_mode", "0")
			x.box.IP("nexthop add id 1 via 100.64.0.10 dev edge", "nexthop add id 2 via 100.64.0.11 dev edge", "nexthop add id 3 via 100.64.8.2 dev edge2",
				"nexthop add id 9 group 1/2/3", "route add 100.64.9.1 nhid 9")
			if kind == "tun" {
				x.box.Sysctl("net.ipv4.conf.all.rp_filter", "1")
			}
			x.start(kind, netip.MustParseAddr("100.64.9.1"))
			x.waitSpread("up0", "up1", "far")
			for _, name := range []string{"up0", "far"} {
				seen := x.Node("router").Capture("box")
				_, _ = x.Node(name).Try("ping", "-n", "-c1", "-W0.1", "-I", behind(0).String(), "10.0.1.1")
				seen.Wait("a packet from behind the exit by way of "+name, func(f lab.Frame) bool { return !f.Outgoing && f.IP() != nil })
			}

			// The kernel would go on sending to it.
			up0 := x.Node("up0")
			up0.Capture("eth0").Wait("a probe of a known neighbor", isUnicastProbe)
			x.box.IP("neighbor replace 100.64.0.10 dev edge nud permanent lladdr " + strings.TrimSpace(up0.Run("cat", "/sys/class/net/eth0/address")))
			up0.IP("link set eth0 arp off")
			x.waitSpread("up1", "far")
			if kind == "xdp" {
				// With the daemon out of the way, by both ports.
				x.process.Signal(syscall.SIGSTOP)
				x.waitSpread("up1", "far")
				x.process.Signal(syscall.SIGCONT)
			}
			up0.IP("link set eth0 arp on")
			x.waitSpread("up0", "up1", "far")
		})
	}
}

func isUnicastProbe(f lab.Frame) bool {
	return !f.Outgoing && f.Data[0]&1 == 0 && (f.Data[12] == 8 && f.Data[13] == 6 || len(f.IP6()) > 40 && f.IP6()[6] == 58 && f.IP6()[40] == 135)
}

func TestWorkFallsDueUnderAStreamOfChanges(t *testing.T) {
	t.Parallel()
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	b, dues := newBacklog(), 0
	b.add(kernel.Change{Links: true})
	b.serve(ctx, 20*time.Millisecond, func(_ kernel.Change, due bool) {
		b.add(kernel.Change{Links: true})
		if due {
			dues++
			if dues == 3 {
				stop()
			}
		}
	})
	if dues < 3 {
		t.Errorf("it fell due %d times", dues)
	}
}
