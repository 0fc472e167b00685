package translate

// Sizes and field offsets of the IPv6 header (RFC 8200 section 3).
const (
	header6 = 40

	// MinMTU6 is the size of packet that every IPv6 path has to carry.
	MinMTU6 = 1280

	atPayloadLength = 4
	atNextHeader    = 6
	atHopLimit      = 7
	atSource6       = 8
	atDestination6  = 24

	flowLabelBits = 20

	protocolIPv6   = 41
	protocolICMPv6 = 58
)

// Extension headers (RFC 8200 section 4, RFC 4302).
const (
	nextHopByHop       = 0
	nextRouting        = 43
	nextFragment       = 44
	nextAuthentication = 51
	nextDestination    = 60

	// minExtension is also the size of a fragment header.
	minExtension = 8
	// protocolNone also stands for a header that cannot be found.
	protocolNone = 59
)

// skipExtensions is transport for IPv6.
func skipExtensions(h header) (protocol byte, data []byte, fragment bool) {
	for protocol, data = h[atNextHeader], h.payload(); ; {
		size := minExtension
		switch {
		case protocol != nextHopByHop && protocol != nextRouting && protocol != nextFragment && protocol != nextAuthentication && protocol != nextDestination:
			return protocol, data, fragment
		case len(data) < minExtension:
			return protocolNone, nil, fragment
		case protocol == nextAuthentication:
			size += int(data[1]) * 4
		case protocol != nextFragment:
			size += int(data[1]) * 8
		case header(data).word(2)>>3 != 0:
			return protocolNone, nil, true
		default:
			fragment = true
		}
		if size > len(data) {
			return protocolNone, nil, fragment
		}
		protocol, data = data[0], data[size:]
	}
}
