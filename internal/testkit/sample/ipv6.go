package sample

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
)

// The next header values of IPv6.
const (
	HopByHop           = 0
	IPv6               = 41
	Routing            = 43
	FragmentHeader     = 44
	Authentication     = 51
	ICMPv6             = 58
	DestinationOptions = 60
)

// Twin returns the IPv6 address that stands for an IPv4 one, so that a scenario
// serves both families: 2001:db8:a00:102::1 for 10.0.1.2, and fd0b::feb0 for
// the locator 11.0.254.176. Any other address is its own twin.
func Twin(a netip.Addr) netip.Addr {
	if !a.Is4() {
		return a
	}
	b := a.As4()
	switch {
	case b[0] == 0:
		return netip.IPv6Unspecified()
	case a.IsLoopback():
		return netip.IPv6Loopback()
	case a.IsMulticast() || b[0] == 255:
		return netip.AddrFrom16([16]byte{0xff, 2, 15: b[3]})
	case b[0] == 11:
		return netip.AddrFrom16([16]byte{0xfd, 0x0b, 13: b[1], b[2], b[3]})
	}
	return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, b[0], b[1], b[2], b[3], 15: 1})
}

// Like returns a, or its twin if the other address is IPv6.
func Like(other, a netip.Addr) netip.Addr {
	if other.Is6() {
		return Twin(a)
	}
	return a
}

// HeaderSize returns that of a plain header toward an address.
func HeaderSize(to netip.Addr) int {
	if to.Is6() {
		return 40
	}
	return 20
}

func (p Packet) bytes6() []byte {
	if p.Fragment&^DontFragment != 0 {
		field := p.Fragment<<3 | p.Fragment&MoreFragments>>13
		p = p.Behind(FragmentHeader, 0, byte(field>>8), byte(field), 0, 0, byte(p.ID>>8), byte(p.ID))
	}
	b := binary.BigEndian.AppendUint32(nil, 6<<28|uint32(p.TOS)<<20|uint32(p.ID))
	b = binary.BigEndian.AppendUint16(b, uint16(len(p.Payload)))
	return slices.Concat(b, []byte{p.Protocol, p.TTL}, p.Source.AsSlice(), p.Destination.AsSlice(), p.Payload)
}

func decode6(b []byte) (Packet, bool) {
	if len(b) < 40 || int(binary.BigEndian.Uint16(b[4:])) != len(b)-40 {
		return Packet{}, false
	}
	return Packet{
		Source: netip.AddrFrom16([16]byte(b[8:])), Destination: netip.AddrFrom16([16]byte(b[24:])),
		TOS: b[0]<<4 | b[1]>>4, ID: binary.BigEndian.Uint16(b[2:]), Protocol: b[6], TTL: b[7], Payload: b[40:],
	}, true
}

// Behind returns an IPv6 packet with one more extension header in front of its
// payload. rest is that header from its second byte on; the default is 8 bytes
// of padding.
func (p Packet) Behind(kind uint8, rest ...byte) Packet {
	if rest == nil {
		rest = []byte{0, 1, 4, 0, 0, 0, 0}
	}
	p.Protocol, p.Payload = kind, slices.Concat([]byte{p.Protocol}, rest, p.Payload)
	return p
}

// Intact reports whether the checksum of an ICMP, TCP or UDP payload is right.
func (p Packet) Intact() bool {
	if p.Protocol == ICMP {
		return Sum(p.Payload) == 0xffff
	}
	return Sum(append(p.PseudoHeader(), p.Payload...)) == 0xffff
}

func randomExtension(r *rand.Rand, p Packet) Packet {
	switch r.IntN(5) {
	case 0:
		return p.Behind(HopByHop, 0, 5, 2, 0, 0, 1, 0) // router alert
	case 1:
		return p.Behind(Routing, append([]byte{2, 253, 0}, make([]byte, 20)...)...)
	case 2:
		return p.Behind(Authentication, append([]byte{4}, make([]byte, 22)...)...)
	case 3:
		return p.Behind(DestinationOptions).Behind(HopByHop)
	}
	return p.Behind(DestinationOptions)
}
