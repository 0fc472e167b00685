package translate

import (
	"encoding/binary"
	"net/netip"
)

// The sizes of the largest errors that Result.ICMP makes (RFC 1812 section
// 4.3.2.3, RFC 4443 section 2.4).
const (
	MaxICMP  = 576
	MaxICMP6 = MinMTU6
)

// ICMP errors (RFC 792, RFC 1191 and RFC 4884).
const (
	icmpHeader     = 8
	icmpAtCode     = 1
	icmpAtChecksum = 2
	icmpAtPointer  = 4
	icmpAtWords    = 5
	icmpAtMTU      = 6

	icmpUnreachable      = 3
	icmpSourceQuench     = 4
	icmpRedirect         = 5
	icmpTimeExceeded     = 11
	icmpParameterProblem = 12

	codeHost                = 1
	codeProtocol            = 2
	codePort                = 3
	codeFragmentationNeeded = 4

	// extendedQuote is the least that is quoted in front of extensions.
	extendedQuote = 128
)

// ICMPv6 errors (RFC 4443 and RFC 4884).
const (
	icmp6AtWords = 4

	icmp6Unreachable      = 1
	icmp6TooBig           = 2
	icmp6TimeExceeded     = 3
	icmp6ParameterProblem = 4
	icmp6FirstQuery       = 128
	icmp6Redirect         = 137

	code6Address    = 3
	code6NextHeader = 1
)

// ICMP builds in out, which needs MaxICMP or for IPv6 MaxICMP6 bytes, the error
// that answers a Reject, from one of the box's addresses. It returns nil where
// RFC 1812 section 4.3.2.7 or RFC 4443 section 2.4 forbids an answer. Limiting
// the rate is up to the caller.
func (r *Result) ICMP(out []byte, source netip.Addr) []byte {
	about := header(r.Packet)
	if r.Verdict != Reject || !mayAnswer(about) {
		return nil
	}
	size := about.either(minHeader, header6) + icmpHeader
	h := header(out[:min(size+len(about), about.either(MaxICMP, MaxICMP6))])
	clear(h[:size])
	if about.is6() {
		h[0], h[atNextHeader] = 6<<4, protocolICMPv6
	} else {
		h.setSize(minHeader)
		// Precedence 6 and the packet's own type of service (section 4.3.2.5).
		h[atTOS], h[atProtocol] = 0xc0|about[atTOS]&0x1c, protocolICMP
		// An error that is never fragmented needs no ID (RFC 6864 section 4.1).
		h.setWord(atFragment, dontFragment)
	}
	h.setLength(len(h))
	*h.ttl() = 64
	h.setSource(source)
	h.setDestination(about.source())
	h.setChecksum()

	message := h.payload()
	message[0] = byte(h.either(icmpUnreachable, icmp6Unreachable))
	switch {
	case r.Counters.Has(DropTTLExpired):
		message[0] = byte(h.either(icmpTimeExceeded, icmp6TimeExceeded))
	case r.Counters.Has(DropTooBig):
		message[0], message[icmpAtCode] = byte(h.either(icmpUnreachable, icmp6TooBig)), byte(h.either(codeFragmentationNeeded, 0))
		binary.BigEndian.PutUint16(message[icmpAtMTU:], uint16(r.mtu))
	}
	copy(message[icmpHeader:], about)
	setICMPChecksum(h, message)
	return h
}

// mayAnswer rules out errors about errors. IPv4 rules out later fragments too.
func mayAnswer(h header) bool {
	protocol, m, _ := h.transport()
	if h.is6() {
		return protocol != protocolICMPv6 || len(m) > 0 && m[0] >= icmp6FirstQuery && m[0] != icmp6Redirect
	}
	return h.offset() == 0 && (protocol != protocolICMP || len(m) > 0 && !reportsLoss(h, m) && m[0] != icmpSourceQuench && m[0] != icmpRedirect)
}

func reportsLoss(h header, message []byte) bool {
	kind := message[0]
	if h.is6() {
		return kind >= icmp6Unreachable && kind <= icmp6ParameterProblem
	}
	return kind == icmpUnreachable || kind == icmpTimeExceeded || kind == icmpParameterProblem
}

// icmpChecksum is 0 for an intact message of h. In IPv6 it covers a
// pseudo-header too (RFC 4443 section 2.3).
func icmpChecksum(h header, message []byte) uint16 {
	if !h.is6() {
		return checksum(message)
	}
	return ^fold(uint64(^checksum(message)) + uint64(^checksum(h[atSource6:header6])) + uint64(len(message)) + protocolICMPv6)
}

func setICMPChecksum(h header, message []byte) {
	binary.BigEndian.PutUint16(message[icmpAtChecksum:], 0)
	binary.BigEndian.PutUint16(message[icmpAtChecksum:], icmpChecksum(h, message))
}
