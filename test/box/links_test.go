package box

import (
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// linkChanges are done to box1 under traffic. Each leaves a working network.
var linkChanges = map[string]func(*testing.T, *lab.Chain, variant){
	"down and up": func(_ *testing.T, c *lab.Chain, _ variant) {
		c.Node("box1").IP("link set core down")
		waitWarning(c.Lab, c.Boxes[0], "core is down", true)
		c.Node("box1").IP("link set core up")
		restoreCoreRoutes(c, "10.0.1.1")
	},
	"another MAC address": func(_ *testing.T, c *lab.Chain, _ variant) {
		c.Node("box1").IP("link set edge address 02:00:00:00:00:01")
		c.Host.IP("neighbor flush all")
	},
	"another address": func(_ *testing.T, c *lab.Chain, v variant) {
		ipInEachFamily(c, "box1", "address add 10.0.4.2/24 dev core")
		ipInEachFamily(c, "r1", "address add 10.0.4.1/24 dev box1", "route replace default via 10.0.4.2", "route replace "+lab.HostLocator+" via 10.0.4.2")
		restoreCoreRoutes(c, "10.0.4.1")
		ipInEachFamily(c, "box1", "address del 10.0.1.2/24 dev core")
		waitPing(c.Lab, c.Node("r1"), v.in("10.0.4.2"))
	},
	"another MTU": func(t *testing.T, c *lab.Chain, v variant) {
		c.Node("box1").IP("link set core mtu 1400")
		waitWarning(c.Lab, c.Boxes[0], "core MTU of 1400", true)
		out := seen(c.Host, "ping", "-n", "-c1", "-W20", "-s1400", "-Mdo", v.in(server))
		if !strings.Contains(out, either(v, "mtu = 1380", "mtu=1360")) {
			t.Error(out)
		}
		assertNoLoss(t, c.Host.Stream(rate, serverOf(c)))
		c.Node("box1").IP("link set core mtu 1600")
	},
	"our own links and rules removed": func(_ *testing.T, c *lab.Chain, v variant) {
		host, server := v.ends()
		c.Node("box1").Run("ip", familyFlag(v.family()), "rule", "del", "priority", "1791")
		c.Node("box1").IP("link del asnfwd0")
		from, at := hostWire(c), c.Server.Capture("eth0")
		c.Wait("the slow path, which packets with options always take", func() error {
			from.send(datagram(host, server, 1, 10, withOption(148, 0, 0)))
			return lab.Equal(count(at, received(1)) > 0, true)
		})
	},
	"recreated": func(_ *testing.T, c *lab.Chain, _ variant) {
		c.Node("box1").IP("link del core")
		waitWarning(c.Lab, c.Boxes[0], `no interface "core"`, true)
		c.Add(lab.Topology{
			Links:  []lab.Link{lab.Cable("box1 core 10.0.1.2/24", "r1 box1 10.0.1.1/24").WithMTU(1600)},
			Routes: map[string][]string{"r1": {"default via 10.0.1.2", lab.HostLocator + " via 10.0.1.2"}},
		})
		restoreCoreRoutes(c, "10.0.1.1")
	},
}

func ipInEachFamily(c *lab.Chain, node string, lines ...string) {
	for _, f := range c.Families() {
		c.Node(node).IP(f.Texts(lines...)...)
	}
}

// restoreCoreRoutes stands in for an IGP, since the kernel deletes a link's routes with it.
func restoreCoreRoutes(c *lab.Chain, gateway string) {
	ipInEachFamily(c, "box1", "route replace 11.0.0.0/8 via "+gateway, "route replace 10.0.0.0/16 via "+gateway)
}

func TestLinksAreFollowed(t *testing.T) {
	t.Parallel()
	everyDatapath(t, func(t *testing.T, v variant) {
		scenario := lab.Scenarios(t, func(t *testing.T) *lab.Chain { return startChain(t, v.options()) })
		for name, change := range linkChanges {
			scenario(name, func(t *testing.T, c *lab.Chain) {
				stream := c.Host.Stream(rate, serverOf(c))
				change(t, c, v)
				assertRecovery(t, c, stream)
				waitPing(c.Lab, c.Host, v.in(server))
				c.Wait("the warnings to clear", func() error { return lab.Equal(strings.Join(c.Boxes[0].Status().Warnings, "; "), "") })
				if v.datapath == "xdp" {
					freeze(t, c.Boxes...)
					waitPing(c.Lab, c.Host, v.in(server))
				}
			})
		}
	})
}
