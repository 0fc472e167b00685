package health

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

func (n *network) waitBFD(d *lab.Daemon, state string) {
	n.t.Helper()
	n.Wait("BFD on "+d.Node.Name, func() error {
		var status struct {
			BFD []struct{ Peer, State string }
		}
		d.JSON(&status, "status")
		if len(status.BFD) != 1 {
			return fmt.Errorf("it has %v", status.BFD)
		}
		return lab.Equal(status.BFD[0].State, state)
	})
}

func intervalMilliseconds() string {
	return strings.TrimSuffix(cmp.Or(os.Getenv("ASNFWD_BFD_INTERVAL"), "300ms"), "ms")
}

func frrPeer(n *network, node, peer string) *lab.FRR {
	return n.Node(node).StartFRR(fmt.Sprintf("bfd\n peer %s\n  receive-interval %[2]s\n  transmit-interval %[2]s\n", peer, intervalMilliseconds()))
}

// hang makes up3 go on answering ARP, and do nothing else for box3. Its BGP session is with the route server.
func (n *network) hang() (repair func()) {
	n.Node("up3").NFT(`table inet hung {
		chain forward { type filter hook forward priority 0; policy drop; }
		chain output { type filter hook output priority 0; meta l4proto udp drop; }
	}`)
	return func() { n.Node("up3").NFT("delete table inet hung") }
}

func TestBFDWithAnExit(t *testing.T) {
	t.Parallel()
	for _, router := range []string{"FRR", "BIRD"} {
		for _, family := range lab.Families {
			t.Run(router+"/"+family.String(), func(t *testing.T) {
				t.Parallel()
				n := newNetwork(t, lab.StandardOptions{Datapath: "xdp", IPv6: family == lab.IPv6, Box: []string{"persist: true"}}).start()
				box, self := n.Boxes[2], family.Text("100.64.3.1")
				n.BoxLines = bfdSection("peers: [" + family.Text(exit3) + "]")
				// A session that has never been up is no failure.
				n.losesNothing(func() {
					box.Reload(n.BoxConfig(2))
					n.waitBFD(box, "down")
				}, "srv3")
				if router == "FRR" {
					frrPeer(n, "up3", self)
				} else {
					n.Upstreams[2].Add(fmt.Sprintf("protocol bfd { interface \"eth0\" { interval %s ms; multiplier 3; }; neighbor %s dev \"eth0\"; }\n", intervalMilliseconds(), self))
				}
				n.waitBFD(box, "up")

				restart := func() {
					box.Stop()
					box.Start()
					box.WaitReady()
				}
				n.losesNothing(func() { restart(); n.waitBFD(box, "up") }, "srv3")
				var repair func()
				n.failsOver(func() { repair = n.hang() }, "srv3", "srv1")
				n.waitExit3(n.RouteServers[0], "down")
				n.losesNothing(restart, "srv1")
				n.losesNothing(repair, "srv1", "srv3")
			})
		}
	}
}

func TestAPeerThatShutsBFDDownIsNoFailure(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.StandardOptions{}).start()
	box, router := n.Boxes[2], frrPeer(n, "up3", "100.64.3.1")
	n.BoxLines = bfdSection("peers: [" + exit3 + "]")
	box.Reload(n.BoxConfig(2))
	n.waitBFD(box, "up")
	n.losesNothing(func() {
		router.Configure("bfd", " peer 100.64.3.1", "  shutdown")
		n.waitBFD(box, "admin_down")
	}, "srv3")
}

// box3 is three hops from the route server.
func TestMultihopBFDEndsANeighborsSession(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.StandardOptions{})
	n.RouteServerLines = bfdSection("peers: [10.0.3.2]")
	n.start()
	server := n.RouteServers[0]
	n.BoxLines = bfdSection("peers: [10.0.0.201]")
	n.Boxes[2].Reload(n.BoxConfig(2))
	n.waitBFD(server, "up")
	n.dropInCore("udp dport 4784")
	n.waitBFD(server, "down")
	server.WaitOutput("BFD session is down")
	n.Wait("the BGP session to start again", func() error {
		for _, neighbor := range server.Status().Neighbors {
			if neighbor.Address.String() == "10.0.3.2" {
				return lab.Equal(neighbor.Sessions > 1, true)
			}
		}
		return nil
	})
}

func TestAnotherDaemonHasTheBFDPort(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.StandardOptions{}).start()
	other := frrPeer(n, "box3", exit3)
	frrPeer(n, "up3", "100.64.3.1")
	n.BoxLines = bfdSection("peers: [" + exit3 + "]")
	n.Boxes[2].Reload(n.BoxConfig(2))
	n.Wait("a warning", func() error {
		return lab.Equal(strings.Contains(fmt.Sprint(n.Boxes[2].Status().Warnings), "has UDP port 3784"), true)
	})
	n.losesNothing(other.Daemons["bfdd"].Kill, "srv3")
	n.waitBFD(n.Boxes[2], "up")
}
