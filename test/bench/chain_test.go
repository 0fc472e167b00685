//go:build bench

package bench

import (
	"encoding/json"
	"testing"

	"github.com/cilium/ebpf/asm"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/stacked"
)

// newBenchChain builds the chain with a datapath, or plain with none. The hosts
// send packets of one MTU with finished checksums, and no hop between them
// has GRO on.
func newBenchChain(t *testing.T, datapath string) *lab.Chain {
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{datapath, datapath}})
	c.UseFastBinary()
	for node, ports := range map[string][]string{
		"box1": {"edge", "core"}, "r1": {"box1", "r2"}, "r2": {"r1", "box2"}, "box2": {"core", "edge"}, "r3": {"box2", "server"},
	} {
		for _, port := range ports {
			c.Node(node).Ethtool(port, "gro", "off")
		}
	}
	if datapath == "xdp" {
		// With neither GRO nor a program, a veth drops what is redirected to it.
		const xdpPass = 2
		for node, port := range map[string]string{"r1": "box1", "r2": "box2", "r3": "box2"} {
			attachXDP(c.Node(node), port, asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()})
		}
	}
	return c
}

// tcpStream starts a chain, to carry one TCP stream for each measurement.
func tcpStream(t *testing.T, name string, c *lab.Chain) contender {
	c.Start()
	c.Host.WaitReach("server", lab.ServerAddress)
	return tcpFrom(t, name, c.Host, c.Server)
}

func tcpFrom(t *testing.T, name string, sender, server *lab.Node) contender {
	need.Program(t, "iperf3")
	return contender{name, func() []float64 {
		listener := server.Start("iperf3", "-s", "-1", "--forceflush")
		listener.WaitOutput("listening")
		var result struct {
			End struct {
				Received struct {
					Rate float64 `json:"bits_per_second"`
				} `json:"sum_received"`
			}
		}
		if err := json.Unmarshal([]byte(sender.Run("iperf3", "-c", lab.ServerAddress, "-t", "3", "-J")), &result); err != nil {
			t.Fatal(err)
		}
		if err := listener.Wait(); err != nil {
			t.Fatal(err)
		}
		return []float64{result.End.Received.Rate / 1e6}
	}}
}

func TestChainTCPStream(t *testing.T) {
	stream := func(name, datapath string) contender { return tcpStream(t, name, newBenchChain(t, datapath)) }
	m := compare("One TCP stream through two boxes and two core routers", []string{"Mbit/s"}, 5,
		stream("plain", ""), stream("xdp", "xdp"), stream("tun", "tun"))
	atLeast("XDP to plain", m["xdp"][0]/m["plain"][0], 0.6)
	atLeast("TUN to plain", m["tun"][0]/m["plain"][0], 0.35)
}

// Each box's edge port is a bridge, so `auto` takes tc. With GRO there, as a NIC
// has it, a box is given aggregates.
func TestChainBridgedPort(t *testing.T) {
	for _, gro := range []string{"off", "on"} {
		t.Run("GRO "+gro, func(t *testing.T) {
			stream := func(name, datapath string) contender {
				c := newBenchChain(t, datapath)
				for _, box := range []string{"box1", "box2"} {
					stacked.Bridge(c.Node(box), "edge")
					c.Node(box).Ethtool("edge-wire", "gro", gro)
				}
				s := tcpStream(t, name, c)
				for _, box := range c.Boxes {
					got := box.Status().Datapath
					if got != name {
						t.Fatalf("%s runs on %s", box.Node.Name, got)
					}
				}
				return s
			}
			m := compare("One TCP stream through two boxes with bridged edge ports, GRO "+gro, []string{"Mbit/s"}, 5, stream("tun", "tun"), stream("tc", "auto"))
			atLeast("tc to TUN", m["tc"][0]/m["tun"][0], 2)
		})
	}
}
