package box

import (
	"bytes"
	"strings"
	"testing"

	"github.com/google/gopacket/layers"

	"github.com/asnfwd/asnfwd/test/lab"
)

func TestIPv6OnTheWire(t *testing.T) {
	t.Parallel()
	inIPv6(t, func(t *testing.T, v variant) {
		host, server := v.ends()
		c := startChain(t, v.options("protocol: 4"))
		waitPing(c.Lab, c.Host, lab.ServerAddress)
		from, core, after := hostWire(c), c.Node("r2").Capture("r1"), c.Node("r3").Capture("box2")
		if v.datapath == "xdp" {
			freeze(t, c.Boxes...)
		}
		sent := datagram(host, server, 1, 10, withTOS(0xb9))
		from.send(sent)
		// Both datapaths give this flow label.
		want := append([]byte{0x6b, 0x98, 0x85, 0x97, 0, 58, 41, 62}, sent[8:24]...)
		want = append(append(want, lab.Addrs("fd0b::feb0")[0].AsSlice()...), sent...)
		got := waitPacket(core, 1)
		if !bytes.Equal(got, want) {
			t.Errorf("between r1 and r2:\n got %x\nwant %x", got, want)
		}
		got = waitPacket(after, 1)
		if !bytes.Equal(got, withTTL(sent, 60)) {
			t.Errorf("after box2: %x", got)
		}

		// What is not in transit needs no daemon on either datapath.
		freeze(t, c.Boxes...)
		waitPing(c.Lab, c.Host, "ff02::2%eth0")
		waitPing(c.Lab, c.Host, v.in("198.51.100.254"), "-t1")
	})
}

func TestACoreLinkTooNarrowForIPv6IsReported(t *testing.T) {
	t.Parallel()
	inIPv6(t, func(t *testing.T, v variant) {
		host, server := v.ends()
		c := startChain(t, v.options())
		box, from := c.Boxes[0], hostWire(c)
		box.Node.IP("link set core mtu 1319")
		const warning = "core has an MTU of 1319, too narrow for IPv6"
		waitWarning(c.Lab, box, warning, true)
		out := box.Node.Run(lab.Binary(t), "check", "-c", box.Config)
		if !strings.Contains(out, warning) {
			t.Errorf("check says %q", out)
		}
		from.send(datagram(host, server, 1, 1280-48), datagram(host, server, 2, 1400))
		e := from.waitError(2)
		if e.kind != 2 || e.rest != 1280 {
			t.Errorf("the host was told %+v", e)
		}
		waitCounter(c.Lab, box, "drop_core_too_narrow", 1)
		box.Node.IP("link set core mtu 1320")
		waitWarning(c.Lab, box, "too narrow", false)
		c.Host.Transfer(c.Server, server, 1e5)

		box.Node.Sysctl("net.ipv6.conf.all.forwarding", "0")
		waitWarning(c.Lab, box, "IPv6 forwarding is off", true)
	})
}

// On a dual-stack network, a box without locator_prefix6 is a plain IPv6 router,
// even after one with it has crashed there.
func TestIPv6IsLeftAloneWhileItIsOff(t *testing.T) {
	t.Parallel()
	inIPv6(t, func(t *testing.T, v variant) {
		c := lab.NewChain(t, v.options())
		box := c.Node("box1")
		rules := box.Run("ip", "-6", "rule")
		c.Start()
		c.Boxes[0].Kill()
		c.Boxes[0].WriteConfig("box: {edge: edge, core: core, static: {203.0.113.0/24: 65200}, datapath: " + v.datapath + "}")
		restart(c.Boxes[0])
		waitPing(c.Lab, c.Host, server)
		now := box.Run("ip", "-6", "rule")
		if now != rules {
			t.Errorf("the IPv6 rules are\n%s", now)
		}
		core, sent := coreWire(c), datagram(v.in(host), v.in(lab.ServerLocator), 1, 10)
		hostWire(c).send(sent)
		got := waitPacket(core.Capture, 1)
		if !bytes.Equal(got, withTTL(sent, 63)) {
			t.Errorf("forwarded as %x", got)
		}
		waitCounter(c.Lab, c.Boxes[0], "pass_ipv6", 1)
		out := c.Boxes[0].Run("status", "--json")
		if strings.Contains(out, "drop_core_too_narrow") || strings.Contains(out, `"ipv6": {`) {
			t.Errorf("status shows IPv6: %s", out)
		}
	})
}

func TestAutoHeedsAnIPv6FilterOnceIPv6IsOn(t *testing.T) {
	needPeerFeatures(t)
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "tun"}, IPv6: true})
	c.Node("box1").NFT("table ip6 t { chain c { type filter hook forward priority 0; tcp dport 23 drop; }; }")
	c.Start()
	s := c.Boxes[0].Status()
	if s.Datapath != "tun" || !strings.Contains(s.DatapathReason, "nftables") {
		t.Errorf("%s, because %s", s.Datapath, s.DatapathReason)
	}
}

// On the tc hook, aggregates and unfinished checksums pass the segmenter first.
func TestIPv6OnTheTCHook(t *testing.T) {
	needPeerFeatures(t)
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "auto"}, IPv6: true, Offloads: true})
	c.Start()
	host, server := variant{format: "ipv6"}.ends()
	waitPing(c.Lab, c.Host, server)
	s := c.Boxes[0].Status()
	if s.Datapath != "tc" {
		t.Fatalf("%s, because %s", s.Datapath, s.DatapathReason)
	}
	route := trace(c.Host, "default", server)
	if strings.Contains(route, "*") {
		t.Error(route)
	}
	freeze(t, c.Boxes...)
	c.Host.Transfer(c.Server, server, 2e6)
	c.Server.Transfer(c.Host, host, 1e6)
	c.Host.Run("ping", "-n", "-c1", "-W20", "-s5000", server)
}

func TestProxyNeighborDiscoveryGoesOn(t *testing.T) {
	t.Parallel()
	inIPv6(t, func(t *testing.T, v variant) {
		host, server := v.ends()
		c := startChain(t, v.options())
		box, from := c.Node("box1"), hostWire(c)
		box.Sysctl("net.ipv6.conf.all.proxy_ndp", "1")
		box.Sysctl("net.ipv6.conf.edge.proxy_ndp", "1")
		box.IP("neighbor add proxy " + server + " dev edge")
		// A host checks a neighbor by unicast, which looks like transit.
		ip := header(host, server, 1, layers.IPProtocolICMPv6)
		ip.TTL = 255
		from.send(build(ip, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborSolicitation, 0)},
			&layers.ICMPv6NeighborSolicitation{TargetAddress: ip.DstIP}))
		from.Wait("the box's advertisement", func(f lab.Frame) bool {
			p := f.IP6()
			return !f.Outgoing && len(p) >= 64 && p[40] == layers.ICMPv6TypeNeighborAdvertisement && ip.DstIP.Equal(p[48:64])
		})
	})
}
