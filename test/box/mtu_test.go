package box

import (
	"bytes"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/asnfwd/asnfwd/test/lab"
)

// narrowChain has no room in the core: every link has an MTU of 1500.
func narrowChain(t *testing.T, o lab.ChainOptions) *lab.Chain {
	o.CoreMTU = 1500
	c := lab.NewChain(t, o)
	c.UseFastBinary()
	c.Start()
	waitPing(c.Lab, c.Host, serverOf(c).String())
	return c
}

func forgetPathMTU(c *lab.Chain) {
	for _, n := range []*lab.Node{c.Host, c.Server} {
		n.Run("ip", familyFlag(familyOf(c.Lab)), "route", "flush", "cache")
	}
}

func assertPathMTU(t *testing.T, c *lab.Chain, want int) {
	t.Helper()
	for from, to := range map[*lab.Node]string{c.Host: server, c.Server: host} {
		out := from.Run("tracepath", "-n", familyOf(c.Lab).Text(to))
		if !strings.Contains(out, fmt.Sprintf("Resume: pmtu %d hops 6 back 6", want)) {
			t.Errorf("want a path MTU of %d:\n%s", want, out)
		}
	}
	forgetPathMTU(c)
}

func TestFullSizePacketsCrossANarrowCore(t *testing.T) {
	t.Parallel()
	everyVariant(t, func(t *testing.T, v variant) {
		host, server := v.ends()
		c := narrowChain(t, v.options())
		answerEveryProbe(c)
		c.Boxes[0].WaitOutput("leaves no room")
		from, core, socket := hostWire(c), c.Node("r2").Capture("r1"), c.Server.ListenUDP(net.JoinHostPort(server, "9"))

		big := datagram(host, server, 1, 1492-v.headerSize(), dontFragment)
		from.send(big)
		e := from.waitError(1)
		if [2]byte{e.kind, e.code} != either(v, [2]byte{3, 4}, [2]byte{2, 0}) || int(e.rest) != 1500-v.overhead ||
			e.from.String() != v.in("198.51.100.254") || !bytes.Equal(e.quote, big[:either(v, 576-28, 1280-48)]) {
			t.Errorf("the answer to a packet that is too big: %+v", e)
		}

		// The box cuts an IPv4 packet. In IPv6 the host has to.
		big = datagram(host, server, 2, 1472)
		from.send(either(v, [][]byte{big}, fragments(big, 1400))...)
		got := receive(t, c.Lab, socket)
		if !bytes.Equal(got, big[v.headerSize()+8:]) {
			t.Errorf("the server got %x", got)
		}
		n := count(core, received(2))
		if n != 2 {
			t.Errorf("%d packets crossed the core, want 2 fragments", n)
		}
		forgetPathMTU(c)
		assertPathMTU(t, c, 1500-v.overhead)
		c.Host.Transfer(c.Server, server, either[int64](v, 100e6, 10e6))

		c.Node("r1").IP("link set r2 mtu 1400")
		c.Node("r2").IP("link set r1 mtu 1400")
		forgetPathMTU(c)
		c.Host.Transfer(c.Server, server, either[int64](v, 100e6, 10e6))
		forgetPathMTU(c)
		assertPathMTU(t, c, 1400-v.overhead)

		if v.ipv6() {
			return
		}
		// The core itself has to cut this one. Each piece keeps the option;
		// an outer header cannot be undone piece by piece.
		big = datagram(host, server, 3, 1420)
		from.send(big)
		if v.format != "option" {
			waitCounter(c.Lab, c.Boxes[1], "drop_core_fragment", 2)
			return
		}
		got = receive(t, c.Lab, socket)
		if !bytes.Equal(got, big[28:]) {
			t.Errorf("the server got %x", got)
		}
	})
}

func TestANarrowEdgeLinkIsReportedAsByAPlainRouter(t *testing.T) {
	t.Parallel()
	answer := func(t *testing.T, o lab.ChainOptions) string {
		c := startChain(t, o)
		c.Node("box2").IP("link set edge mtu 1300")
		c.Node("r3").IP("link set box2 mtu 1300")
		return seen(c.Host, "ping", "-n", "-c1", "-W20", "-s1400", "-Mdo", serverOf(c).String())
	}
	want := [...]string{"From 10.0.2.2 icmp_seq=1 Frag needed and DF set (mtu = 1300)", lab.IPv6.Text("From 10.0.2.2 icmp_seq=1 Packet too big: mtu=1300")}
	for _, f := range lab.Families {
		got := answer(t, lab.ChainOptions{IPv6: f == lab.IPv6})
		if !strings.Contains(got, want[f]) {
			t.Fatalf("the plain chain: %s", got)
		}
	}
	everyVariant(t, func(t *testing.T, v variant) {
		got := answer(t, v.options())
		if !strings.Contains(got, want[v.family()]) {
			t.Error(got)
		}
	})
}

func TestTheMTUOfTheRouteToTheLocatorsCounts(t *testing.T) {
	t.Parallel()
	everyVariant(t, func(t *testing.T, v variant) {
		_, server := v.ends()
		c := lab.NewChain(t, v.options())
		c.Node("box1").IP(v.in("route replace 11.0.0.0/8 via 10.0.1.1 mtu 1400"))
		c.Start()
		waitPing(c.Lab, c.Host, server)
		out := seen(c.Host, "ping", "-n", "-c1", "-W20", "-s1400", "-Mdo", server)
		if !strings.Contains(out, fmt.Sprint(either(v, "mtu = ", "mtu="), 1400-v.overhead)) {
			t.Error(out)
		}
	})
}

func TestClampingServesHostsThatFilterICMP(t *testing.T) {
	t.Parallel()
	everyVariant(t, func(t *testing.T, v variant) {
		host, server := v.ends()
		c := narrowChain(t, v.options("clamp_mss: true"))
		for _, n := range []*lab.Node{c.Host, c.Server} {
			n.NFT("table inet t { chain c { type filter hook input priority 0; ip protocol icmp drop; icmpv6 type packet-too-big drop; }; }")
		}
		c.Host.Transfer(c.Server, server, 1e6)
		c.Server.Transfer(c.Host, host, 1e6)
		counters := counters(c.Boxes[0])
		if counters["mss_clamped"] == 0 || counters["drop_too_big"] != 0 {
			t.Errorf("counters: %v", counters)
		}
	})
}

func TestOurOwnICMPIsLimited(t *testing.T) {
	t.Parallel()
	everyVariant(t, func(t *testing.T, v variant) {
		host, server := v.ends()
		c := narrowChain(t, v.options("core_mtu: 1340"))
		from := hostWire(c)
		// RFC 1812 section 4.3.2.7: none about an error or a later fragment.
		// RFC 4443 section 2.4 rules out the first, and one about a redirect.
		ip := header(host, server, 1, layers.IPProtocolICMPv4)
		dontFragment(ip)
		message := func(kind byte) []byte { return build(ip, gopacket.Payload([]byte{0: kind, 1400: 0})) }
		from.send(message(either[byte](v, 3, 1)))
		from.send(either(v, datagram(host, server, 1, 1400, dontFragment, func(ip *layers.IPv4) { ip.FragOffset = 100 }), message(137)))
		waitCounter(c.Lab, c.Boxes[0], "drop_too_big", 2)

		// A frozen daemon meets the whole flood at once, however slow we are.
		const flood = 1500
		thaw := freeze(t, c.Boxes[0])
		for range flood {
			from.send(datagram(host, server, 2, 1400, dontFragment))
		}
		thaw()
		waitCounter(c.Lab, c.Boxes[0], "drop_too_big", flood+2)
		counters := counters(c.Boxes[0])
		if counters["icmp_rate_limited"] == 0 || counters["icmp_sent"]+counters["icmp_rate_limited"] != flood {
			t.Errorf("counters: %v", counters)
		}
		c.Wait("the answers", func() error { return lab.Equal(uint64(count(from.Capture, errorAbout(2))), counters["icmp_sent"]) })
		if count(from.Capture, errorAbout(1)) > 0 {
			t.Error("an error or a later fragment was answered")
		}
	})
}

func TestICMPExtensionsFromTheCoreSurviveRewriting(t *testing.T) {
	t.Parallel()
	eachVariant(t, func(t *testing.T, v variant) {
		c := startChain(t, v.options())
		from, router := hostWire(c), tap(c.Node("r1"), "box1", c.Node("box1"), "core")
		sent := datagram(host, server, 1, 400)
		from.send(sent)
		// RFC 4884, with one MPLS label (RFC 4950).
		extension := []byte{0x20, 0, 0xdd, 0xf4, 0, 8, 1, 1, 0, 1, 1, 1}
		const quoted = 128
		quote := waitPacket(router.Capture, 1)[:quoted]
		router.send(build(header("10.0.1.1", host, 2, layers.IPProtocolICMPv4),
			&layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(11, 0), Id: quoted / 4}, gopacket.Payload(quote), gopacket.Payload(extension)))

		got := from.Wait("time exceeded", func(f lab.Frame) bool { return errorAbout(1)(f) && f.IP()[20] == 11 }).IP()
		want := slices.Concat(withTTL(sent, 63)[:quoted-v.overhead], make([]byte, v.overhead), extension)
		if got[25] != quoted/4 || !bytes.Equal(got[28:], want) {
			t.Errorf("the host got %x", got)
		}
	})
}
