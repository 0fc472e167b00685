//go:build bench

package bench

import (
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// The machine box1 sends, as a server with only its core port. Untranslated, it and
// every other hop have plain routes. Translated, box2 restores on XDP.
func TestLocalTCPStream(t *testing.T) {
	stream := func(name, datapath string) contender {
		c := newBenchChain(t, datapath)
		machine := c.Node("box1")
		if datapath != "" {
			config := strings.NewReplacer("edge: [edge]", "local: true", "datapath: "+datapath, "datapath: "+name).Replace(c.BoxConfig(0))
			machine.StartAsnfwd(config).WaitReady()
			c.Node("box2").StartAsnfwd(c.BoxConfig(1)).WaitReady()
		}
		machine.WaitReach("server", lab.ServerAddress)
		return tcpFrom(t, name, machine, c.Server)
	}
	m := compare("One TCP stream from a host that translates its own packets", []string{"Mbit/s"}, 5,
		stream("untranslated", ""), stream("xdp", "xdp"), stream("tun", "xdp"))
	atLeast("a translating host to the same host untranslated", m["xdp"][0]/m["untranslated"][0], 0.6)
}
