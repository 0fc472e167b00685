package box

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/test/lab"
)

// Boxes keep no state, so the second can take up a connection halfway.
//
//	host -- lan +- box1 -+ r1 -- r2 -- box2 -- r3 -- server
//	            +- spare +
func TestAVRRPFailoverKeepsAConnection(t *testing.T) {
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "tun"}})
	c.Host.IP("link del eth0")
	c.Add(lab.Topology{
		Links: []lab.Link{
			lab.LAN("lan", "host eth0 198.51.100.1/24", "box1 edge 198.51.100.254/24", "spare edge 198.51.100.253/24"),
			lab.Cable("spare core 10.0.3.2/24", "r1 spare 10.0.3.1/24").WithMTU(1600),
		},
		Routes: map[string][]string{
			"host": {"default via " + virtualGateway}, "spare": {"11.0.0.0/8 via 10.0.3.1"}, "r1": {lab.HostLocator + " via 10.0.3.2 metric 10"},
		},
	})
	c.Start()
	spare := c.Node("spare").StartAsnfwd(c.BoxConfig(0))
	spare.WaitReady()
	routers := map[string]*lab.FRR{}
	waitState := func(name, state string) {
		c.Wait(name+" to be "+state, func() error {
			return lab.Equal(strings.Contains(routers[name].Vtysh("show vrrp json"), `"`+state+`"`), true)
		})
	}
	for name, priority := range map[string]int{"box1": 200, "spare": 100} {
		addVRRPLink(c.Node(name))
		routers[name] = c.Node(name).StartFRR(fmt.Sprintf("interface edge\n vrrp 5\n vrrp 5 priority %d\n vrrp 5 advertisement-interval 300\n vrrp 5 ip %s\n", priority, virtualGateway))
	}
	waitState("box1", "Master")
	waitState("spare", "Backup")
	waitPing(c.Lab, c.Host, server)

	listener := c.Server.Listen(server + ":7")
	near, err := c.Host.DialContext(t.Context(), "tcp", server+":7")
	if err != nil {
		t.Fatal(err)
	}
	defer near.Close()
	far, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer far.Close()
	talk := func(through *lab.Daemon) {
		t.Helper()
		const lines = 50
		before := portOf(through, "vrrp").Packets.TC
		_ = far.SetDeadline(time.Now().Add(c.Patience))
		line := make([]byte, 1000)
		for range lines {
			if _, err = near.Write(line); err == nil {
				_, err = io.ReadFull(far, line)
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		n := portOf(through, "vrrp").Packets.TC - before
		if n < lines/2 {
			t.Errorf("the fast path of %s took %d packets", through.Node.Name, n)
		}
	}
	talk(c.Boxes[0])
	c.Node("lan").IP("link set box1 down")
	c.Node("r1").IP("link set box1 down")
	talk(spare)
	waitState("spare", "Master")
}
