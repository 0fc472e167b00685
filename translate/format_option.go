package translate

// The option is its type and length, the destination, a no-op and an end of options.
const (
	// addressOption is the experimental type of RFC 4727 with the copy bit set,
	// so every fragment that a router makes can be restored by itself.
	addressOption     = 0xde
	addressOptionSize = 8
)

var optionFormat = encapsulation{
	format: Option, name: "option", overhead: addressOptionSize,
	wrap: func(_ formatSettings, out, inner header) {
		copy(out, inner[:minHeader])
		out.setSize(minHeader + addressOptionSize)
		option := out[minHeader:]
		option[0], option[1], option[6], option[7] = addressOption, addressOptionSize, optionNOP, optionEnd
		copy(option[2:6], out[atDestination:])
	},
	restore: func(_ formatSettings, h header) (header, Counters) {
		return removeAddressOption(h, Restored)
	},
	restoreQuote: func(_ formatSettings, quote header) (header, Counters) {
		if quote.length() < quote.size() {
			return nil, 0
		}
		return removeAddressOption(quote, ICMPRewritten)
	},
}

// findAddressOption returns the offset of our option, or 0. The 2017 prototype
// appended it to the host's options, padding and all, so the search goes on past
// an end-of-options byte and the last match wins.
func findAddressOption(h header) (found int) {
	for at := minHeader; at < h.size(); {
		n := optionSize(h[at:h.size()])
		if n == 0 {
			break
		}
		if h[at] == addressOption && n == addressOptionSize {
			found = at
		}
		at += n
	}
	return found
}

// removeAddressOption restores a packet or a quote, if it has the option.
func removeAddressOption(h header, counter Counter) (header, Counters) {
	at := findAddressOption(h)
	if at == 0 {
		return nil, 0
	}
	copy(h[atDestination:minHeader], h[at+2:])
	copy(h[addressOptionSize:], h[:at])
	h = h[addressOptionSize:]
	h.setSize(h.size() - addressOptionSize)
	h.setLength(h.length() - addressOptionSize)
	h.setChecksum()
	return h, counter.set()
}
