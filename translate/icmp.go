package translate

import (
	"encoding/binary"
	"net/netip"
)

// MaxICMP is the size of the largest error that Result.ICMP makes (RFC 1812
// section 4.3.2.3).
const MaxICMP = 576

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
	codeFragmentationNeeded = 4

	// extendedQuote is the least that is quoted in front of extensions.
	extendedQuote = 128
)

// ICMP builds in out, which needs MaxICMP bytes, the error that answers a
// Reject, from one of the box's addresses. It returns nil where RFC 1812
// section 4.3.2.7 forbids an answer. Limiting the rate is up to the caller.
func (r *Result) ICMP(out []byte, source netip.Addr) []byte {
	about := header(r.Packet)
	if r.Verdict != Reject || about.offset() != 0 || mayBeICMPError(about) {
		return nil
	}
	h := header(out[:min(minHeader+icmpHeader+len(about), MaxICMP)])
	clear(h[:minHeader+icmpHeader])
	h.setSize(minHeader)
	// Precedence 6 and the packet's own type of service (section 4.3.2.5).
	h[atTOS] = 0xc0 | about[atTOS]&0x1c
	h.setLength(len(h))
	// An error that is never fragmented needs no ID (RFC 6864 section 4.1).
	h.setWord(atFragment, dontFragment)
	h[atTTL], h[atProtocol] = 64, protocolICMP
	h.setAddress(atSource, source)
	h.setAddress(atDestination, about.source())
	h.seal()

	message := h.payload()
	message[0] = icmpUnreachable
	switch {
	case r.Counters.Has(DropTTLExpired):
		message[0] = icmpTimeExceeded
	case r.Counters.Has(DropTooBig):
		message[icmpAtCode] = codeFragmentationNeeded
		binary.BigEndian.PutUint16(message[icmpAtMTU:], uint16(r.mtu))
	}
	copy(message[icmpHeader:], about)
	sealICMP(message)
	return h
}

func mayBeICMPError(h header) bool {
	m := h.payload()
	return h[atProtocol] == protocolICMP &&
		(len(m) == 0 || reportsLoss(m[0]) || m[0] == icmpSourceQuench || m[0] == icmpRedirect)
}

func reportsLoss(icmpType byte) bool {
	return icmpType == icmpUnreachable || icmpType == icmpTimeExceeded || icmpType == icmpParameterProblem
}

func sealICMP(message []byte) {
	binary.BigEndian.PutUint16(message[icmpAtChecksum:], 0)
	binary.BigEndian.PutUint16(message[icmpAtChecksum:], checksum(message))
}

// rewriteICMP makes an error about a translated packet quote the packet that
// the host sent. It returns any other packet as it is, with no counter.
func (b *Box) rewriteICMP(h header) (header, Counters) {
	message := h.payload()
	if h[atProtocol] != protocolICMP || h.isFragment() || len(message) < icmpHeader || !reportsLoss(message[0]) {
		return h, 0
	}
	body := message[icmpHeader:]
	quote := header(body[:quoteSize(message)])
	if !quote.complete() || !b.Range.Contains(quote.destination()) || checksum(message) != 0 {
		return h, 0
	}
	restored, counters := restoreQuote(quote)
	switch {
	case counters == 0:
		return h, 0
	case restored == nil:
		return nil, counters
	}
	describeRestored(message, len(quote)-len(restored))

	size := copy(body, restored)
	extensions := body[len(quote):]
	if len(extensions) > 0 || message[icmpAtWords] != 0 {
		padded := max(size, min(len(quote), extendedQuote))
		clear(body[size:padded])
		if size = padded; int(message[icmpAtWords])*4 == len(quote) {
			message[icmpAtWords] = byte(size / 4)
		}
	}
	size += copy(body[size:], extensions)
	h = h[:h.size()+icmpHeader+size]
	h.setLength(len(h))
	h.seal()
	sealICMP(h.payload())
	return h, counters
}

// quoteSize returns how much of an error's body is the quoted packet; the rest
// is extensions (RFC 4884).
func quoteSize(message []byte) int {
	body := message[icmpHeader:]
	if n := int(message[icmpAtWords]) * 4; n != 0 {
		return min(n, len(body))
	}
	// Older MPLS routers give no length, and put extensions of version 2 at a
	// fixed place (section 5.5).
	if len(body) >= extendedQuote+8 && body[extendedQuote]>>4 == 2 && checksum(body[extendedQuote:]) == 0 {
		return extendedQuote
	}
	return len(body)
}

// restoreQuote restores the start of a packet, in place. It returns no counter
// if the packet was not a translated one.
func restoreQuote(quote header) (header, Counters) {
	if at := findMark(quote); at != 0 && quote.length() >= quote.size() {
		return removeMark(quote, at), ICMPRewritten.set()
	}
	// A host's own tunnel to an address inside the range looks much like ours,
	// but does not repeat the inner ID and source.
	inner := header(quote.payload())
	switch {
	case !isTunnel(quote) || len(inner) < atFragment || inner[0]>>4 != 4 || inner.word(atID) != quote.word(atID):
		return nil, 0
	case !inner.complete():
		return nil, DropShortQuote.set()
	case inner.source() != quote.source():
		return nil, 0
	}
	inner[atTTL] = quote[atTTL]
	inner.seal()
	return inner, ICMPRewritten.set()
}

// describeRestored corrects what an error says of a packet that has lost
// overhead bytes of header.
func describeRestored(message []byte, overhead int) {
	switch kind, code := message[0], message[icmpAtCode]; {
	case kind == icmpUnreachable && code == codeFragmentationNeeded:
		// Routers older than RFC 1191 name no MTU.
		if mtu := int(binary.BigEndian.Uint16(message[icmpAtMTU:])); mtu != 0 {
			binary.BigEndian.PutUint16(message[icmpAtMTU:], uint16(max(mtu-overhead, minMTU)))
		}
	case kind == icmpUnreachable && code == codeProtocol:
		// It was not the host's destination that refused (RFC 2003 section 4.1).
		message[icmpAtCode] = codeHost
	case kind == icmpParameterProblem && message[icmpAtPointer] >= minHeader:
		message[icmpAtPointer] = byte(max(int(message[icmpAtPointer])-overhead, 0))
	}
}
