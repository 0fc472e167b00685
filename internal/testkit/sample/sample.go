// Package sample builds IP packets for tests, valid and broken. It shares no
// code with package translate, so that it can judge it.
package sample

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
)

// Protocol numbers, and the bits of Packet.Fragment.
const (
	ICMP = 1
	TCP  = 6
	UDP  = 17

	DontFragment  = 0x4000
	MoreFragments = 0x2000
)

// Host and Server are the two ends of the 2017 prototype's packets.
var (
	Host   = netip.MustParseAddr("198.51.100.1")
	Server = netip.MustParseAddr("203.0.113.1")
)

// Packet is a packet of its Destination's family. In IPv6, ID is the flow label,
// a Fragment adds a fragment header, and Options are ignored.
type Packet struct {
	Source, Destination netip.Addr
	TOS, TTL, Protocol  uint8
	ID, Fragment        uint16
	// Options must be a multiple of 4 bytes long.
	Options, Payload []byte
}

// Bytes encodes the packet.
func (p Packet) Bytes() []byte {
	if p.Destination.Is6() {
		return p.bytes6()
	}
	size := 20 + len(p.Options)
	b := []byte{0x40 | byte(size/4), p.TOS}
	for _, word := range []uint16{uint16(size + len(p.Payload)), p.ID, p.Fragment} {
		b = binary.BigEndian.AppendUint16(b, word)
	}
	b = slices.Concat(b, []byte{p.TTL, p.Protocol, 0, 0}, p.Source.AsSlice(), p.Destination.AsSlice(), p.Options, p.Payload)
	Seal(b)
	return b
}

// Decode is the reverse of Bytes. It reports whether b is one valid packet.
func Decode(b []byte) (Packet, bool) {
	if len(b) < 20 {
		return Packet{}, false
	}
	if b[0]>>4 == 6 {
		return decode6(b)
	}
	size := int(b[0]&0xf) * 4
	if b[0]>>4 != 4 || size < 20 || size > len(b) || int(binary.BigEndian.Uint16(b[2:])) != len(b) || Sum(b[:size]) != 0xffff {
		return Packet{}, false
	}
	return Packet{
		Source: netip.AddrFrom4([4]byte(b[12:])), Destination: netip.AddrFrom4([4]byte(b[16:])),
		TOS: b[1], TTL: b[8], Protocol: b[9],
		ID: binary.BigEndian.Uint16(b[4:]), Fragment: binary.BigEndian.Uint16(b[6:]),
		Options: b[20:size], Payload: b[size:],
	}, true
}

// Sum is the ones' complement sum, 0xffff over data with a right checksum.
func Sum(b []byte) uint16 {
	sum := 0
	for i, c := range b {
		sum += int(c) << (8 - i%2*8)
		sum = sum&0xffff + sum>>16
	}
	return uint16(sum)
}

// Seal corrects the checksum of the IPv4 header that b starts with, if it is
// whole.
func Seal(b []byte) {
	if len(b) >= 20 && b[0]>>4 != 6 {
		b[10], b[11] = 0, 0
		binary.BigEndian.PutUint16(b[10:], ^Sum(b[:min(max(int(b[0]&0xf)*4, 20), len(b))]))
	}
}

// PseudoHeader returns what a TCP or UDP checksum covers besides the payload.
func (p Packet) PseudoHeader() []byte {
	return slices.Concat(p.Source.AsSlice(), p.Destination.AsSlice(), []byte{0, p.Protocol, byte(len(p.Payload) >> 8), byte(len(p.Payload))})
}

// carrying returns a packet from Host with a right transport checksum.
func carrying(to netip.Addr, protocol uint8, payload []byte, checksumAt int) Packet {
	p := Packet{Source: Like(to, Host), Destination: to, TTL: 64, Protocol: protocol, ID: 0x1234, Fragment: DontFragment, Payload: payload}
	sum := ^Sum(append(p.PseudoHeader(), payload...))
	if sum == 0 {
		sum = 0xffff
	}
	binary.BigEndian.PutUint16(payload[checksumAt:], sum)
	return p
}

// Datagram returns a UDP packet from Host that is size bytes long in all.
func Datagram(to netip.Addr, size int) Packet {
	udp := make([]byte, size-HeaderSize(to))
	for i := range udp {
		udp[i] = byte(i + i>>8)
	}
	copy(udp, []byte{0xc0, 0, 0x0b, 0xb8, byte(len(udp) >> 8), byte(len(udp)), 0, 0})
	return carrying(to, UDP, udp, 6)
}

// SYN returns a TCP SYN from Host with some options, a multiple of 4 bytes.
func SYN(to netip.Addr, options ...byte) Packet {
	tcp := []byte{0xc0, 0, 0, 80, 1, 2, 3, 4, 0, 0, 0, 0, byte(5+len(options)/4) << 4, 0x02, 0xff, 0xff, 0, 0, 0, 0}
	return carrying(to, TCP, append(tcp, options...), 16)
}

// Error returns a core router's ICMP message to Host. rest is its second word.
func Error(icmpType, code uint8, rest uint32, body []byte) Packet {
	return ErrorTo(Host, icmpType, code, rest, body)
}

// ErrorTo is Error toward any address, in its family's ICMP.
func ErrorTo(to netip.Addr, icmpType, code uint8, rest uint32, body []byte) Packet {
	m := append(binary.BigEndian.AppendUint32([]byte{icmpType, code, 0, 0}, rest), body...)
	p := Packet{Source: Like(to, netip.MustParseAddr("10.0.0.9")), Destination: to, TOS: 0xc0, TTL: 60, Protocol: ICMP, ID: 7, Payload: m}
	covered := m
	if to.Is6() {
		p.Protocol = ICMPv6
		covered = append(p.PseudoHeader(), m...)
	}
	binary.BigEndian.PutUint16(m[2:], ^Sum(covered))
	return p
}

// Pick returns one of the choices.
func Pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// Random returns a valid packet to an address. Most are ordinary; the rest have
// options or extension headers, are fragments or tunnels, or are near a limit.
func Random(r *rand.Rand, to netip.Addr) Packet {
	least, more := HeaderSize(to)+8, HeaderSize(to)-20
	p := Datagram(to, Pick(r, least+r.IntN(64), least+r.IntN(64), least+r.IntN(1501-least), 1370-more+r.IntN(40), 1470-more+r.IntN(31)))
	switch r.IntN(12) {
	case 0:
		p = SYN(to, 2, 4, byte(4+r.IntN(3)), byte(r.Uint32()))
	case 1:
		p = SYN(to, Pick(r, nil, []byte{1, 2, 4, 5, 0xb4, 0, 0, 0}, []byte{4, 2, 2, 4, 5, 0xb4, 1, 1})...)
	case 2:
		p.Protocol, p.Payload = Pick[uint8](r, 4, 254), Datagram(Server, 40).Bytes()
		if to.Is6() {
			p.Protocol, p.Payload = IPv6, Datagram(Twin(Server), 60).Bytes()
		}
	case 3:
		p.Protocol, p.Payload = uint8(r.Uint32()), p.Payload[:r.IntN(len(p.Payload))]
	case 4:
		p.Protocol, p.Payload = ICMP, Error(Pick[uint8](r, 0, 3, 8, 11), 0, 0, Datagram(Server, 40).Bytes()).Payload
		if to.Is6() {
			p.Protocol, p.Payload[0] = ICMPv6, Pick[uint8](r, 1, 3, 128, 135, 137)
		}
	}
	p.TOS, p.ID = uint8(r.Uint32()), uint16(r.Uint32())
	p.TTL = Pick[uint8](r, 64, 64, 64, 64, 64, 255, 2, uint8(r.IntN(4)), uint8(r.Uint32()))
	p.Fragment = Pick[uint16](r, DontFragment, DontFragment, DontFragment, 0, 0, MoreFragments, uint16(r.IntN(7000)), MoreFragments|185)
	switch {
	case r.IntN(10) != 0:
	case to.Is6():
		p = randomExtension(r, p)
	default:
		p.Options = Pick(r,
			[]byte{0x94, 4, 0, 0},                  // router alert
			[]byte{7, 7, 4, 0, 0, 0, 0, 0},         // record route
			[]byte{0xde, 8, 203, 0, 113, 99, 1, 0}, // one that looks like ours
			slices.Repeat([]byte{1}, 40))
	}
	return p
}

// Damage returns a copy of a packet with one thing wrong or odd. Mostly it then
// corrects the header checksums, so that the damage is what gets noticed.
func Damage(r *rand.Rand, packet []byte) []byte {
	b := slices.Clone(packet)
	headers := 48
	if b[0]>>4 == 6 {
		headers = 88
	}
	switch at := r.IntN(min(len(b), headers)); r.IntN(5) {
	case 0:
		b = b[:Pick(r, at, len(b)-1)]
	case 1:
		b = append(b, make([]byte, 1+r.IntN(20))...)
	case 2:
		b[at] = byte(r.Uint32())
	default:
		b[at] ^= 1 << r.IntN(8)
	}
	if r.IntN(4) != 0 && headers == 48 {
		if len(b) >= 40 && (b[9] == 4 || b[9] == 254) {
			Seal(b[20:])
		}
		Seal(b)
	}
	return b
}
