package tun

// HasHeader reports whether some bytes are long enough for their IP header.
func HasHeader(packet []byte) bool { return len(packet) >= headerLen(packet) }

// SetLength makes a packet's IP header give the length of the slice.
func SetLength(packet []byte) {
	if IsIPv6(packet) {
		be.PutUint16(packet[ip6Length:], uint16(len(packet)-ip6Len))
		return
	}
	be.PutUint16(packet[ipLength:], uint16(len(packet)))
	seal(packet)
}

// ExpectHeader says that a link-layer header of some size precedes each packet, as
// it does when another link's frames are redirected to the queue's. Serve then
// passes each header to seen, before the packets that it is on.
func (q *Queue) ExpectHeader(size int, seen func(header []byte)) {
	q.link = linkHeader{size, seen}
}

type linkHeader struct {
	size int
	seen func(header []byte)
}

// strip takes the header off a frame at buf[Headroom:].
func (h linkHeader) strip(o offload, buf []byte) (offload, []byte) {
	if h.size == 0 || len(buf) < Headroom+h.size {
		return o, buf
	}
	h.seen(buf[Headroom:][:h.size])
	o.checksumStart -= uint16(h.size)
	return o, buf[h.size:]
}
