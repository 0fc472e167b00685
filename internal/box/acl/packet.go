package acl

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

// Field is something about a packet that a rule can test. The BPF program
// numbers them the same way.
type Field uint16

// The fields. An IPv4 address is all in the low half.
const (
	ToHigh Field = iota
	ToLow
	FromHigh
	FromLow
	// Version is 4 or 6.
	Version
	// Protocol is the one after any IPv6 extension headers.
	Protocol
	FromPort
	ToPort
	// Length includes the IP header.
	Length
	TCPFlags
	ICMPType
	ICMPCode
	DSCP
	Fragment
	FlowLabel
	// Link is the index of the interface that the packet came by.
	Link
	numFields
)

// Absent is the value of a transport field that a packet does not have.
const Absent = 1 << 16

// The bits of Fragment, which are those of RFC 8955, section 4.2.2.12.
const (
	DontFragment = 1 << iota
	LaterFragment
	FirstFragment
	LastFragment
)

// Packet is a packet's value of each Field.
type Packet [numFields]uint64

// Visibility says how much of a packet the rules can see.
type Visibility uint8

const (
	// Readable packets have all the fields that their protocol has.
	Readable Visibility = iota
	// Hidden packets end before their transport header does, or are the TCP
	// fragment that could overwrite its flags (RFC 1858, RFC 7112).
	Hidden
	// Exempt packets are not filtered. Their IP header is bad, so they are dropped
	// anyway, or they are for a group or a link-local address, and so not routed.
	Exempt
)

var be = binary.BigEndian

// Read describes a packet, of which b may be only the start.
func (p *Packet) Read(b []byte, link int) Visibility {
	*p = Packet{FromPort: Absent, ToPort: Absent, TCPFlags: Absent, ICMPType: Absent, ICMPCode: Absent, Link: uint64(link)}
	switch {
	case len(b) >= 20 && b[0]>>4 == 4 && b[0]&15 >= 5:
		return p.readIPv4(b)
	case len(b) >= 40 && b[0]>>4 == 6:
		return p.readIPv6(b)
	}
	return Exempt
}

func (p *Packet) readIPv4(b []byte) Visibility {
	p[Version], p[DSCP], p[Length], p[Protocol] = 4, uint64(b[1]>>2), uint64(be.Uint16(b[2:])), uint64(b[9])
	p[FromLow], p[ToLow] = uint64(be.Uint32(b[12:])), uint64(be.Uint32(b[16:]))
	if p[ToLow]>>28 == 0xe || p[ToLow] == 0xffffffff {
		return Exempt
	}
	offset := be.Uint16(b[6:]) & 0x1fff
	p[Fragment] = fragmentBits(offset, b[6]&0x20 != 0) | uint64(b[6]>>6&DontFragment)
	switch {
	case offset == 1 && p[Protocol] == unix.IPPROTO_TCP:
		return Hidden
	case offset != 0:
		return Readable
	}
	return p.readTransport(b[:min(len(b), int(p[Length]))], int(b[0]&15)*4)
}

func (p *Packet) readIPv6(b []byte) Visibility {
	first := uint64(be.Uint32(b))
	p[Version], p[DSCP], p[FlowLabel], p[Length], p[Protocol] = 6, first>>22&63, first&0xfffff, uint64(be.Uint16(b[4:]))+40, uint64(b[6])
	p[FromHigh], p[FromLow], p[ToHigh], p[ToLow] = be.Uint64(b[8:]), be.Uint64(b[16:]), be.Uint64(b[24:]), be.Uint64(b[32:])
	if p[ToHigh]>>56 == 0xff || p[ToHigh]>>54 == 0xfe80>>6 {
		return Exempt
	}
	b = b[:min(len(b), int(p[Length]))]
	at := 40
	for isExtension(p[Protocol]) {
		if at+4 > len(b) {
			return Hidden
		}
		kind, header := p[Protocol], b[at:]
		p[Protocol] = uint64(header[0])
		switch kind {
		case unix.IPPROTO_FRAGMENT:
			p[Fragment] |= fragmentBits(be.Uint16(header[2:])>>3, header[3]&1 != 0)
			if p[Fragment]&LaterFragment != 0 {
				return Readable
			}
			at += 8
		case unix.IPPROTO_AH:
			at += 8 + 4*int(header[1])
		default:
			at += 8 + 8*int(header[1])
		}
	}
	return p.readTransport(b, at)
}

func isExtension(next uint64) bool {
	switch next {
	case unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_FRAGMENT, unix.IPPROTO_AH, unix.IPPROTO_DSTOPTS:
		return true
	}
	return false
}

func fragmentBits(offset uint16, more bool) uint64 {
	switch {
	case offset == 0 && more:
		return FirstFragment
	case offset == 0:
		return 0
	case more:
		return LaterFragment
	}
	return LaterFragment | LastFragment
}

func (p *Packet) readTransport(b []byte, at int) Visibility {
	isTCP := p[Protocol] == unix.IPPROTO_TCP
	isICMP := p[Version] == 4 && p[Protocol] == unix.IPPROTO_ICMP || p[Version] == 6 && p[Protocol] == unix.IPPROTO_ICMPV6
	switch {
	case !isTCP && !isICMP && p[Protocol] != unix.IPPROTO_UDP:
		return Readable
	case at+4 > len(b), isTCP && at+16 > len(b):
		return Hidden
	case isICMP:
		p[ICMPType], p[ICMPCode] = uint64(b[at]), uint64(b[at+1])
		return Readable
	case isTCP:
		p[TCPFlags] = uint64(be.Uint16(b[at+12:]) & 0xfff)
	}
	p[FromPort], p[ToPort] = uint64(be.Uint16(b[at:])), uint64(be.Uint16(b[at+2:]))
	return Readable
}

func halves(a netip.Addr) (high, low uint64) {
	b := a.As16()
	if a.Is4() {
		return 0, uint64(be.Uint32(b[12:]))
	}
	return be.Uint64(b[:]), be.Uint64(b[8:])
}
