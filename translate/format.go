package translate

import "net/netip"

// Format is the way a translated packet carries its destination.
type Format uint8

// The wire formats.
const (
	// IPIP puts a second header in front of the packet.
	IPIP Format = iota
	// Option moves the destination into an IP option.
	Option
	// UDP is IPIP with a UDP header in between, whose source port is a hash of
	// the flow. It is variant 1 of Generic UDP Encapsulation.
	UDP
)

// encapsulation is all that the packet logic knows of a format. Each is defined
// in a file of its own, and has a twin in xdp/bpf.
type encapsulation struct {
	format Format
	// name is the value of box.format that selects it, if one does.
	name string
	// ipv6 is the family of the packets that it carries.
	ipv6 bool
	// overhead is the number of bytes that it adds.
	overhead int
	// addsUDP says that the core sees a UDP port that is not the host's.
	addsUDP bool

	// wrap fills in the headers of out, which ends with inner and is overhead
	// bytes longer. The caller sets the length, the destination and the checksum.
	wrap func(s formatSettings, out, inner header)
	// restore takes a packet that is addressed to a locator, and restoreQuote the
	// start of one, as an ICMP error quotes it. Both work in place. They return
	// no counter if it has another format, and nil with the reason to drop it.
	restore, restoreQuote func(s formatSettings, h header) (header, Counters)
}

// encapsulations lists the formats in the order in which a packet is tried. The
// option comes first: a host's own tunnel may be travelling in that format.
var encapsulations = []*encapsulation{&optionFormat, &ipipFormat, &udpFormat, &ip6Format}

// formatSettings are the fields of a Box that formats read. A pointer to the Box
// would move the caller's to the heap.
type formatSettings struct {
	format   Format
	protocol uint8
	port     uint16
}

func (b *Box) formatSettings() formatSettings { return formatSettings{b.Format, b.Protocol, b.Port} }

func (f Format) encapsulation() *encapsulation {
	for _, e := range encapsulations {
		if e.format == f {
			return e
		}
	}
	return &ipipFormat
}

// Overhead returns the bytes that the format adds to a packet without options.
func (f Format) Overhead() int { return f.encapsulation().overhead }

// Formats returns the formats that a Box can be set to, by their names.
func Formats() map[string]Format {
	named := map[string]Format{}
	for _, e := range encapsulations {
		if e.name != "" {
			named[e.name] = e.format
		}
	}
	return named
}

// formatOf returns the format that h travels in.
func (b *Box) formatOf(h header) Format {
	switch {
	case h.is6():
		return ip6
	case h.size() > minHeader && b.Format == Option:
		return IPIP
	}
	return b.Format
}

// Translate addresses the packet at buf[b.Headroom():] to a locator, in place,
// whatever the table says. It returns nil, with buf unchanged, if the packet
// is malformed or would grow past 65,535 bytes.
func (b *Box) Translate(buf []byte, locator netip.Addr) []byte {
	h, ok := parse(buf[b.Headroom():], b.is6())
	if !ok || len(h)+b.formatOf(h).Overhead() > maxPacket {
		return nil
	}
	return b.translate(buf, h, locator)
}

// translate grows h toward the start of buf, of which it is a part.
func (b *Box) translate(buf []byte, h header, locator netip.Addr) header {
	e := b.formatOf(h).encapsulation()
	start := cap(buf) - cap(h)
	out := header(buf[start-e.overhead : start+len(h)])
	e.wrap(b.formatSettings(), out, h)
	out.setLength(len(out))
	out.setDestination(locator)
	out.setChecksum()
	return out
}

// Restore does to a packet what a core port does first, in place: it restores
// a translated packet or rewrites an ICMP error about one. The counters say
// which, and are empty for any other packet. Where a box would drop the
// packet, Restore leaves it unchanged and returns nil with the reason.
func (b *Box) Restore(packet []byte) ([]byte, Counters) {
	h, ok := parse(packet, b.is6())
	if !ok {
		return nil, DropMalformed.set()
	}
	return b.restore(h)
}

// restore tries every format of the family, whichever one the box sends.
func (b *Box) restore(h header) (header, Counters) {
	if !b.Range.Contains(h.destination()) {
		return b.rewriteICMP(h)
	}
	for _, e := range encapsulations {
		if e.ipv6 != h.is6() {
			continue
		}
		restored, counters := e.restore(b.formatSettings(), h)
		if counters != 0 {
			return restored, counters
		}
	}
	return b.rewriteICMP(h)
}

// restoreQuote is restore for the start of a packet. It also returns the format,
// which is nil if the packet was not a translated one.
func (b *Box) restoreQuote(quote header) (header, Counters, *encapsulation) {
	for _, e := range encapsulations {
		if e.ipv6 != quote.is6() {
			continue
		}
		restored, counters := e.restoreQuote(b.formatSettings(), quote)
		if counters != 0 {
			return restored, counters, e
		}
	}
	return nil, 0, nil
}
