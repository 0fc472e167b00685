package release

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

const (
	exit1, exit2, exit3 = "100.64.2.11", "100.64.2.12", "100.64.3.13"
	// rate is the packets a second of every stream.
	rate = 1000
)

// routes gives each upstream one origin, and a longer path to another's.
var routes = [3][]string{
	{"20.1.0.0/16 65200", "20.3.0.0/16 64999 65400"},
	{"20.2.0.0/16 65300"},
	{"20.3.0.0/16 65400", "20.1.0.0/16 64999 65200", "20.2.0.0/16 64999 65300"},
}

var (
	to1, to2, to3 = netip.MustParseAddr("20.1.0.1"), netip.MustParseAddr("20.2.0.1"), netip.MustParseAddr("20.3.0.1")
	toHost        = netip.MustParseAddr(lab.HostAddress)
)

// paths names, for each destination, the nodes where its packets come out in turn.
type paths map[netip.Addr][]string

var unmoved = paths{to1: {"srv1"}, to2: {"srv2"}, to3: {"srv3"}}

// network is the standard lab, at first with the released binary on every node.
type network struct{ *lab.Standard }

func startReleased(t *testing.T, r release, o lab.StandardOptions) network {
	// On a busy machine a box's restart must not pass for its death.
	o.Routes, o.RouteServer, o.Box = routes, []string{"box_timeout: 1m"}, append(o.Box, "persist: true")
	s := lab.NewStandard(t, o)
	s.UseRelease(r.Release, "rs1", "rs2", "box1", "box2", "box3")
	s.Start()
	s.WaitReady()
	return network{s}
}

// replace stops a daemon and starts another build in its place.
func (n network) replace(t *testing.T, d *lab.Daemon, stop func(), binary string) {
	t.Helper()
	before := d.Status().Version
	stop()
	d.UseBinary(binary).Start()
	n.WaitReady()
	after := d.Status().Version
	if after == before {
		t.Fatalf("%s still runs the version %q", d.Node.Name, after)
	}
}

// withoutLoss runs a change under traffic in both directions, once packets take
// the first of their paths, and wants every packet to arrive, by those paths.
func (n network) withoutLoss(name string, want paths, change func(*testing.T, *lab.Stream)) {
	n.Run(name, func(t *testing.T) {
		for to, path := range want {
			n.Host.WaitReach(path[0], to.String())
		}
		n.Node("srv3").WaitReach("host", lab.HostAddress)
		out, back := n.Host.Stream(rate, to1, to2, to3), n.Node("srv3").Stream(rate, toHost)
		out.Continue(100)
		change(t, out)
		out.Continue(rate / 2)
		report := out.Stop()
		t.Log(report)
		for _, r := range []lab.Report{report, back.Stop()} {
			if r.Lost+r.Duplicates > 0 {
				t.Errorf("want no loss, got %v; %s", r, r.FirstLost())
			}
		}
		for to, path := range want {
			got := report.Path(to)
			if !report.Took(to, path...) {
				t.Errorf("packets to %v came out at %v, want %v", to, got, path)
			}
		}
	})
}

func (n network) steer(args ...string) {
	for _, server := range n.RouteServers {
		server.Run(args...)
	}
}

// exercise uses all that passes between a route server and a box: routes, rules,
// reports of traffic, and the state of exits.
func (n network) exercise() {
	n.withoutLoss("a drain and its end", paths{to1: {"srv1", "srv3", "srv1"}, to2: {"srv2"}, to3: {"srv3"}}, func(_ *testing.T, stream *lab.Stream) {
		n.steer("drain", exit1)
		stream.WaitAt("srv3", to1)
		stream.Continue(100)
		n.steer("undrain", exit1)
		stream.WaitAt("srv1", to1)
	})
	n.Run("a new route, and its traffic", func(*testing.T) {
		n.Upstreams[1].Announce(routes[1][0], "20.9.0.0/16 65900")
		stream := n.Host.Stream(100, lab.Addrs("20.9.0.1")...)
		stream.WaitAt("srv2", lab.Addrs("20.9.0.1")...)
		n.Wait("the route server to hear of the traffic", func() error {
			var top struct {
				Origins []struct{ Origin, Packets int }
			}
			n.RouteServers[0].JSON(&top, "top")
			for _, o := range top.Origins {
				if o.Origin == 65900 && o.Packets > 0 {
					return nil
				}
			}
			return fmt.Errorf("it has %v", top)
		})
	})
	n.Run("a failover", func(*testing.T) {
		n.Node("lan3").IP("link set box3 down")
		n.Host.WaitReach("srv1", to3.String())
		n.Node("lan3").IP("link set box3 up")
		n.Host.WaitReach("srv3", to3.String())
	})
}

func TestUpgradeTheBoxesFirst(t *testing.T) { forEachRelease(t, upgradeTheBoxesFirst) }

func upgradeTheBoxesFirst(t *testing.T, r release) {
	n := startReleased(t, r, lab.StandardOptions{Datapath: "xdp", TwoRouteServers: true})
	n.withoutLoss("each box in turn", unmoved, func(t *testing.T, stream *lab.Stream) {
		for i, stop := range []func(){n.Boxes[0].Stop, n.Boxes[1].Kill, n.Boxes[2].Stop} {
			n.replace(t, n.Boxes[i], stop, lab.Binary(t))
			stream.Continue(200)
		}
	})
	n.exercise()
	n.withoutLoss("one route server of two", unmoved, func(t *testing.T, _ *lab.Stream) {
		n.replace(t, n.RouteServers[0], n.RouteServers[0].Stop, lab.Binary(t))
		n.Wait("both releases to give the core the same", func() error {
			return lab.EqualMaps(n.Core[1].NextHops("10.0.0.201"), n.Core[1].NextHops("10.0.0.202"))
		})
	})
	// The release cannot read a later table, and lets go of the neighbors that the
	// running program needs until it has its own. So this way is not free of loss.
	n.Run("two boxes back to the release", func(t *testing.T) {
		for _, box := range n.Boxes[:2] {
			n.replace(t, box, box.Stop, r.Binary(t))
		}
	})
	n.withoutLoss("the releases side by side", unmoved, func(*testing.T, *lab.Stream) {})
}

func TestUpgradeTheRouteServerFirst(t *testing.T) { forEachRelease(t, upgradeTheRouteServerFirst) }

func upgradeTheRouteServerFirst(t *testing.T, r release) {
	n := startReleased(t, r, lab.StandardOptions{Datapath: "xdp,tun,xdp"})
	server := n.RouteServers[0]
	n.steer("pin", "20.1.0.0/16", "--via", exit3)
	n.steer("pin", "65400", "--via", exit1, "--for", "1h")
	n.steer("drain", exit2)
	n.steer("drain", exit3, "--force", "--at", "+1h", "--for", "1h")
	stored := server.Status().Steering
	n.withoutLoss("steering.json keeps its rules", paths{to1: {"srv3"}, to2: {"srv3"}, to3: {"srv1"}}, func(t *testing.T, _ *lab.Stream) {
		n.replace(t, server, server.Stop, lab.Binary(t))
		got := server.Status().Steering
		if len(stored) != 4 || fmt.Sprint(got) != fmt.Sprint(stored) {
			t.Errorf("the rules were\n%v\nand are now\n%v", stored, got)
		}
	})
	n.steer("unpin", "20.1.0.0/16")
	n.steer("unpin", "65400")
	n.steer("undrain", exit2)
	n.exercise()

	// What the new build stored with released features alone opens in the release.
	n.steer("drain", exit2, "--force")
	n.withoutLoss("back to the release", paths{to1: {"srv1"}, to2: {"srv3"}, to3: {"srv3"}}, func(t *testing.T, _ *lab.Stream) {
		n.replace(t, server, server.Stop, r.Binary(t))
	})
}

// The tc datapath and IPv6 came with the second release.
func TestUpgradeDualStackBoxesOnTC(t *testing.T) {
	t.Parallel()
	n := startReleased(t, release{Release: lab.SecondRelease}, lab.StandardOptions{Datapath: "tc,xdp,tc", IPv6: true})
	to6 := netip.MustParseAddr("2a00::1")
	n.Upstreams[2].Announce(append(slices.Clone(routes[2]), "2a00::/32 65400")...)
	n.Host.WaitReach("srv3", to6.String())
	n.withoutLoss("each box in turn", unmoved, func(t *testing.T, stream *lab.Stream) {
		stream6 := n.Host.Stream(rate, to6)
		for i, stop := range []func(){n.Boxes[0].Stop, n.Boxes[1].Stop, n.Boxes[2].Kill} {
			n.replace(t, n.Boxes[i], stop, lab.Binary(t))
			stream.Continue(200)
		}
		report := stream6.Stop()
		if report.Lost+report.Duplicates > 0 {
			t.Errorf("want no loss of IPv6, got %v; %s", report, report.FirstLost())
		}
	})
	n.Run("cleanup removes what either build attached", func(t *testing.T) {
		box := n.Boxes[0]
		box.Stop()
		box.Node.Run(lab.Binary(t), "cleanup", "-c", box.Config)
		for _, port := range []string{"edge", "core"} {
			left := box.Node.Run("tc", "filter", "show", "dev", port, "ingress")
			if left != "" {
				t.Errorf("%s still has:\n%s", port, left)
			}
		}
	})
}
