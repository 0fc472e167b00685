package fabric

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/fabric/fabriclab"
	"github.com/asnfwd/asnfwd/test/lab"
)

// Boxes prefer the map of rs1, and the path by r1.
//
//	s1 -- r1 -- s2
//	 \--- r2 ---/
func TestBoxesLeaveAControllerThatIsTurnedOff(t *testing.T) {
	t.Parallel()
	f := fabriclab.New(t, fabriclab.Options{Links: "s1 r1\nr1 s2\ns1 r2 5\nr2 s2\n", TwoRouteServers: true})
	f.Start()
	f.WaitReady()
	f.WaitPaths("s1 r1 s2")
	turnOff := func(server string) {
		withoutRelays := regexp.MustCompile(`.*role: relay.*\n`).ReplaceAllString(f.Config(server), "")
		f.Daemons[server].Reload(strings.Replace(withoutRelays, "fabric: {}", "fabric: off", 1))
		f.Wait("the reload", func() error { return lab.Equal(f.Daemons[server].Status().Reloads, 1) })
	}

	turnOff("rs1")
	f.Node("r1").Run("ip", "link", "set", "s2", "down")
	f.WaitPaths("s1 r2 s2")
	f.Node("h1a").Ping("10.2.0.1")

	// With no controller left, the last map stays in use, and the box says so.
	turnOff("rs2")
	f.Wait("the warning", func() error {
		return lab.Equal(strings.Contains(fmt.Sprint(f.Daemons["s1"].Status().Warnings), "the controller was turned off"), true)
	})
	f.Node("h1a").Ping("10.2.0.1")
}
