//go:build vm

package box

import (
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/stacked"
)

// CI runs this one whenever the datapath has changed, so it packs all that needs
// a distribution's kernel into one chain. box1 has its edge and core on one trunk,
// and VRRP and a VRF beside them. box2 has two bonds.
func TestTrunksBondsAndVRFs(t *testing.T) {
	plain := observe(t, startChain(t, lab.ChainOptions{}))
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "xdp"}})
	box1, box2 := c.Node("box1"), c.Node("box2")
	stacked.Trunk(c.Lab, box1, "edge", "core")
	stacked.Bond(c.Lab, box2, "edge")
	stacked.Bond(c.Lab, box2, "core")
	addVRRPLink(box1)
	c.Host.IP("route replace default via " + virtualGateway)

	// The VRF uses the server's address for itself, as it may.
	c.Add(lab.Topology{Links: []lab.Link{lab.Cable("box1 tenant", "guest eth0 203.0.113.2/24")}})
	box1.IP("link add red up type vrf table 10", "link set tenant master red", "address add "+server+"/24 dev tenant",
		"route add unreachable default table 10", "rule add priority 32765 table local", "rule del priority 0")
	box1.Sysctl("net.ipv4.conf.tenant.rp_filter", "1")
	c.Start()
	waitPing(c.Lab, c.Host, server)

	c.Run("hosts notice nothing", func(t *testing.T) {
		assertLikePlain(t, c, plain, [2]hooks{{"edge": "tc", "core": "tc", "vrrp": "tc"}, {"edge": "xdp", "core": "xdp"}})
		p := portOf(c.Boxes[1], "core")
		if p.Packets.XDP < 10*p.Packets.TC {
			t.Errorf("the bond's frames missed the driver's hook: %+v", p)
		}
	})
	c.Run("the VRF stays apart", func(t *testing.T) {
		guest := c.Node("guest")
		guest.IP("route add default via " + server)
		waitPing(c.Lab, guest, server)
		out := seen(guest, "ping", "-n", "-c1", "-W20", host)
		if !strings.Contains(out, "From "+server+" icmp_seq=1 Destination Host Unreachable") {
			t.Error(out)
		}
		config := box1.WriteFile("tenant.yaml", strings.Replace(c.BoxConfig(0), "[edge]", "[tenant]", 1))
		out = seen(box1, lab.Binary(t), "check", "-c", config)
		if !strings.Contains(out, "tenant is in the VRF red") {
			t.Error(out)
		}
	})
	c.Run("a bond fails over with no daemon", func(t *testing.T) {
		freeze(t, c.Boxes...)
		box2.IP("link set core-a down", "link set edge-a down")
		waitPing(c.Lab, c.Host, server)
		c.Host.Transfer(c.Server, server, 1e6)
	})
}
