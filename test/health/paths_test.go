package health

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

func TestACorePortFailsBesideAManagementLink(t *testing.T) {
	eachKind(t, func(n *network) {
		n.Add(lab.Topology{Links: []lab.Link{lab.Cable("rs1 mgmt 10.0.99.1/24", "box3 mgmt 10.0.99.3/24")}})
		n.Node("rs1").IP("route add 10.0.3.2/32 via 10.0.99.3 src 10.0.0.201")
		n.Node("box3").IP("route add 10.0.0.201/32 via 10.0.99.1 src 10.0.3.2")
		n.start()
		n.failsOver(func() { n.Node("r2").IP("link set box3 down") }, "srv3", "srv1")
		n.waitExit3(n.RouteServers[0], "down")
		session := n.Boxes[2].Status().Neighbors[0]
		if session.State != "established" || session.Sessions != 1 {
			n.t.Errorf("the session did not live: %+v", session)
		}
	})
}

func TestACoreRouterDropsTranslatedPackets(t *testing.T) {
	eachKind(t, func(n *network) {
		n.start()
		var repair func()
		n.failsOver(func() { repair = n.dropInCore("oifname box3 " + n.toLocators()) }, "srv3", "srv1")
		n.waitPath(exit3, "down")
		n.waitExit3(n.RouteServers[0], "down")
		restart := func() {
			n.Boxes[0].Kill()
			n.Boxes[0].Start()
			n.Boxes[0].WaitReady()
		}
		// A box on TUN forwards nothing while it restarts.
		if n.Boxes[0].Status().Datapath == "tun" {
			restart()
			restart = func() {}
		}
		n.losesNothing(restart, "srv1")
		n.losesNothing(repair, "srv1", "srv3")
	})
}

// Only box1 cannot reach the two best exits. The others still can, and box2 would
// itself send the packets to box3.
func TestTheSendersChoiceStands(t *testing.T) {
	eachKind(t, func(n *network) {
		n.start()
		var exits []struct{ Exit, Locator string }
		n.RouteServers[0].JSON(&exits, "exits")
		matches := []string{"iifname r1 oifname box3 " + n.toLocators()}
		for _, e := range exits {
			if e.Exit == n.family.Text(exit1) {
				matches = append(matches, "iifname r1 "+strings.Fields(n.toLocators())[0]+" daddr "+e.Locator)
			}
		}
		n.during(func() { n.dropInCore(matches...) }, "srv2")
		n.losesNothing(func() {}, "srv2")
		n.waitExit3(n.RouteServers[0], "up")
		n.waitExit3(n.Boxes[0], "down")
	})
}

func TestAnOrdinaryShutdown(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.StandardOptions{Datapath: "xdp", Box: []string{"persist: true"}}).start()
	n.losesNothing(n.Boxes[2].Stop, "srv3")
	n.failsOver(func() { n.silence("r2", "box3") }, "srv3", "srv1")
	n.waitExit3(n.RouteServers[0], "down")
}

func TestTheDatapathAnswersForADeadDaemon(t *testing.T) {
	t.Parallel()
	for _, datapath := range []string{"xdp", "tc"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, lab.StandardOptions{Datapath: datapath, IPv6: datapath == "tc"}).start()
			n.losesNothing(n.Boxes[2].Kill, "srv3")
			p := n.path(exit3)
			if p.State != "up" || p.RTT <= 0 || p.MTU != 1600 {
				t.Errorf("the path is %+v", p)
			}
			n.failsOver(func() { n.Node("box3").IP("link set edge down") }, "srv3", "srv1")
		})
	}
}

func TestABoxDiesWhileNoRouteServerRuns(t *testing.T) {
	eachKind(t, func(n *network) {
		n.start()
		n.RouteServers[0].Kill()
		var repair func()
		n.failsOver(func() { repair = n.silence("r2", "box3") }, "srv3", "srv1")
		// The box behind the next exit says that this one has failed too.
		n.failsOver(func() { n.silence("lan2", "up1") }, "srv1", "srv2")
		n.losesNothing(repair, "srv2", "srv3")
	})
}

func TestABoxRestartsWhileNoRouteServerRuns(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.StandardOptions{Datapath: "xdp", Box: []string{"persist: true"}}).start()
	n.RouteServers[0].Kill()
	n.losesNothing(func() {
		n.Boxes[0].Stop()
		n.Boxes[0].Start()
	}, "srv3")
	var repair func()
	n.failsOver(func() { repair = n.dropInCore("oifname box3 " + n.toLocators()) }, "srv3", "srv1")
	n.losesNothing(repair, "srv1", "srv3")
	n.failsOver(func() { repair = n.dropInCore("oifname box3 " + n.toLocators()) }, "srv3", "srv1")
	// The box may use an origin locator a moment before the core has replaced its stale route.
	t.Log(n.during(func() {
		n.RouteServers[0].Start()
		n.WaitReady()
	}, "srv1"))
	n.losesNothing(func() {}, "srv1")
	n.losesNothing(repair, "srv1", "srv3")
}

func TestABoxRestartsBesideADeadUpstream(t *testing.T) {
	eachKind(t, func(n *network) {
		n.start()
		var repair func()
		n.failsOver(func() { repair = n.silence("lan3", "box3") }, "srv3", "srv1")
		n.losesNothing(func() {
			n.Boxes[2].Stop()
			n.Boxes[2].Start()
			n.Boxes[2].WaitReady()
		}, "srv1")
		n.waitExit3(n.RouteServers[0], "down")
		n.losesNothing(repair, "srv1", "srv3")
	})
}

// Path checks are off, so the route server's memory alone must hold.
func TestAFeedFlapsAfterARouteServersRestart(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.StandardOptions{Datapath: "tun"})
	n.BoxLines = bfdSection("paths: false")
	n.Start()
	n.WaitReady()
	server := n.RouteServers[0]
	n.failsOver(n.Boxes[2].Kill, "srv3", "srv1")
	n.losesNothing(func() {
		server.Kill()
		server.Start()
		server.WaitReady()
		n.waitExit3(server, "down")
		n.Upstreams[2].Control("disable session1")
		n.Wait("its routes to go", func() error { return lab.Equal(strings.Contains(server.Run("exits"), exit3), false) })
		n.Upstreams[2].Control("enable session1")
		n.waitExit3(server, "down")
	}, "srv1")
}

func TestARouteServerRestartsBesideOneThatHangs(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.StandardOptions{Datapath: "xdp", TwoRouteServers: true}).start()
	live := n.RouteServers[1]
	n.RouteServers[0].Signal(syscall.SIGSTOP)
	n.failsOver(func() { n.silence("r2", "box3") }, "srv3", "srv1")
	live.Kill()
	live.Start()
	live.WaitReady()
	// The origin locator of AS 65400 must not follow the hung route server to box3.
	n.Wait("the core to route the origin locator to box2", func() error {
		route := n.Node("r2").Run("ip", "route", "show", "11.0.255.120/32")
		if !strings.Contains(route, "dev box2") || strings.Contains(route, "dev box3") {
			return fmt.Errorf("r2 has %q", route)
		}
		return nil
	})
	n.Host.WaitReach("srv1", to3.String())
	n.losesNothing(func() {}, "srv1")
}

func TestABrokenMemberOfAnECMPGroupShowsAsLoss(t *testing.T) {
	eachKind(t, func(n *network) {
		n.start()
		hashed := [...]string{"jhash ip saddr . ip daddr", "jhash ip6 saddr . ip6 flowlabel"}[n.family]
		n.dropInCore("oifname box3 " + n.toLocators() + " " + hashed + " mod 2 seed 1 == 0")
		n.Wait("the loss to show", func() error {
			p := n.path(exit3)
			return lab.Equal(fmt.Sprint(p.State, p.Loss > 0.1 && p.Loss < 1), "uptrue")
		})
		p := n.path(exit1)
		if p.Loss > 0.1 {
			n.t.Errorf("the path beside it is %+v", p)
		}
	})
}

func TestAFilterOnTheAnswersIsNoFailure(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.StandardOptions{})
	n.Node("box1").NFT("table inet guard { chain input { type filter hook input priority 0; meta l4proto udp drop; }; }")
	n.Start()
	n.WaitReady()
	n.Wait("a warning", func() error {
		return lab.Equal(strings.Contains(fmt.Sprint(n.Boxes[0].Status().Warnings), "accept UDP to port 6079"), true)
	})
	n.waitPath(exit3, "unchecked")
	n.losesNothing(func() {}, "srv3")
}

func TestAnOutputFilterOnTheFarBoxIsNoFailure(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.StandardOptions{Datapath: "tun"})
	n.Node("box3").NFT("table inet guard { chain output { type filter hook output priority 0; meta l4proto udp drop; }; }")
	n.Start()
	n.WaitReady()
	n.Wait("a warning", func() error {
		return lab.Equal(strings.Contains(fmt.Sprint(n.Boxes[2].Status().Warnings), "accept UDP from port 6079"), true)
	})
	n.waitPath(exit1, "up")
	n.waitPath(exit3, "unchecked")
	n.Host.WaitReach("srv3", to3.String())
	n.losesNothing(func() {}, "srv3")

	n.Node("box3").NFT("delete table inet guard")
	n.Boxes[2].Reload(n.BoxConfig(2))
	n.waitPath(exit3, "up")
}

func TestTurningProbesOffBringsAGatewayBack(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.StandardOptions{Datapath: "tun"}).start()
	box, repair := n.Boxes[2], n.silence("lan3", "box3")
	n.waitExit3(box, "down")
	box.Stop()
	repair()
	box.WriteConfig(strings.Replace(n.BoxConfig(2), "box:\n", "box:\n  probe_interval: 0\n", 1))
	box.Start()
	box.WaitReady()
	n.waitExit3(n.RouteServers[0], "up")
	n.Host.WaitReach("srv3", to3.String())
}

func TestBoxesOfEarlierReleasesAreUnchecked(t *testing.T) {
	t.Parallel()
	for _, release := range lab.Releases {
		t.Run(string(release), func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, lab.StandardOptions{Datapath: "xdp", Box: []string{"persist: true"}})
			n.BoxLines = ""
			n.start()
			old := n.Boxes[2]
			old.Stop()
			old.UseBinary(release.Binary(t)).Start()
			n.WaitReady()
			n.waitPath(exit3, "unchecked")
			n.Host.WaitReach("srv3", to3.String())
			n.losesNothing(func() {}, "srv3")
			n.waitPath(exit1, "up")
			n.failsOver(func() { n.Node("lan3").IP("link set box3 down") }, "srv3", "srv1")
		})
	}
}
