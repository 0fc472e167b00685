package release

import (
	"fmt"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// No release knows the drain of a neighboring AS.
func TestReleasesFollowTheDrainOfAnAS(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		n := startReleased(t, r, lab.StandardOptions{Datapath: "xdp,tun,xdp"})
		server := n.RouteServers[0]
		n.replace(t, server, server.Stop, lab.Binary(t))
		out := n.Host.Stream(rate, to1)
		out.WaitAt("srv1", to1)
		n.steer("drain", fmt.Sprint("AS", lab.Upstreams[0].ASN))
		out.WaitAt("srv3", to1)
		// The drain holds through a restart, and the release reads it as the drain of an exit.
		server.Stop()
		server.Start()
		n.WaitReady()
		n.replace(t, server, server.Stop, r.Binary(t))
		out.Continue(rate / 2)
		n.steer("undrain", exit1)
		out.WaitAt("srv1", to1)
		report := out.Stop()
		if report.Lost > 0 || !report.Took(to1, "srv1", "srv3", "srv1") {
			t.Errorf("%v; packets came out at %v", report, report.Path(to1))
		}
	})
}
