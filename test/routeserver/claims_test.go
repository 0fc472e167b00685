package routeserver

import (
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// box1 has no route of its own to any exit, only one by its edge port that
// covers them all. Nothing but the other boxes' word tells it so.
func TestABoxLeavesAnExitThatItsRouteOnlyCovers(t *testing.T) {
	t.Parallel()
	s := lab.NewStandard(t, lab.StandardOptions{Datapath: "tun", Routes: dualHomed})
	s.Node("box1").IP("route add 100.64.0.0/10 via " + lab.HostAddress)
	s.Start()
	s.WaitReady()
	stream := startTraffic(s)
	s.Node("lan3").IP("link set box3 down")
	stream.WaitAt("srv1", to3)
	wantPaths(t, stream, paths{to1: {"srv1"}, to2: {"srv2"}, to3: {"srv3", "srv1"}})
}
