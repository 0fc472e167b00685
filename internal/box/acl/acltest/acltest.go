// Package acltest draws rules and packets from one small space, so that they often
// match. It is for tests only.
package acltest

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/acl"
)

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// Address returns a destination or a source. The IPv6 ones are the labs' twins of the IPv4 networks.
func Address(r *rand.Rand, destination, ipv6 bool) netip.Addr {
	networks := map[bool][2]string{true: {"203.0.113.%d", "2001:db8:cb00:7100::%x"}, false: {"198.51.100.%d", "2001:db8:c633:6400::%x"}}[destination]
	format := networks[0]
	if ipv6 {
		format = networks[1]
	}
	return netip.MustParseAddr(fmt.Sprintf(format, pick(r, 1, 2, 3, 130)))
}

// Prefix returns one that holds some of the addresses.
func Prefix(r *rand.Rand, destination, ipv6 bool) netip.Prefix {
	a := Address(r, destination, ipv6)
	return netip.PrefixFrom(a, max(a.BitLen()-pick(r, 0, 0, 0, 1, 7, 8, 13, 64, 70, 128), 0)).Masked()
}

// Port returns a port number.
func Port(r *rand.Rand) uint16 { return pick[uint16](r, 0, 53, 54, 123, 443, 65535) }

// Sample is a packet by its fields.
type Sample struct {
	From, To           netip.Addr
	Protocol, DSCP     uint8
	FromPort, ToPort   uint16
	Flags, Type, Code  uint8
	Label              uint32
	Offset             uint16
	More, DontFragment bool
	// Options is the number of words of IPv4 options, and Extensions are IPv6's headers.
	Options    int
	Extensions []uint8
	// Payload is the number of bytes after those, with the transport header.
	Payload int
}

// Packet draws a packet.
func Packet(r *rand.Rand, ipv6 bool) Sample {
	s := Sample{
		From: Address(r, false, ipv6), To: Address(r, true, ipv6), DSCP: pick[uint8](r, 0, 10, 46),
		Protocol: pick[uint8](r, unix.IPPROTO_TCP, unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_UDP, unix.IPPROTO_ICMP, unix.IPPROTO_ICMPV6, unix.IPPROTO_GRE),
		FromPort: Port(r), ToPort: Port(r), Flags: pick[uint8](r, 0, 2, 16, 18, 4), Type: pick[uint8](r, 0, 8, 128), Code: pick[uint8](r, 0, 4),
		Payload: pick(r, 24, 24, 24, 24, 24, 24, 100, 100, 400, 400, 8, 0), DontFragment: !ipv6 && r.IntN(3) == 0,
	}
	if r.IntN(4) == 0 {
		s.Offset, s.More = pick[uint16](r, 0, 0, 1, 100), r.IntN(2) == 0
	}
	if !ipv6 {
		s.Options = pick(r, 0, 0, 0, 1, 10)
		return s
	}
	s.Label = pick[uint32](r, 0, 53, 0xfffff)
	if r.IntN(8) == 0 {
		s.Extensions = []uint8{unix.IPPROTO_HOPOPTS}
	}
	for range pick(r, 0, 0, 0, 1, 3, 20) {
		s.Extensions = append(s.Extensions, pick[uint8](r, unix.IPPROTO_DSTOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_AH))
	}
	if s.Offset != 0 || s.More {
		s.Extensions = append(s.Extensions, unix.IPPROTO_FRAGMENT)
	}
	return s
}

var be = binary.BigEndian

// Bytes returns the packet from its IP header on.
func (s Sample) Bytes() []byte {
	payload := make([]byte, max(s.Payload, 16))
	be.PutUint32(payload, uint32(s.FromPort)<<16|uint32(s.ToPort))
	if s.Protocol == unix.IPPROTO_ICMP || s.Protocol == unix.IPPROTO_ICMPV6 {
		payload[0], payload[1] = s.Type, s.Code
	}
	payload[12], payload[13] = 5<<4, s.Flags
	payload = payload[:s.Payload]
	bit := map[bool]uint16{true: 1}
	if s.To.Is4() {
		h := make([]byte, 20+4*s.Options)
		h[0], h[1], h[8], h[9] = byte(0x45+s.Options), s.DSCP<<2, 64, s.Protocol
		be.PutUint16(h[2:], uint16(len(h)+len(payload)))
		be.PutUint16(h[6:], bit[s.DontFragment]<<14|bit[s.More]<<13|s.Offset)
		copy(h[12:], append(s.From.AsSlice(), s.To.AsSlice()...))
		var sum uint32
		for i := 0; i < len(h); i += 2 {
			sum += uint32(be.Uint16(h[i:]))
		}
		be.PutUint16(h[10:], ^uint16(sum%0xffff))
		return append(h, payload...)
	}
	b := append(be.AppendUint32(nil, 6<<28|uint32(s.DSCP)<<22|s.Label), 0, 0, 0, 64)
	b = append(append(b, s.From.AsSlice()...), s.To.AsSlice()...)
	next := 6
	for _, kind := range s.Extensions {
		header := make([]byte, 16)
		header[1] = 1
		switch kind {
		case unix.IPPROTO_HOPOPTS, unix.IPPROTO_DSTOPTS:
			header[2], header[3] = 0x1e, 12 // An option for experiments, since Linux refuses this much padding.
		case unix.IPPROTO_AH:
			header[1] = 2
		case unix.IPPROTO_FRAGMENT:
			header = append(be.AppendUint16([]byte{0, 0}, s.Offset<<3|bit[s.More]), 0, 0, 0, 1)
		}
		b[next], next = kind, len(b)
		b = append(b, header...)
	}
	b[next] = s.Protocol
	be.PutUint16(b[4:], uint16(len(b)+len(payload)-40))
	return append(b, payload...)
}

// Rules draws a list that accepts and drops by every field.
func Rules(r *rand.Rand, count int) (rules []acl.Rule) {
	ports := func(f acl.Field) acl.Clause {
		return append(acl.OneOf(f, uint64(Port(r))), acl.Between(f, uint64(Port(r)), uint64(Port(r))))[:1+r.IntN(2)]
	}
	prefixes := func(f acl.Field) acl.Clause {
		return acl.Addresses(f, Prefix(r, f == acl.ToHigh, false), Prefix(r, f == acl.ToHigh, true))
	}
	bits := func(f acl.Field) acl.Clause {
		mask := r.Uint64N(32)
		value := mask & r.Uint64()
		return acl.Bits(f, mask, func(bits uint64) bool { return bits <= value })
	}
	for i := range count {
		clauses := []acl.Clause{
			prefixes(acl.ToHigh), prefixes(acl.ToHigh), prefixes(acl.FromHigh), ports(acl.FromPort), ports(acl.ToPort), bits(acl.TCPFlags), bits(acl.Fragment),
			acl.OneOf(acl.Protocol, pick[uint64](r, 1, 6, 17, 47, 58)), acl.OneOf(acl.ICMPType, 8, 128), acl.OneOf(acl.ICMPCode, 4), acl.OneOf(acl.DSCP, 46),
			acl.OneOf(acl.FlowLabel, 53), {acl.Between(acl.Length, 64, pick[uint64](r, 64, 140))},
		}
		r.Shuffle(len(clauses), func(a, b int) { clauses[a], clauses[b] = clauses[b], clauses[a] })
		rules = append(rules, acl.Rule{
			ID: fmt.Sprint(i), Clauses: clauses[:1+r.IntN(4)], Action: pick(r, acl.Accept, acl.Drop), Ports: pick(r, nil, nil, nil, []string{"ed*"}, []string{"other"}),
		})
	}
	return rules
}
