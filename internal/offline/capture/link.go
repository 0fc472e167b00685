package capture

import (
	"bytes"
	"encoding/binary"
)

// Link types of the tcpdump.org registry.
const (
	linkNull       = 0 // loopback and tunnels of BSD, macOS and Npcap
	linkEthernet   = 1
	linkPPP        = 9
	linkOldRaw     = 12 // what some writers put for linkRaw, and OpenBSD 14
	linkOpenBSDRaw = 14
	linkPPPSerial  = 50
	linkRaw        = 101
	linkCiscoHDLC  = 104
	linkLoop       = 108
	linkCooked     = 113
	linkIPv4       = 228
	linkIPv6       = 229
	linkCooked2    = 276 // what `tcpdump -i any` writes
)

// EtherTypes.
const (
	etherIPv4    = 0x0800
	etherIPv6    = 0x86dd
	etherVLAN    = 0x8100
	etherQinQ    = 0x88a8
	etherOldQinQ = 0x9100
	etherMPLS    = 0x8847
	etherPPPoE   = 0x8864
)

const (
	pppoeHeader = 6
	// pppoeLengthBack is how far PPPoE's length field lies before the packet.
	pppoeLengthBack = 4
)

// linkPayload returns what follows a frame's link header, and its EtherType.
// That is 0 for a frame that is too short.
func linkPayload(link uint16, frame []byte) (kind uint16, rest []byte, known bool) {
	switch link {
	case linkEthernet:
		kind, rest = typed(frame, 12, 14)
	case linkCooked:
		kind, rest = typed(frame, 14, 16)
	case linkCooked2:
		kind, rest = typed(frame, 0, 20)
	case linkCiscoHDLC:
		kind, rest = typed(frame, 2, 4)
	case linkPPP, linkPPPSerial:
		kind, rest = pppPayload(bytes.TrimPrefix(frame, []byte{0xff, 0x03}))
	case linkNull, linkLoop:
		// The family's number and byte order are those of the capturing system.
		kind, rest = byVersion(frame[min(4, len(frame)):])
	case linkRaw, linkOldRaw, linkOpenBSDRaw, linkIPv4, linkIPv6:
		kind, rest = byVersion(frame)
	default:
		return 0, nil, false
	}
	return kind, rest, true
}

// skipShims goes past VLAN tags, MPLS labels and PPPoE.
func skipShims(kind uint16, rest []byte) (_ uint16, _ []byte, pppoe bool) {
	for {
		switch {
		case kind == etherVLAN, kind == etherQinQ, kind == etherOldQinQ:
			kind, rest = typed(rest, 2, 4)
		case kind == etherMPLS && len(rest) >= 4:
			bottom := rest[2]&1 != 0
			rest = rest[4:]
			if bottom {
				kind, rest = byVersion(rest)
			}
		case kind == etherPPPoE && len(rest) >= pppoeHeader:
			kind, rest = pppPayload(rest[pppoeHeader:])
			return kind, rest, true
		default:
			return kind, rest, false
		}
	}
}

// typed reads a header of a fixed size that has a 16-bit type in it.
func typed(b []byte, at, size int) (uint16, []byte) {
	if len(b) < size {
		return 0, nil
	}
	return binary.BigEndian.Uint16(b[at:]), b[size:]
}

func pppPayload(b []byte) (uint16, []byte) {
	protocol, rest := typed(b, 0, 2)
	if protocol == 0x21 || protocol == 0x57 {
		return byVersion(rest)
	}
	return 0, nil
}

func byVersion(ip []byte) (uint16, []byte) {
	if len(ip) > 0 && ip[0]>>4 == 6 {
		return etherIPv6, ip
	}
	return etherIPv4, ip
}
