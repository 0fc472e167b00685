package release

import (
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

const carryEtarch = "carry: [{name: etarch, ethertype: 0x0880, key: destination}]"

// groupFrame is a frame that is not IP, addressed to the name 030000000001.
var groupFrame = append([]byte{3, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 1, 0x08, 0x80}, make([]byte, 46)...)

// carriedFrames asks a daemon about names, and about a frame whose name it does not know.
func carriedFrames(t *testing.T, s surface, daemon, commands string) {
	l := lab.New(t, lab.Topology{Links: []lab.Link{
		lab.Cable("host eth0 198.51.100.1/24", "box edge 198.51.100.254/24"),
		lab.Cable("box core 10.0.1.2/24", "router eth0 10.0.1.1/24"),
	}})
	d := l.Node("box").Asnfwd("asn: 65000\nrouter_id: 10.0.1.2\nhttp: " + lab.HTTPAddress +
		"\nbgp: {neighbors: [{address: 10.0.1.1, asn: 65000, role: box}]}\nroute_server: {}\nbox: {edge: [edge], core: [core], " + carryEtarch + "}")
	d.UseBinary(daemon).Start()
	d.UseBinary(commands)

	sender := l.Node("host").Capture("eth0")
	watch := d.Node.Start(commands, "names", "watch", "etarch", "--socket", d.Socket)
	l.Wait("the frame to be reported", func() error {
		sender.Send(groupFrame)
		return lab.Equal(strings.Contains(watch.Output(), "}\n"), true)
	})
	miss, _, _ := strings.Cut(watch.Output(), "\n")
	watch.Kill()
	s.addJSON(t, "names watch", miss)
	s.ask(t, d, "names add etarch 030000000001 10.0.1.1", "names list", "names remove etarch 030000000001", "status")
	s.addHTTP(t, d, "/metrics")
	d.Stop()
}

// Carried frames and names.json came with the second release.
func TestUpgradeWithCarriedFrames(t *testing.T) {
	t.Parallel()
	n := startReleased(t, release{Release: lab.SecondRelease}, lab.StandardOptions{Box: []string{carryEtarch}})
	server, sender := n.RouteServers[0], n.Host.Capture("eth0")
	delivered := func() uint64 { return n.Boxes[2].Status().Counters["carry_delivered"] }
	replace := func(d *lab.Daemon, binary string) {
		names := server.Run("names", "list", "--json")
		n.replace(t, d, d.Stop, binary)
		got := server.Run("names", "list", "--json")
		if got != names {
			t.Errorf("the names were\n%s\nand are now\n%s", names, got)
		}
		before := delivered()
		n.Wait("a frame to cross the core", func() error {
			sender.Send(groupFrame)
			return lab.Equal(delivered() > before, true)
		})
	}
	server.Run("names", "add", "etarch", "030000000001", "10.0.3.2")
	for _, d := range []*lab.Daemon{n.Boxes[0], server, n.Boxes[2]} {
		replace(d, lab.Binary(t))
	}
	// What this build stores opens in the release.
	server.Run("names", "add", "etarch", "030000000002", "10.0.2.2")
	replace(server, lab.SecondRelease.Binary(t))
}
