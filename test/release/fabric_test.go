package release

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/fabric/fabriclab"
	"github.com/asnfwd/asnfwd/test/lab"
)

// square is a fabric with two paths between its boxes:
//
//	      +- r1 -+
//	s1 ---+      +--- s2
//	      +- r2 -+
const square = "s1 r1\nr1 s2\ns1 r2\nr2 s2\n"

// startSquare runs the square on one build.
func startSquare(t *testing.T, binary string, o fabriclab.Options) *fabriclab.Fabric {
	o.Links, o.RouteServer = square, "box_timeout: 1m"
	f := fabriclab.New(t, o)
	for _, name := range []string{"rs1", "r1", "r2", "s1", "s2"} {
		config := f.Config(name)
		if fabriclab.IsBox(name) {
			config += "  persist: true\n"
		}
		f.Daemons[name] = f.Node(name).Asnfwd(config).UseBinary(binary)
		f.Daemons[name].Start()
	}
	return f
}

// fabricOfRelays asks a controller, a box and a relay about the fabric.
func fabricOfRelays(t *testing.T, s surface, daemon, commands string) {
	f := startSquare(t, daemon, fabriclab.Options{
		Capacity: map[string]string{"s1 r1": "1G"}, Fabric: "slices: {red: [s1, r1, r2, s2]}",
		Exits: []netip.Addr{netip.MustParseAddr(exit1)}, Feeds: 1,
	})
	f.Replay(0, write(t, t.TempDir()+"/rib", "TABLE_DUMP2|1700000000|B|"+exit1+"|65101|20.1.0.0/16|65101 7|IGP|"+exit1+"|0|0||NAG||\n"))
	f.WaitReady()
	for _, d := range f.Daemons {
		d.UseBinary(commands)
	}
	server := f.Daemons["rs1"]
	f.Wait("the exit to be placed", func() error { return lab.Equal(strings.Contains(server.Run("fabric", "show", "--json"), exit1), true) })
	s.ask(t, server,
		"fabric drain r1 --dry-run", "fabric drain s1 r1 --at +1h --for 1h", "fabric pin 10.1.0.1 10.2.0.0/24 --via r2",
		"fabric show", "fabric path s1 s2")
	for _, name := range []string{"rs1", "s1", "r1"} {
		s.ask(t, f.Daemons[name], "status", "fabric show")
		s.addHTTP(t, f.Daemons[name], "/", "/metrics")
	}
	s.ask(t, server, "fabric unpin 10.1.0.1 10.2.0.0/24", "fabric undrain s1 r1")
}

// The fabric came with the second release, and with it three stored files:
// fabric.json on a route server, and relay.json and links.json on the nodes.
func TestUpgradeAFabric(t *testing.T) {
	t.Parallel()
	released := lab.SecondRelease.Binary(t)
	f := startSquare(t, released, fabriclab.Options{Format: "key,stack"})
	f.WaitReady()
	server := f.Daemons["rs1"]
	server.Run("fabric", "drain", "r1", "--at", "+1h", "--for", "1h")
	server.Run("fabric", "pin", "10.1.0.1", "10.2.0.0/24", "--via", "r2")
	stored := func() string {
		show := f.Show("rs1")
		text := fmt.Sprint(show.Rules)
		for _, node := range show.Nodes {
			text += fmt.Sprint(node.Name, node.Key)
		}
		return text
	}
	before := stored()
	for node, file := range map[string]string{"rs1": "fabric.json", "r1": "relay.json", "s1": "links.json"} {
		f.Wait(node+" to store "+file, func() error {
			_, err := os.Stat(filepath.Join(f.Daemons[node].StateDir, file))
			return err
		})
	}

	f.Node("h1a").WaitReach("h2a", "10.2.0.1")
	f.Node("h2a").WaitReach("h1a", "10.1.0.1")
	out, back := f.Node("h1a").Stream(200, lab.Addrs("10.2.0.1")...), f.Node("h2a").Stream(200, lab.Addrs("10.1.0.1")...)
	// After each step, daemons of both builds work together.
	replace := func(name, binary string) {
		f.Daemons[name].Stop()
		f.Daemons[name].UseBinary(binary).Start()
		f.WaitReady()
		out.Continue(50)
		f.Wait("the rules and keys to be as before", func() error { return lab.Equal(stored(), before) })
	}
	for _, name := range []string{"r1", "s1", "rs1", "r2", "s2"} {
		replace(name, lab.Binary(t))
	}
	for _, report := range []lab.Report{out.Stop(), back.Stop()} {
		if report.Lost > 0 {
			t.Errorf("want no loss, got %v; %s", report, report.FirstLost())
		}
	}

	// What this build stores opens in the release.
	server.Run("fabric", "undrain", "r1")
	before = stored()
	out = f.Node("h1a").Stream(200, lab.Addrs("10.2.0.1")...)
	replace("rs1", released)
	replace("r1", released)
}
