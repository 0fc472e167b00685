// Package check is the wire format of path checks and their answers.
// docs/internals/health.md describes it, and xdp/bpf/check.h is its BPF twin.
//
// A check is a UDP packet that is addressed to an exit's locator and translated
// to that same locator, so the core routes it as it routes that exit's traffic.
// The box at the exit sends the payload back, plain, with the state of its exits.
package check

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/translate"
)

// Port is the UDP port that checks are addressed to, and that answers come from.
const Port = translate.CheckPort

// MaxDown is how many exits an answer can name as down.
const MaxDown = 32

// The layout of the payload. A check may be padded, and an answer never is.
const (
	atKind      = 4
	atDownCount = 5 // more than MaxDown if the list is incomplete
	atReplyPort = 6
	atNonce     = 8
	atReplyTo   = 16 // an IPv4 address takes the first four bytes
	atDown      = 32 // the last four bytes of each locator
	// PayloadSize is the size of an answer's payload, and the least of a check's.
	PayloadSize = atDown + 4*MaxDown

	magic     = translate.CheckMagic
	udpHeader = 8
	udp       = 17
	hopLimit  = 64
	// networkControl is DSCP CS6, which lets checks through a congested link.
	networkControl = 0xc0
)

// The kinds of payload. An answer's kind is the state of the exit that was asked about.
const (
	kindCheck = iota
	kindUp
	kindDown
)

// Check is a question about one exit.
type Check struct {
	// Nonce comes back in the answer. Nobody outside the core can guess it.
	Nonce   uint64
	Locator netip.Addr
	// Source decides the flow hash, and so the path among equal-cost routes.
	Source  netip.AddrPort
	ReplyTo netip.AddrPort
	// Size is the size of the packet before translation, if that is more than MinSize.
	Size int
}

// MinSize returns the size of a check without padding, in the family of an address.
func MinSize(family netip.Addr) int { return headerSize(family.Is6()) + udpHeader + PayloadSize }

func headerSize(is6 bool) int {
	if is6 {
		return ipv6.HeaderLen
	}
	return ipv4.HeaderLen
}

// Append appends the check to buf as an IP packet that is not yet translated.
func (c Check) Append(buf []byte) []byte {
	start, size := len(buf), max(c.Size, MinSize(c.Locator))
	buf = append(buf, make([]byte, size)...)
	payload := writeHeaders(buf[start:], c.Source, netip.AddrPortFrom(c.Locator, Port))
	copy(payload, magic)
	binary.BigEndian.PutUint16(payload[atReplyPort:], c.ReplyTo.Port())
	binary.BigEndian.PutUint64(payload[atNonce:], c.Nonce)
	copy(payload[atReplyTo:], c.ReplyTo.Addr().AsSlice())
	return buf
}

// Parse reads a packet that translate has found to be a path check. It fails if
// that is cut short, or is of a kind that this release does not know.
func Parse(packet []byte) (c Check, ok bool) {
	source, locator := tun.Addresses(packet)
	datagram := packet[headerSize(locator.Is6()):]
	payload := datagram[udpHeader:]
	if len(payload) < PayloadSize || payload[atKind] != kindCheck {
		return c, false
	}
	replyTo, _ := netip.AddrFromSlice(payload[atReplyTo:][:locator.BitLen()/8])
	return Check{
		Nonce: binary.BigEndian.Uint64(payload[atNonce:]), Locator: locator, Size: len(packet),
		Source:  netip.AddrPortFrom(source, binary.BigEndian.Uint16(datagram)),
		ReplyTo: netip.AddrPortFrom(replyTo, binary.BigEndian.Uint16(payload[atReplyPort:])),
	}, true
}

// Answer is what the box at an exit says.
type Answer struct {
	Nonce uint64
	// Up is the state of the exit that was asked about.
	Up bool
	// Down has the Tag of each exit of that box, in the same family, that is down.
	// If Incomplete is set, others are down too.
	Down       []uint32
	Incomplete bool
}

// Tag returns the short form by which an answer names an exit's locator. The
// exit locators of one range differ within these bits.
func Tag(locator netip.Addr) uint32 {
	bytes := locator.As16()
	return binary.BigEndian.Uint32(bytes[12:])
}

// AppendAnswer appends the answer to a check to buf, as an IP packet.
func (c Check) AppendAnswer(buf []byte, a Answer) []byte {
	start := len(buf)
	buf = Check{Nonce: c.Nonce, Locator: c.Locator, Source: c.Source, ReplyTo: c.ReplyTo}.Append(buf)
	payload := writeHeaders(buf[start:], netip.AddrPortFrom(c.Locator, Port), c.ReplyTo)
	payload[atKind], payload[atDownCount] = kindDown, byte(min(len(a.Down), MaxDown))
	if a.Up {
		payload[atKind] = kindUp
	}
	if a.Incomplete {
		payload[atDownCount] = MaxDown + 1
	}
	for i, tag := range a.Down[:min(len(a.Down), MaxDown)] {
		binary.BigEndian.PutUint32(payload[atDown+4*i:], tag)
	}
	return buf
}

// ParseAnswer reads the UDP payload of an answer.
func ParseAnswer(payload []byte) (a Answer, ok bool) {
	if len(payload) < PayloadSize || string(payload[:atKind]) != magic || !slices.Contains([]byte{kindUp, kindDown}, payload[atKind]) {
		return a, false
	}
	a = Answer{Nonce: binary.BigEndian.Uint64(payload[atNonce:]), Up: payload[atKind] == kindUp, Incomplete: payload[atDownCount] > MaxDown}
	for i := range min(int(payload[atDownCount]), MaxDown) {
		a.Down = append(a.Down, binary.BigEndian.Uint32(payload[atDown+4*i:]))
	}
	return a, true
}

// writeHeaders fills in the IP and UDP headers of a whole packet, and returns its
// payload. The UDP checksum is 0 in both families.
func writeHeaders(packet []byte, from, to netip.AddrPort) (payload []byte) {
	size := headerSize(to.Addr().Is6())
	clear(packet[:size])
	if to.Addr().Is6() {
		binary.BigEndian.PutUint32(packet, 6<<28|networkControl<<20)
		binary.BigEndian.PutUint16(packet[4:], uint16(len(packet)-size))
		packet[6], packet[7] = udp, hopLimit
		copy(packet[24:], to.Addr().AsSlice())
	} else {
		const dontFragment = 0x40
		packet[0], packet[1], packet[6], packet[8], packet[9] = 0x45, networkControl, dontFragment, hopLimit, udp
		binary.BigEndian.PutUint16(packet[2:], uint16(len(packet)))
		copy(packet[16:], to.Addr().AsSlice())
	}
	tun.SetSource(packet, from.Addr()) // which also gives IPv4 its checksum
	clear(packet[size:][:udpHeader])
	datagram := packet[size:]
	binary.BigEndian.PutUint16(datagram, from.Port())
	binary.BigEndian.PutUint16(datagram[2:], to.Port())
	binary.BigEndian.PutUint16(datagram[4:], uint16(len(datagram)))
	return datagram[udpHeader:]
}
