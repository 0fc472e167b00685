package box

import (
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// mixedHooks is a chain whose ports cannot all have XDP: box1 has an operator's tc
// filter on its edge port, and box2 has a tunnel among its ports.
type mixedHooks struct {
	*lab.Chain
	// state describes box1's kernel, and before is what it said before the box started.
	state  func() string
	before string
}

func startMixedHooks(t *testing.T) mixedHooks {
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "auto"}, Box: []string{"persist: true", "clamp_mss: true"}})
	box1, box2 := c.Node("box1"), c.Node("box2")
	// An operator's filter, in classic BPF, that drops packets with a TTL of 7.
	box1.Run("tc", "qdisc", "add", "dev", "edge", "clsact")
	box1.Run("tc", "filter", "add", "dev", "edge", "ingress", "bpf", "da", "bytecode", "4,48 0 0 22,21 0 1 7,6 0 0 2,6 0 0 4294967295")
	state := func() string {
		return kernelState(t, box1) + box1.Run("tc", "qdisc") + box1.Run("tc", "filter", "show", "dev", "edge", "ingress")
	}
	before := state()
	box2.IP("tuntap add tunnel mode tun", "link set tunnel up")
	c.Boxes = []*lab.Daemon{box1.StartAsnfwd(c.BoxConfig(0)), box2.StartAsnfwd(strings.Replace(c.BoxConfig(1), "[edge]", "[edge, tunnel]", 1))}
	waitPing(c.Lab, c.Host, server)
	return mixedHooks{c, state, before}
}

func TestEachPortGetsItsOwnHook(t *testing.T) {
	needPeerFeatures(t)
	t.Parallel()
	scenario := lab.Scenarios(t, startMixedHooks)
	scenario("status says which, and why", func(t *testing.T, c mixedHooks) {
		d := c.Boxes[0]
		p := portOf(d, "edge")
		if p.Hook != "tc" || !strings.Contains(p.Reason, "tc ingress filters") || portOf(d, "core").Hook != "xdp" {
			t.Errorf("box1 has %+v", d.Status().Ports)
		}
		s := c.Boxes[1].Status()
		if s.Datapath != "tun" || !strings.Contains(s.DatapathReason, "tunnel is not an Ethernet") || portOf(c.Boxes[1], "core").Hook != "xdp" {
			t.Errorf("box2 has %+v", s)
		}
		text := d.Run("status")
		if !strings.Contains(text, "tc ingress filters of edge") || !strings.Contains(text, "HOOK") {
			t.Error(text)
		}
	})
	scenario("the operator's filter comes first", func(t *testing.T, c mixedHooks) {
		at := c.Server.Capture("eth0")
		hostWire(c.Chain).send(withTTL(datagram(host, server, 7, 10), 7), datagram(host, server, 8, 10))
		waitPacket(at, 8)
		if count(at, received(7)) > 0 {
			t.Error("a packet slipped past it")
		}
	})
	scenario("a fast path that handles nothing is reported", func(t *testing.T, c mixedHooks) {
		c.Node("box2").IP("link set core xdp off")
		stream := c.Host.Stream(rate, serverAddress)
		waitWarning(c.Lab, c.Boxes[1], "core is on xdp, but its last", true)
		assertNoLoss(t, stream)
		p := portOf(c.Boxes[1], "core")
		if p.Packets.TUN < 64 {
			t.Errorf("%+v", p)
		}
	})
	scenario("tc outlives the daemon", func(t *testing.T, c mixedHooks) {
		d := c.Boxes[0]
		stream := c.Host.Stream(rate, serverAddress)
		for _, end := range []func(){func() { d.Kill() }, func() { d.Stop() }} {
			end()
			c.Host.Transfer(c.Server, server, 1e6)
			d.Start()
			d.WaitReady()
		}
		assertNoLoss(t, stream)
		d.Stop()
		cleanUp(t, d)
		after := c.state()
		if after != c.before {
			t.Errorf("before:\n%s\nafter:\n%s", c.before, after)
		}
	})
}
