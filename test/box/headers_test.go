package box

import (
	"bytes"
	"net"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/asnfwd/asnfwd/test/lab"
)

// fragments cuts a packet without options into pieces of size bytes of data.
func fragments(packet []byte, size int) (pieces [][]byte) {
	start, ip := 20, layers.IPv4{}
	if is6(packet) {
		start, ip = 40, *header(net.IP(packet[8:24]).String(), net.IP(packet[24:40]).String(), idOf(packet), layers.IPProtocol(packet[6]))
	} else {
		ip = *gopacket.NewPacket(packet, layers.LayerTypeIPv4, gopacket.Default).NetworkLayer().(*layers.IPv4)
	}
	for at := start; at < len(packet); at += size {
		ip.FragOffset, ip.Flags = uint16((at-start)/8), 0
		if at+size < len(packet) {
			ip.Flags = layers.IPv4MoreFragments
		}
		pieces = append(pieces, build(&ip, gopacket.Payload(packet[at:min(at+size, len(packet))])))
	}
	return pieces
}

func withTOS(tos byte) func(*layers.IPv4) { return func(ip *layers.IPv4) { ip.TOS = tos } }

func withOption(kind byte, data ...byte) func(*layers.IPv4) {
	return func(ip *layers.IPv4) {
		ip.Options = []layers.IPv4Option{{OptionType: kind, OptionLength: byte(2 + len(data)), OptionData: data}}
	}
}

// awkward returns packets that a tunnel might mishandle, each with its own ID
// but for the pieces of one datagram.
func awkward(f lab.Family) [][]byte {
	host, server, router := f.Text(host), f.Text(server), f.Text("10.0.1.1")
	pieces := fragments(datagram(host, server, 30, 3000), 1200)
	slices.Reverse(pieces)
	padding := []byte{0, 1, 4, 0, 0, 0, 0}
	if f == lab.IPv6 {
		pieces = append(pieces,
			behind(datagram(host, server, 20, 10), layers.IPProtocolIPv6Destination, padding...),
			behind(datagram(host, server, 21, 10), layers.IPProtocolIPv6Routing, 0, 253, 0, 0, 0, 0, 0),
			behind(behind(datagram(host, server, 22, 10), layers.IPProtocolIPv6Destination, padding...), layers.IPProtocolIPv6HopByHop, padding...),
			wrapped(host, server, datagram(host, router, 23, 10)),
			build(header(host, server, 24, layers.IPProtocolNoNextHeader)))
	}
	return append(pieces,
		datagram(host, server, 0, 10),
		datagram(host, server, 1, 10, withTOS(0xb8)),
		datagram(host, server, 2, 10, withTOS(0x29)),
		datagram(host, server, 3, 10, withTOS(0x02)),
		datagram(host, server, 4, 10, withTOS(0xff)),
		datagram(host, server, 5, [...]int{lab.IPv4: 1472, lab.IPv6: 1452}[f], dontFragment),
		datagram(host, server, 6, 10, func(ip *layers.IPv4) { ip.TTL = 255 }),
		datagram(host, server, 7, 10, withOption(148, 0, 0)),               // router alert
		datagram(host, server, 8, 10, withOption(0xde, 10, 0, 1, 1, 1, 0)), // looks like our mark
		build(header(host, server, 9, 4), gopacket.Payload(datagram(host, router, 9, 10))),
		build(header(host, server, 10, 254), gopacket.Payload(datagram(host, router, 10, 10))),
		build(header(host, server, 11, 254), gopacket.Payload("short")),
		append(datagram(host, server, 12, 0), make([]byte, 18)...), // Ethernet padding
	)
}

// arrivals sends packets one by one and returns them as the server gets them.
func arrivals(c *lab.Chain, packets [][]byte) (got [][]byte) {
	from, at := hostWire(c), c.Server.Capture("eth0")
	for _, p := range packets {
		from.send(p)
		// The pieces of a datagram differ in their offsets.
		offset := 6
		if is6(p) {
			offset = min(42, len(p)-2)
		}
		got = append(got, packetOf(at.Wait("a packet to arrive", func(f lab.Frame) bool {
			return received(idOf(p))(f) && bytes.Equal(packetOf(f)[offset:][:2], p[offset:][:2])
		})))
	}
	return got
}

func TestAwkwardPacketsArriveAsThroughPlainRouters(t *testing.T) {
	t.Parallel()
	plain := map[lab.Family][][]byte{}
	for _, f := range lab.Families {
		plain[f] = arrivals(startChain(t, lab.ChainOptions{IPv6: f == lab.IPv6}), awkward(f))
	}
	everyVariant(t, func(t *testing.T, v variant) {
		want := plain[v.family()]
		for i, got := range arrivals(startChain(t, v.options()), awkward(v.family())) {
			if !bytes.Equal(got, want[i]) {
				t.Errorf("packet %d:\n got %x\nwant %x", i, got, want[i])
			}
		}
	})
}

func TestCongestionMarksFromTheCoreReachTheHost(t *testing.T) {
	t.Parallel()
	everyVariant(t, func(t *testing.T, v variant) {
		host, server := v.ends()
		c := startChain(t, v.options())
		c.Node("r1").NFT("table inet t { chain c { type filter hook forward priority 0; ip ecn set ce; ip6 ecn set ce; }; }")
		got := arrivals(c, [][]byte{datagram(host, server, 1, 10, withTOS(0xb8|2))})[0]
		tos := either(v, got[1], got[0]<<4|got[1]>>4)
		if tos != 0xb8|3 {
			t.Errorf("TOS is %#x, want EF with CE", tos)
		}
		if v.format != "option" {
			// RFC 6040 section 4.2: only a loss means congestion to this sender.
			hostWire(c).send(datagram(host, server, 2, 10))
			waitCounter(c.Lab, c.Boxes[1], "drop_ecn", 1)
		}
	})
}

// The prototype's outer header repeats a fragment's flags and offset.
func TestThePrototypesFragmentsAreRestored(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, v variant) {
		c := startChain(t, v.options())
		core, socket := tap(c.Node("r2"), "box2", c.Node("box2"), "core"), c.Server.ListenUDP(server+":9")
		whole := datagram(host, server, 5, 3000)
		for _, piece := range fragments(whole, 1200) {
			outer := wrapped(host, lab.ServerLocator, piece)
			copy(outer[6:8], piece[6:8])
			core.send(withTTL(outer, 62))
		}
		got := receive(t, c.Lab, socket)
		if !bytes.Equal(got, whole[28:]) {
			t.Errorf("the server got %x", got)
		}
	})
}

func TestOtherTrafficIsUntouchedAndCounted(t *testing.T) {
	t.Parallel()
	eachVariant(t, func(t *testing.T, v variant) {
		c := lab.NewChain(t, v.options())
		box, r1 := c.Node("box1"), c.Node("r1")
		for n, ports := range map[*lab.Node]map[string]string{
			c.Host: {"eth0": "fd00:1::1"}, box: {"edge": "fd00:1::2", "core": "fd00:2::2"}, r1: {"box1": "fd00:2::1"},
		} {
			for port, address := range ports {
				n.Sysctl("net.ipv6.conf."+port+".accept_dad", "0")
				n.Sysctl("net.ipv6.conf."+port+".disable_ipv6", "0")
				n.IP("address add " + address + "/64 dev " + port + " nodad")
			}
		}
		box.Sysctl("net.ipv6.conf.all.forwarding", "1")
		box.Sysctl("net.ipv4.icmp_echo_ignore_broadcasts", "0")
		c.Host.IP("route add fd00:2::/64 via fd00:1::2")
		r1.IP("route add fd00:1::/64 via fd00:2::2")
		c.Start()

		waitPing(c.Lab, c.Host, "fd00:2::1")
		waitPing(c.Lab, c.Host, "224.0.0.1", "-L", "-I", "eth0")
		waitPing(c.Lab, c.Host, "198.51.100.255", "-b")
		// Routing protocols: one hop with a TTL of 1, and through the box.
		waitPing(c.Lab, c.Host, "198.51.100.254", "-t1")
		c.Host.Transfer(r1, "10.0.1.1", 10_000)

		const experimental = 0x88b5
		from, inside := hostWire(c), box.Capture("edge")
		from.sendAs(experimental, []byte("some other protocol"))
		inside.Wait("the other EtherType", func(f lab.Frame) bool { return bytes.HasSuffix(f.Data, []byte("some other protocol")) })

		for _, class := range []string{"arp", "ipv6", "multicast", "local", "other"} {
			waitCounter(c.Lab, c.Boxes[0], "pass_"+class, 1)
		}
		counters := c.Boxes[0].Status().Counters
		if counters["pass_other"] != 1 || counters["translated"] != 0 || counters["drop_ttl_expired"] != 0 {
			t.Errorf("counters: %v", counters)
		}
	})
}

// A frame tagged for a VLAN that the box lacks must go nowhere, and one with a
// priority alone (VLAN 0) is ordinary traffic, as on a plain router.
func TestTaggedFramesAreLeftToTheKernel(t *testing.T) {
	t.Parallel()
	eachVariant(t, func(t *testing.T, v variant) {
		c := startChain(t, v.options())
		from, at := hostWire(c), c.Server.Capture("eth0")
		from.sendAs(uint16(layers.EthernetTypeDot1Q), append([]byte{0x00, 100, 0x08, 0x00}, datagram(host, server, 1, 10)...))
		from.sendAs(uint16(layers.EthernetTypeDot1Q), append([]byte{0xa0, 0, 0x08, 0x00}, datagram(host, server, 2, 10)...))
		waitPacket(at, 2)
		waitCounter(c.Lab, c.Boxes[0], "pass_vlan", 2)
		if count(at, received(1)) > 0 {
			t.Error("a frame of VLAN 100 was forwarded")
		}
	})
}
