package box

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/gopacket/layers"

	"github.com/asnfwd/asnfwd/test/lab"
)

// A scenario is written once, in IPv4's terms. In the format "ipv6" it runs on a
// dual-stack chain, with the twins of its addresses.

// everyVariant is eachVariant and IPv6.
func everyVariant(t *testing.T, f func(*testing.T, variant)) {
	eachVariant(t, f)
	inIPv6(t, f)
}

// everyDatapath is eachDatapath and IPv6.
func everyDatapath(t *testing.T, f func(*testing.T, variant)) {
	eachDatapath(t, f)
	inIPv6(t, f)
}

func inIPv6(t *testing.T, f func(*testing.T, variant)) {
	for _, datapath := range []string{"tun", "xdp"} {
		t.Run(datapath+"-ipv6", func(t *testing.T) {
			t.Parallel()
			f(t, variant{datapath, "ipv6", 40})
		})
	}
}

func (v variant) ipv6() bool { return v.format == "ipv6" }

func (v variant) family() lab.Family {
	if v.ipv6() {
		return lab.IPv6
	}
	return lab.IPv4
}

// in returns a text with the addresses of the variant's family.
func (v variant) in(text string) string { return v.family().Text(text) }

func (v variant) ends() (string, string) { return v.in(host), v.in(server) }

// either returns the value for the variant's family.
func either[T any](v variant, ipv4, ipv6 T) T {
	if v.ipv6() {
		return ipv6
	}
	return ipv4
}

// headerSize is that of a plain packet.
func (v variant) headerSize() int { return either(v, 20, 40) }

// familyOf returns the family that a test on this lab is about.
func familyOf(l *lab.Lab) lab.Family { return slices.Max(l.Families()) }

// familyFlag names a family to `ip`.
func familyFlag(f lab.Family) string { return "-" + f.String()[len("ipv"):] }

// serverOf returns the server's address in that family.
func serverOf(c *lab.Chain) netip.Addr { return familyOf(c.Lab).Addr(serverAddress) }

// counters returns a box's, for IPv6 if that is on.
func counters(d *lab.Daemon) map[string]uint64 {
	s := d.Status()
	if s.IPv6 != nil {
		return s.IPv6.Counters
	}
	return s.Counters
}

func is6(packet []byte) bool { return len(packet) >= 40 && packet[0]>>4 == 6 }

// packetOf returns a frame from its IP header on, or nil.
func packetOf(f lab.Frame) []byte {
	ip := f.IP6()
	if ip != nil {
		return ip
	}
	return f.IP()
}

// idLabel marks the flow labels that hold an ID.
const idLabel = 0xf0000

// header6 returns the IPv6 header that stands for an IPv4 one.
func header6(ip *layers.IPv4) *layers.IPv6 {
	next := ip.Protocol
	if next == layers.IPProtocolICMPv4 {
		next = layers.IPProtocolICMPv6
	}
	return &layers.IPv6{Version: 6, TrafficClass: ip.TOS, FlowLabel: idLabel | uint32(ip.Id), HopLimit: ip.TTL, NextHeader: next, SrcIP: ip.SrcIP, DstIP: ip.DstIP}
}

// extended gives an IPv6 packet the extension headers that stand for an IPv4
// header's fragment fields and options.
func extended(packet []byte, ip *layers.IPv4) []byte {
	more := ip.Flags & layers.IPv4MoreFragments
	if more != 0 || ip.FragOffset != 0 {
		packet = behind(packet, layers.IPProtocolIPv6Fragment, 0, byte(ip.FragOffset>>5), byte(ip.FragOffset<<3)|byte(more), 0, 0, 0, byte(ip.Id))
	}
	if len(ip.Options) > 0 {
		packet = behind(packet, layers.IPProtocolIPv6HopByHop, 0, 5, 2, 0, 1, 1, 0) // router alert
	}
	return packet
}

// behind adds an extension header, given from its second byte on.
func behind(packet []byte, kind layers.IPProtocol, rest ...byte) []byte {
	packet = slices.Concat(packet[:40], packet[6:7], rest, packet[40:])
	packet[6] = byte(kind)
	binary.BigEndian.PutUint16(packet[4:], uint16(len(packet)-40))
	return packet
}

// icmpError is what an ICMP error says, in either family.
type icmpError struct {
	from       netip.Addr
	kind, code byte
	// rest is the word after the checksum.
	rest  uint32
	quote []byte
}

func parseError(ip []byte) (e icmpError, ok bool) {
	var m []byte
	switch {
	case is6(ip) && len(ip) >= 88 && ip[6] == 58 && ip[40] <= 3:
		e.from, m = netip.AddrFrom16([16]byte(ip[8:])), ip[40:]
	case !is6(ip) && len(ip) >= 48 && ip[9] == 1 && (ip[20] == 3 || ip[20] == 11):
		e.from, m = netip.AddrFrom4([4]byte(ip[12:])), ip[20:]
	default:
		return e, false
	}
	e.kind, e.code, e.rest, e.quote = m[0], m[1], binary.BigEndian.Uint32(m[4:]), m[8:]
	return e, true
}

func (w wire) waitError(id uint16) icmpError {
	e, _ := parseError(packetOf(w.Wait("an ICMP error", errorAbout(id))))
	return e
}

// inBothFamilies is for what one datapath alone does.
func inBothFamilies(t *testing.T, datapath string, f func(*testing.T, variant)) {
	t.Parallel()
	for _, v := range []variant{{datapath, "ipip", 20}, {datapath, "ipv6", 40}} {
		t.Run(v.family().String(), func(t *testing.T) {
			t.Parallel()
			f(t, v)
		})
	}
}
