package routeserver

import (
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// The exit's feed lives on, so only the other boxes can tell a restarted route
// server that the exit is not to be used.
func TestAnExitBehindADeadBoxStaysDownWhenTheRouteServerRestarts(t *testing.T) {
	t.Parallel()
	s := lab.StartStandard(t, lab.StandardOptions{Datapath: "tun", Routes: dualHomed})
	startTraffic(s).Stop()
	s.Boxes[2].Kill()
	s.Host.WaitReach("srv1", to3.String())
	waitCore(s.Lab, "r2", map[string]string{
		exitLocator1: viaBox2, exitLocator2: viaBox2, exitLocator3: viaBox3, locator200: viaBox2, locator300: viaBox2, locator400: viaBox2,
	})

	stream := s.Host.Stream(rate, to3)
	s.RouteServers[0].Kill()
	s.RouteServers[0].Start()
	s.RouteServers[0].WaitReady()
	s.Wait("the boxes to be served again", func() error { return lab.Equal(s.Boxes[0].Status().Stale, false) })
	stream.Continue(rate)
	wantNoLoss(t, stream, paths{to3: {"srv1"}})

	s.Boxes[2].Start()
	s.Host.WaitReach("srv3", to3.String())

	// The same when the box dies while there is no route server to notice.
	s.RouteServers[0].Kill()
	s.Boxes[2].Kill()
	s.RouteServers[0].Start()
	s.Host.WaitReach("srv1", to3.String())
}
