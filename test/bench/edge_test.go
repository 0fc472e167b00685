//go:build bench

package bench

import (
	"fmt"
	"testing"
)

// What each optional job of the edge costs the IP that crosses the same boxes.
func TestEdgeJobs(t *testing.T) {
	const (
		firewall = "  firewall: {inside: [edge], allow_inbound: [tcp/5201]}\n"
		// Each box is its own route server.
		carry = "  carry: [{name: etarch, ethertype: 0x0880, key: destination}]\nasn: 65000\nrouter_id: 10.0.0.1\nroute_server: {}\n"
	)
	for _, datapath := range []string{"tun", "xdp"} {
		t.Run(datapath, func(t *testing.T) {
			stream := func(name, lines string) contender {
				c := newBenchChain(t, datapath)
				s := tcpStream(t, name, c)
				for i, box := range c.Boxes {
					box.Stop()
					box.WriteConfig(c.BoxConfig(i) + lines)
					box.Start()
					box.WaitReady()
				}
				return s
			}
			contenders := []contender{stream("neither", ""), stream("carry", carry)}
			if datapath == "tun" {
				contenders = append(contenders, stream("firewall", firewall))
			}
			m := compare(fmt.Sprintf("One TCP stream through two boxes on %s, with each job of the edge", datapath), []string{"Mbit/s"}, 5, contenders...)
			atLeast("with box.carry to without", m["carry"][0]/m["neither"][0], 0.95)
		})
	}
}
