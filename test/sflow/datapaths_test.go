package sflow

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/test/lab"
)

// chain is the lab's chain, in which each box samples every packet for a decoder
// on its loopback interface.
type chain struct {
	*lab.Chain
	decoders   [2]*decoder
	edge, core uint32 // box1's ports
}

const everyPacket = "sflow: {collectors: [127.0.0.1], rate: 1}"

// onePass stands for a machine whose netfilter rules see transit traffic.
const onePass = "netfilter"

func eachDatapath(t *testing.T, datapaths []string, offloads bool, test func(*testing.T, *chain, string)) {
	t.Parallel()
	for _, datapath := range datapaths {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			test(t, startChain(t, datapath, offloads), datapath)
		})
	}
}

func startChain(t *testing.T, datapath string, offloads bool) *chain {
	first := strings.Replace(datapath, onePass, "auto", 1)
	c := &chain{Chain: lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{first, first}, Box: []string{everyPacket}, IPv6: true, Offloads: offloads})}
	for i := range c.decoders {
		node := c.Node(fmt.Sprint("box", i+1))
		c.decoders[i] = startDecoder(t, node, "127.0.0.1:6343")
		if datapath == onePass {
			node.NFT("table inet own { chain transit { type filter hook forward priority 0; tcp dport 23 drop; }; }")
		}
	}
	c.Node("box1").IP("route add blackhole 192.0.2.0/24", lab.IPv6.Text("route add blackhole 192.0.2.0/24"))
	for name, index := range map[string]*uint32{"edge": &c.edge, "core": &c.core} {
		c.Node("box1").Must(func() error {
			port, err := net.InterfaceByName(name)
			if err == nil {
				*index = uint32(port.Index)
			}
			return err
		})
	}
	c.Start()
	c.Host.WaitReach("server", lab.ServerAddress, lab.IPv6.Text(lab.ServerAddress))
	return c
}

// The packets of each kind have a size of their own, by which their samples are known.
func TestEachPacketIsSampledOnceWhereItEnters(t *testing.T) {
	eachDatapath(t, []string{"xdp", "tc", "tun", onePass}, false, func(t *testing.T, c *chain, datapath string) {
		const count, ordinary, withOptions, blackholed = 50, 301, 302, 303
		plain, optioned := c.Host.ListenUDP("[::]:0"), c.Host.ListenUDP("[::]:0")
		// The BPF program punts packets with IPv4 options or hop-by-hop options. Both take 8 bytes.
		raw, err := optioned.SyscallConn()
		must(t, err)
		must(t, raw.Control(func(fd uintptr) {
			must(t, unix.SetsockoptString(int(fd), unix.SOL_IP, unix.IP_OPTIONS, "\x01\x01\x01\x01\x01\x01\x01\x01"))
			must(t, unix.SetsockoptString(int(fd), unix.SOL_IPV6, unix.IPV6_HOPOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00"))
		}))
		c.Server.ListenUDP("[::]:9")
		want := map[flow]int{}
		for _, f := range lab.Families {
			server, nowhere := f.Addrs(lab.ServerAddress)[0], f.Addrs("192.0.2.1")[0]
			send(t, plain, server, 9, ordinary, count)
			send(t, optioned, server, 9, withOptions-8, count)
			send(t, plain, nowhere, 9, blackholed, count)
			locator, none := f.Addrs(lab.ServerLocator)[0], [...]netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}[f]
			for _, length := range []int{ordinary, withOptions} {
				want[flow{to: server, length: length, ttl: 64, rate: 1, in: c.edge, out: c.core, origin: 65200, nextHop: locator}] = count
			}
			want[flow{to: nowhere, length: blackholed, ttl: 64, rate: 1, in: c.edge, out: discarded, nextHop: none}] = count
		}
		ours := func(f flow) bool { return f.length >= ordinary && f.length <= blackholed }
		c.Wait("every sample", func() error { return lab.EqualMaps(c.decoders[0].matching(ours), want) })
		if (datapath == "xdp" || datapath == "tc") && c.Boxes[0].Status().Counters["handed_over"] < count {
			t.Error("the packets with options were not punted")
		}

		// The reply is sampled after any of those packets that box2 had sampled too.
		c.Host.Run("ping", "-c", "1", "-w", "60", "-s", "372", lab.ServerAddress)
		for _, d := range c.decoders {
			c.Wait("a sample of the ping", func() error { return lab.Equal(len(d.matching(func(f flow) bool { return f.length == 400 })), 1) })
		}
		must(t, lab.EqualMaps(c.decoders[0].matching(ours), want))
		must(t, lab.EqualMaps(c.decoders[1].matching(func(f flow) bool { return f.to == lab.Addrs(lab.ServerAddress)[0] || ours(f) }), nil))

		for _, port := range []uint32{c.edge, c.core} {
			const upAndRunning, vethSpeed = 3, 10e9
			counters := c.decoders[0].countersOf(port)
			if counters.IfStatus != upAndRunning || counters.IfSpeed != vethSpeed {
				t.Errorf("the counters of interface %d are %+v", port, counters)
			}
		}
	})
}

func TestAGSOPacketIsSampledAsItsSegments(t *testing.T) {
	eachDatapath(t, []string{"tc", "tun", onePass}, true, func(t *testing.T, c *chain, _ string) {
		const bursts, segments, size = 10, 20, 1500
		c.Server.ListenUDP("[::]:9")
		for _, f := range lab.Families {
			server, headers := f.Addrs(lab.ServerAddress)[0], [...]int{28, 48}[f]
			conn := c.Host.ListenUDP("[::]:0")
			setOption(t, conn, unix.SOL_UDP, unix.UDP_SEGMENT, size-headers)
			send(t, conn, server, 9, headers+segments*(size-headers), bursts)
			c.Wait("a sample of every segment", func() error {
				total := 0
				for _, count := range c.decoders[0].matching(func(f flow) bool { return f.to == server && f.length == size }) {
					total += count
				}
				return lab.Equal(total, bursts*segments)
			})
		}
	})
}

func TestReloadsAndDeadCollectorsCostNoPacket(t *testing.T) {
	eachDatapath(t, []string{"xdp", "tun"}, false, func(t *testing.T, c *chain, _ string) {
		box, server := c.Boxes[0], lab.Addrs(lab.ServerAddress)[0]
		reload := func(section string, rate int) {
			box.Reload(strings.Replace(c.BoxConfig(0), everyPacket, section, 1))
			c.Wait("the reload", func() error { return lab.Equal(exportOf(box).Rate, rate) })
		}
		stream := c.Host.Stream(500, server)
		reload("", 0)

		// One collector's port is closed, the next has no route, and the third's host answers no ARP.
		c.Node("r1").IP("address add 10.0.1.77/32 dev lo")
		c.Node("r1").Sysctl("net.ipv4.conf.box1.arp_ignore", "1")
		c.Node("box1").IP("route add unreachable 198.51.100.1/32 table 77", "rule add priority 10 iif lo ipproto udp dport 6343 table 77")
		reload("sflow: {collectors: [10.0.1.1:7, 198.51.100.1, 10.0.1.77, 127.0.0.1], rate: 2}", 2)
		for _, dead := range []string{"10.0.1.1:7", "198.51.100.1:6343"} {
			c.Wait("a warning about "+dead, func() error {
				return lab.Equal(strings.Contains(fmt.Sprint(box.Status().Warnings), "the sFlow collector "+dead), true)
			})
		}
		stream.Continue(1000)
		report := stream.Stop()
		if report.Lost != 0 {
			t.Error(report)
		}
		c.Wait("the living collector to have every sample", func() error {
			total := 0
			for _, count := range c.decoders[0].matching(func(f flow) bool { return f.rate == 2 }) {
				total += count
			}
			return lab.Equal(total > 400 && total <= exportOf(box).Samples, true)
		})

		// A new round of counters starts with the new rate.
		reload(everyPacket, 1)
		c.Wait("the edge port's counters", func() error {
			return lab.Equal(int(c.decoders[0].countersOf(c.edge).IfInUcastPkts) >= report.Sent, true)
		})
	})
}

func TestAFilteredPacketIsSampledAsDropped(t *testing.T) {
	eachDatapath(t, []string{"xdp", "tun", onePass}, false, func(t *testing.T, c *chain, _ string) {
		const count, length, byACL = 50, 304, discarded | 258
		box, conn := c.Boxes[0], c.Host.ListenUDP("[::]:0")
		box.Reload(c.BoxConfig(0) + "  filters: [{protocol: udp, to_port: 19, action: drop}]\n")
		c.Wait("the filter to drop", func() error {
			send(t, conn, lab.Addrs(lab.ServerAddress)[0], 19, 100, 1)
			return lab.Equal(box.Status().Counters["drop_filter"] > 5, true)
		})
		want := map[flow]int{}
		for _, f := range lab.Families {
			server := f.Addrs(lab.ServerAddress)[0]
			send(t, conn, server, 19, length, count)
			want[flow{to: server, length: length, ttl: 64, rate: 1, in: c.edge, out: byACL, origin: 65200, nextHop: f.Addrs(lab.ServerLocator)[0]}] = count
		}
		c.Wait("every sample", func() error {
			return lab.EqualMaps(c.decoders[0].matching(func(f flow) bool { return f.length == length }), want)
		})
	})
}
