package translate

const (
	protocolIPIP       = 4
	protocolExperiment = 254 // RFC 3692
)

var ipipFormat = encapsulation{
	format: IPIP, name: "ipip", overhead: minHeader,
	wrap: func(s formatSettings, out, inner header) { wrapIPv4(out, inner, s.protocol) },
	restore: func(_ formatSettings, h header) (header, Counters) {
		if !isIPIP(h) {
			return nil, 0
		}
		return unwrap(h, h.payload())
	},
	restoreQuote: func(_ formatSettings, quote header) (header, Counters) {
		if !isIPIP(quote) {
			return nil, 0
		}
		return unwrapQuote(quote, quote.payload())
	},
}

func isIPIP(h header) bool {
	return h[atProtocol] == protocolExperiment || h[atProtocol] == protocolIPIP
}
