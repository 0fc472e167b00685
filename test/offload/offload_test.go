package offload

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/offload/offloadlab"
)

// Both upstreams offer the whole table. The addresses are named for their best exit.
// The busy ones of up1 fit under one aggregate, which needs a hole for quiet2.
const (
	busy1, alsoBusy1, quiet2, busy2, lone1, unrouted = "20.0.0.1", "20.1.0.1", "20.1.7.1", "30.0.0.1", "40.0.0.1", "20.2.0.1"
)

func routes() (offered [2][]string) {
	for prefix, best := range map[string]int{"20.0.0.0/16": 0, "20.1.0.0/16": 0, "20.1.7.0/24": 1, "30.0.0.0/16": 1, "40.0.0.0/16": 0} {
		for _, f := range lab.Families {
			offered[best] = append(offered[best], f.Text(prefix)+" 64500")
			offered[1-best] = append(offered[1-best], f.Text(prefix)+" 64999 64500")
		}
	}
	return offered
}

type network struct {
	*offloadlab.Network
	t        *testing.T
	reporter *offloadlab.Reporter
}

func newNetwork(t *testing.T, o offloadlab.Options) *network {
	o.Routes = routes()
	return &network{Network: offloadlab.New(t, o), t: t}
}

// offload starts the network, and waits until the busy addresses bypass the box.
func (n *network) offload() {
	n.Start()
	n.reporter = offloadlab.StartReporter(n.t, n.Switch, offloadlab.ServerAddresses[:len(n.Servers)]...)
	n.reporter.Report(offloadlab.Both(busy1, alsoBusy1, busy2)...)
	n.WaitWay("up1", busy1, alsoBusy1)
	n.WaitWay("up2", busy2)
}

// waitExits waits until the host's packets to some addresses, and to their twins,
// come out at the nodes given. An empty name means nowhere.
func (n *network) waitExits(exits map[string]string) {
	n.t.Helper()
	want := map[netip.Addr]string{}
	var probes []netip.Addr
	for address, node := range exits {
		for _, to := range offloadlab.Both(address) {
			probes = append(probes, to)
			if node != "" {
				want[to] = node
			}
		}
	}
	n.Wait("the right exits", func() error { return lab.EqualMaps(n.Host.Probe(probes...), want) })
}

func (n *network) blackhole(address string) {
	for _, to := range offloadlab.Both(address) {
		n.Feed.Announce(bgp.Path{Prefix: netip.PrefixFrom(to, to.BitLen()), NextHop: lab.FamilyOf(to).Addrs(offloadlab.DiscardHop)[0], LocalPref: 300})
	}
}

// freeze stops the choosing of routes, so that only repairs remain.
func (n *network) freeze() {
	n.Servers[0].Reload(n.ServerConfig(0, "1h"))
	n.Servers[0].WaitOutput("reloaded")
}

func (n *network) wantNoLoss(stream *lab.Stream) {
	n.t.Helper()
	report := stream.Stop()
	if report.Lost+report.Duplicates > 0 {
		n.t.Errorf("want no loss, got %v", report)
	}
	for address, exit := range map[string]string{busy1: "up1", quiet2: "up2", busy2: "up2", lone1: "up1"} {
		for _, to := range offloadlab.Both(address) {
			if !slices.Equal(report.Path(to), []string{exit}) {
				n.t.Errorf("packets to %v came out at %v, want %s alone", to, report.Path(to), exit)
			}
		}
	}
}

func (n *network) stream() *lab.Stream {
	n.waitExits(map[string]string{busy1: "up1", quiet2: "up2", busy2: "up2", lone1: "up1"})
	return n.Host.Stream(400, offloadlab.Both(busy1, quiet2, busy2, lone1)...)
}

func TestRoutingChangesDoNotWaitForTheInterval(t *testing.T) {
	for name, options := range map[string]offloadlab.Options{"FRR": {}, "BIRD, and the route server on the box": {BIRD: true, OneMachine: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			options.Budgets, options.Feed = []int{10}, true
			n := newNetwork(t, options)
			n.offload()
			n.freeze()
			n.waitExits(map[string]string{busy1: "up1", quiet2: "up2", lone1: "up1", unrouted: ""})

			n.blackhole("20.0.0.66")
			n.WaitWay("box", "20.0.0.66")
			n.WaitWay("up1", busy1)
			n.waitExits(map[string]string{"20.0.0.66": "", busy1: "up1"})

			for _, exit := range offloadlab.Both("100.64.2.12") {
				n.Servers[0].Run("drain", exit.String())
			}
			n.WaitWay("up1", busy2)
			for _, exit := range offloadlab.Both("100.64.2.12") {
				n.Servers[0].Run("undrain", exit.String())
			}
			n.WaitWay("up2", busy2)

			// Its BGP session stays up, so only the box notices.
			n.Node("ix").IP("link set up2 down")
			n.WaitWay("up1", busy2)
			n.waitExits(map[string]string{busy2: "up1", quiet2: "up1"})

			n.Upstreams[0].Announce(slices.DeleteFunc(routes()[0], func(r string) bool {
				return strings.HasPrefix(r, "20.1.0.0/16") || strings.HasPrefix(r, lab.IPv6.Text("20.1.0.0/16"))
			})...)
			n.WaitWay("box", alsoBusy1)
		})
	}
}

func TestShiftingTrafficAndTurningOffloadOffLoseNoPacket(t *testing.T) {
	lab.EachRouterGeneration(t, func(t *testing.T, routers lab.Routers) {
		n := newNetwork(t, offloadlab.Options{Budgets: []int{3}})
		n.UseRouters(routers)
		n.offload()
		stream := n.stream()

		n.reporter.Report(offloadlab.Both(lone1, lone1, quiet2, quiet2, busy2)...)
		n.WaitWay("up1", lone1)
		n.WaitWay("box", busy1)

		n.Servers[0].Reload(strings.NewReplacer("routes: 3", "routes: 0", "routes6: 3", "routes6: 0").Replace(n.ServerConfig(0, "1s")))
		n.Wait("the routes to go", func() error { return lab.Equal(len(n.Offloaded()), 0) })
		n.wantNoLoss(stream)
	})
}

func TestARestartKeepsTheRoutesInTheSwitch(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, offloadlab.Options{Budgets: []int{10}})
	n.offload()
	n.Wait("the share", func() error { return lab.Equal(offloadlab.StatusOf(n.Servers[0]).IPv6.Share, 1) })
	n.freeze()
	before, stream := n.Offloaded(), n.stream()
	// FRR 8 refreshes an IPv6 route by deleting and adding it, so only the stream judges that family.
	monitor := n.Switch.Start("ip", "-4", "monitor", "route")

	n.Servers[0].Kill()
	n.Servers[0].Start()
	n.WaitReady()
	n.Wait("the switch to drop its stale routes", func() error {
		return lab.Equal(strings.Contains(n.FRR.Vtysh("show bgp all json"), `"stale"`), false)
	})

	n.wantNoLoss(stream)
	if err := lab.EqualMaps(n.Offloaded(), before); err != nil || strings.Contains(monitor.Output(), "Deleted") {
		t.Errorf("the routes changed: %v\n%s", err, monitor.Output())
	}
	status := offloadlab.StatusOf(n.Servers[0])
	if status.Routes+status.IPv6.Routes != len(before) {
		t.Errorf("the route server has %+v and %+v, and the switch %v", status, status.IPv6, before)
	}
}

func TestTheSecondRouteServerOutranksADeadOnesRoutes(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, offloadlab.Options{Budgets: []int{10, 0}, Feed: true})
	n.offload()
	n.Wait("the share", func() error { return lab.Equal(offloadlab.StatusOf(n.Servers[0]).IPv6.Share, 1) })
	n.Servers[0].Kill()
	n.Servers[1].WaitOutput("watching the offload routes")
	n.WaitWay("up2", busy2)

	for _, exit := range offloadlab.Both("100.64.2.12") {
		n.Servers[1].Run("drain", exit.String())
	}
	n.waitExits(map[string]string{busy2: "up1", quiet2: "up1"})
	n.WaitWay("up1", busy1)
	n.blackhole("20.0.0.66")
	n.waitExits(map[string]string{"20.0.0.66": "", busy1: "up1"})

	// The first one returns and knows nothing of the drain, which the box follows.
	n.Servers[0].Start()
	n.Wait("the second route server to stand down", func() error {
		status := offloadlab.StatusOf(n.Servers[1])
		return lab.Equal(status.Overrides+status.IPv6.Overrides, 0)
	})
	n.WaitWay("up1", busy1)
	n.WaitWay("box", busy2, "20.0.0.66")
}

func TestWhatAFilterMightDropReturnsToTheBox(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, offloadlab.Options{Budgets: []int{10}})
	n.offload()
	n.freeze()
	n.waitExits(map[string]string{"20.0.0.66": "up1"})

	filters := fmt.Sprintf("filters: [{to: 20.0.0.66/32, action: drop}, {to: %q, action: drop}], ", lab.IPv6.Text("20.0.0.66/32"))
	n.Box.Reload(strings.Replace(n.BoxConfig(), "box: {", "box: {"+filters, 1))
	n.waitExits(map[string]string{"20.0.0.66": "", busy1: "up1"})
	n.WaitWay("up1", busy1)
}

func TestAFeedWithoutAddPathGetsNoRoutes(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, offloadlab.Options{Budgets: []int{10}})
	n.offload()
	for _, f := range lab.Families {
		n.FRR.Configure("router bgp 65000", fmt.Sprintf("address-family %v unicast", f), "no neighbor "+offloadlab.ServerAddresses[0]+" addpath-tx-all-paths")
	}
	n.Wait("a warning", func() error {
		return lab.Equal(strings.Count(fmt.Sprint(n.Servers[0].Status().Warnings), "does not send all its paths by ADD-PATH"), 2)
	})
	n.Wait("the routes to go", func() error { return lab.Equal(len(n.Offloaded()), 0) })
	n.waitExits(map[string]string{busy1: "up1", busy2: "up2"})
}

func TestARouterThatReportsNothingIsOffloadedByTheBoxsSamples(t *testing.T) {
	for _, datapath := range []string{"xdp", "tun"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, offloadlab.Options{Budgets: []int{1}, Datapath: datapath})
			n.Start()
			stream := n.Host.Stream(2000, offloadlab.Both(append(slices.Repeat([]string{busy2}, 9), lone1)...)...)
			n.WaitWay("up2", busy2)

			// The box now sees only the quieter address, which must not take the one route.
			stream.Continue(12000)
			stream.Stop()
			routes := n.Offloaded()
			for _, to := range offloadlab.Both(busy2) {
				if routes.Way(to) != "up2" {
					t.Errorf("%v has lost its route: %v", to, routes)
				}
			}
			status := offloadlab.StatusOf(n.Servers[0])
			if status.Samples == 0 || status.Share < 0.6 || status.IPv6.Share < 0.6 {
				t.Errorf("the route server says %+v and %+v", status, status.IPv6)
			}
		})
	}
}
