package translate

// ip6 is the one format of IPv6: a second IPv6 header (RFC 2473).
const ip6 Format = 0xff

var ip6Format = encapsulation{
	format: ip6, ipv6: true, overhead: header6,
	wrap: func(_ formatSettings, out, inner header) {
		// The flow label lets the core spread flows whose ports it cannot see (RFC 6438).
		label := max(flowHash(inner)>>(32-flowLabelBits), 1)
		copy(out, inner[:header6])
		out[1] = out[1]&0xf0 | byte(label>>16)
		out.setWord(2, uint16(label))
		out[atNextHeader] = protocolIPv6
	},
	restore: func(_ formatSettings, h header) (header, Counters) {
		if h[atNextHeader] != protocolIPv6 {
			return nil, 0
		}
		return unwrap(h, h.payload())
	},
	restoreQuote: func(_ formatSettings, quote header) (header, Counters) {
		if quote[atNextHeader] != protocolIPv6 {
			return nil, 0
		}
		return unwrapQuote(quote, quote.payload())
	},
}
