package translate

import "encoding/binary"

// rewriteICMP makes an error about a translated packet quote the packet that
// the host sent. It returns any other packet as it is, with no counter.
func (b *Box) rewriteICMP(h header) (header, Counters) {
	protocol, message, fragment := h.transport()
	if int(protocol) != h.either(protocolICMP, protocolICMPv6) || fragment || len(message) < icmpHeader || !reportsLoss(h, message) {
		return h, 0
	}
	body := message[icmpHeader:]
	words, wordSize := quoteLength(h, message)
	quote := header(body[:quoteSize(body, words, wordSize)])
	if !quote.complete(h.is6()) || !b.Range.Contains(quote.destination()) || icmpChecksum(h, message) != 0 {
		return h, 0
	}
	restored, counters, format := b.restoreQuote(quote)
	switch {
	case counters == 0:
		return h, 0
	case restored == nil:
		return nil, counters
	case h.is6():
		describeRestored6(message)
	default:
		describeRestored(message, len(quote)-len(restored), format.addsUDP)
	}

	size := copy(body, restored)
	extensions := body[len(quote):]
	if words != nil && (len(extensions) > 0 || *words != 0) {
		padded := max(size, min(len(quote), extendedQuote))
		clear(body[size:padded])
		size = padded
		if int(*words)*wordSize == len(quote) {
			*words = byte(size / wordSize)
		}
	}
	size += copy(body[size:], extensions)
	h = h[:len(h)-len(body)+size]
	h.setLength(len(h))
	h.setChecksum()
	setICMPChecksum(h, message[:icmpHeader+size])
	return h, counters
}

// quoteLength returns the field in which an error gives the length of its quote
// (RFC 4884 section 4), or nil if it has none.
func quoteLength(h header, message []byte) (words *byte, wordSize int) {
	switch {
	case !h.is6():
		return &message[icmpAtWords], 4
	case message[0] == icmp6Unreachable || message[0] == icmp6TimeExceeded:
		return &message[icmp6AtWords], 8
	}
	return nil, 0
}

// quoteSize returns how much of an error's body is the quoted packet; the rest
// is extensions.
func quoteSize(body []byte, words *byte, wordSize int) int {
	switch {
	case words == nil:
	case *words != 0:
		return min(int(*words)*wordSize, len(body))
	case len(body) >= extendedQuote+8 && body[extendedQuote]>>4 == 2 && checksum(body[extendedQuote:]) == 0:
		// Older MPLS routers give no length, and put extensions of version 2 at
		// a fixed place (RFC 4884 section 5.5).
		return extendedQuote
	}
	return len(body)
}

// describeRestored corrects what an error says of a packet that has lost
// overhead bytes of header.
func describeRestored(message []byte, overhead int, overUDP bool) {
	switch kind, code := message[0], message[icmpAtCode]; {
	case kind == icmpUnreachable && code == codeFragmentationNeeded:
		// Routers older than RFC 1191 name no MTU.
		mtu := int(binary.BigEndian.Uint16(message[icmpAtMTU:]))
		if mtu != 0 {
			binary.BigEndian.PutUint16(message[icmpAtMTU:], uint16(max(mtu-overhead, minMTU)))
		}
	case kind == icmpUnreachable && (code == codeProtocol || code == codePort && overUDP):
		// It was not the host's destination that refused (RFC 2003 section 4.1).
		message[icmpAtCode] = codeHost
	case kind == icmpParameterProblem && message[icmpAtPointer] >= minHeader:
		message[icmpAtPointer] = byte(max(int(message[icmpAtPointer])-overhead, 0))
	}
}

// describeRestored6 does the same in ICMPv6's terms (RFC 2473 section 8.2).
func describeRestored6(message []byte) {
	value := binary.BigEndian.Uint32(message[icmpAtPointer:])
	switch kind := message[0]; {
	case kind == icmp6TooBig:
		value = max(value, MinMTU6+header6) - header6
	case kind == icmp6ParameterProblem && value >= header6:
		value -= header6
	case kind == icmp6ParameterProblem && message[icmpAtCode] == code6NextHeader:
		message[0], message[icmpAtCode], value = icmp6Unreachable, code6Address, 0
	}
	binary.BigEndian.PutUint32(message[icmpAtPointer:], value)
}
