package box

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/test/lab"
)

// hashOnPorts makes a Linux node spread flows as a router does.
func hashOnPorts(n *lab.Node) {
	n.Sysctl("net.ipv4.fib_multipath_hash_policy", "1")
	n.Sysctl("net.ipv4.conf.all.ignore_routes_with_linkdown", "1")
	// From Linux 6.11 on, this makes every run spread alike.
	_ = n.Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/fib_multipath_hash_seed", []byte("1"), 0) })
}

func startUDPBox(n *lab.Node, datapath, core, static string) *lab.Daemon {
	d := n.StartAsnfwd(fmt.Sprintf("box: {edge: [edge], core: [%s], datapath: %s, format: udp, static: {%s}}", core, datapath, static))
	d.WaitReady()
	return d
}

// Both the ingress box and a core router have two equal paths.
//
//	host -- box1 == r1 == box2 -- server
func TestUDPSpreadsTheFlowsOfTwoHosts(t *testing.T) {
	eachDatapath(t, func(t *testing.T, v variant) {
		const flows, train, firstPort = 1000, 4, 20000
		l := lab.New(t, lab.Topology{
			Links: []lab.Link{
				lab.Cable("host eth0 198.51.100.1/24", "box1 edge 198.51.100.254/24"),
				lab.Cable("box1 a 10.0.1.2/24", "r1 a1 10.0.1.1/24"), lab.Cable("box1 b 10.0.2.2/24", "r1 b1 10.0.2.1/24"),
				lab.Cable("box2 a 10.0.3.2/24", "r1 a2 10.0.3.1/24"), lab.Cable("box2 b 10.0.4.2/24", "r1 b2 10.0.4.1/24"),
				lab.Cable("box2 edge 203.0.113.254/24", "server eth0 203.0.113.1/24"),
			},
			Routes: map[string][]string{
				"host":   {"default via 198.51.100.254"},
				"box1":   {"11.0.0.0/8 nexthop via 10.0.1.1 nexthop via 10.0.2.1"},
				"r1":     {lab.ServerLocator + " nexthop via 10.0.3.2 nexthop via 10.0.4.2", lab.HostLocator + " via 10.0.1.2"},
				"box2":   {"11.0.0.0/8 via 10.0.3.1"},
				"server": {"default via 203.0.113.254"},
			},
		})
		hashOnPorts(l.Node("box1"))
		hashOnPorts(l.Node("r1"))
		startUDPBox(l.Node("box1"), v.datapath, "a, b", "203.0.113.0/24: 65200")
		startUDPBox(l.Node("box2"), v.datapath, "a, b", "198.51.100.0/24: 65100")
		for node, neighbors := range map[string]string{"host": server, "box1": "10.0.1.1 10.0.2.1", "r1": "10.0.3.2 10.0.4.2"} {
			for neighbor := range strings.FieldsSeq(neighbors) {
				waitPing(l, l.Node(node), neighbor)
			}
		}
		captures := map[string]*lab.Capture{}
		for _, port := range []string{"a1", "b1", "a2", "b2"} {
			captures[port] = l.Node("r1").Capture(port)
		}

		listener := l.Node("server").ListenUDP(server + ":9")
		l.Node("host").Must(func() error {
			err := listener.SetDeadline(time.Now().Add(l.Patience))
			for flow := 0; flow < flows && err == nil; flow++ {
				err = sendTrain(listener, firstPort+flow, train)
			}
			return err
		})

		for _, pair := range [][2]string{{"a1", "b1"}, {"a2", "b2"}} {
			var first, second map[uint16]bool
			l.Wait("the captures to have every flow", func() error {
				first, second = flowsIn(captures[pair[0]]), flowsIn(captures[pair[1]])
				// A flow that took both paths would be there twice.
				return lab.Equal(len(first)+len(second), flows)
			})
			t.Logf("%d flows by %s, %d by %s", len(first), pair[0], len(second), pair[1])
			n := len(first)
			if n < flows*45/100 || n > flows*55/100 {
				t.Errorf("%s has %d of %d flows", pair[0], n, flows)
			}
		}
	})
}

// sendTrain sends datagrams back to back from a port, and wants them in order.
func sendTrain(listener *net.UDPConn, port int, count byte) error {
	conn, err := net.DialUDP("udp4", &net.UDPAddr{Port: port}, net.UDPAddrFromAddrPort(netip.AddrPortFrom(serverAddress, 9)))
	if err != nil {
		return err
	}
	defer conn.Close()
	for i := range count {
		if _, err := conn.Write(bytes.Repeat([]byte{i}, 300-50*int(i))); err != nil {
			return err
		}
	}
	for i := range count {
		var got [1]byte
		if _, err := listener.Read(got[:]); err != nil || got[0] != i {
			return errors.Join(fmt.Errorf("from port %d, datagram %d came in place of %d", port, got[0], i), err)
		}
	}
	return nil
}

// flowsIn returns the hosts' source ports of the datagrams toward the server.
func flowsIn(c *lab.Capture) map[uint16]bool {
	const inner = 28
	ports := map[uint16]bool{}
	for _, f := range c.Frames() {
		ip := f.IP()
		if len(ip) > inner+28 && f.Destination().String() == lab.ServerLocator && ip[inner+9] == 17 {
			ports[binary.BigEndian.Uint16(ip[inner+20:])] = true
		}
	}
	return ports
}

// The two boxes run on different datapaths and know nothing of each other. The
// two directions of a connection often take one each.
//
//	host -- r0 -- boxA -- r1 -- box2 -- server
//	           -- boxB --
func TestTwoBoxesShareTheLoadAndEitherCanGo(t *testing.T) {
	t.Parallel()
	const connections, rounds = 100, 10
	l := lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("host eth0 198.51.100.1/24", "r0 host 198.51.100.254/24"),
			lab.Cable("r0 boxA 10.1.1.1/24", "boxA edge 10.1.1.2/24"), lab.Cable("boxA core 10.0.1.2/24", "r1 boxA 10.0.1.1/24"),
			lab.Cable("r0 boxB 10.1.2.1/24", "boxB edge 10.1.2.2/24"), lab.Cable("boxB core 10.0.2.2/24", "r1 boxB 10.0.2.1/24"),
			lab.Cable("box2 core 10.0.3.2/24", "r1 box2 10.0.3.1/24"),
			lab.Cable("box2 edge 203.0.113.254/24", "server eth0 203.0.113.1/24"),
		},
		Routes: map[string][]string{
			"host":   {"default via 198.51.100.254"},
			"r0":     {"default nexthop via 10.1.1.2 nexthop via 10.1.2.2"},
			"boxA":   {"11.0.0.0/8 via 10.0.1.1", "198.51.100.0/24 via 10.1.1.1"},
			"boxB":   {"11.0.0.0/8 via 10.0.2.1", "198.51.100.0/24 via 10.1.2.1"},
			"r1":     {lab.ServerLocator + " via 10.0.3.2", lab.HostLocator + " nexthop via 10.0.1.2 nexthop via 10.0.2.2"},
			"box2":   {"11.0.0.0/8 via 10.0.3.1"},
			"server": {"default via 203.0.113.254"},
		},
	})
	hashOnPorts(l.Node("r0"))
	hashOnPorts(l.Node("r1"))
	boxes := []*lab.Daemon{
		startUDPBox(l.Node("boxA"), "xdp", "core", "203.0.113.0/24: 65200"),
		startUDPBox(l.Node("boxB"), "tun", "core", "203.0.113.0/24: 65200"),
	}
	startUDPBox(l.Node("box2"), "tun", "core", "198.51.100.0/24: 65100")
	waitPing(l, l.Node("host"), server)

	listener := l.Node("server").Listen(server + ":7")
	var pairs [][2]net.Conn
	for range connections {
		near, err := l.Node("host").DialContext(t.Context(), "tcp", server+":7")
		if err != nil {
			t.Fatal(err)
		}
		far, err := listener.Accept()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { near.Close(); far.Close() })
		pairs = append(pairs, [2]net.Conn{near, far})
	}
	// talk sends a message each way on every connection, and does something
	// halfway through.
	talk := func(meanwhile func()) {
		t.Helper()
		message := bytes.Repeat([]byte("ecmp"), 250)
		for i, pair := range pairs {
			if i == len(pairs)/2 {
				meanwhile()
			}
			_, there := pair[0].Write(message)
			_, back := pair[1].Write(message)
			if err := errors.Join(there, back); err != nil {
				t.Fatal(err)
			}
		}
		for i, pair := range pairs {
			for _, conn := range pair {
				got := make([]byte, len(message))
				_ = conn.SetDeadline(time.Now().Add(l.Patience))
				if _, err := io.ReadFull(conn, got); err != nil || !bytes.Equal(got, message) {
					t.Fatalf("connection %d broke: %v", i, err)
				}
			}
		}
	}
	for range rounds {
		talk(func() {})
	}
	for _, counter := range []string{"translated", "restored"} {
		a, b := boxes[0].Status().Counters[counter], boxes[1].Status().Counters[counter]
		t.Logf("%s: %d and %d", counter, a, b)
		if min(a, b) < (a+b)/4 {
			t.Errorf("the boxes %s %d and %d packets", counter, a, b)
		}
	}

	for _, box := range boxes {
		cables := func(state string) {
			for _, router := range []string{"r0", "r1"} {
				l.Node(router).IP("link set " + box.Node.Name + " " + state)
			}
		}
		talk(func() { box.Kill(); cables("down") })
		talk(func() {})
		cables("up")
		box.Start()
		box.WaitReady()
	}
}
