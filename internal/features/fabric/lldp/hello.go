// Package lldp lets a node discover its neighbor on each port. It holds the frames of
// IEEE 802.1AB and the state machine of one port. It does no I/O and reads no clock.
package lldp

import (
	"bytes"
	"encoding/binary"
	"time"

	"github.com/asnfwd/asnfwd/internal/features/fabric/ether"
)

// EtherType is LLDP's.
const EtherType = 0x88cc

// Group is the "nearest bridge" address, which no switch passes on.
var Group = ether.MAC{0x01, 0x80, 0xc2, 0, 0, 0x0e}

// The types and subtypes of IEEE 802.1AB, clause 8.
const (
	typeEnd          = 0
	typeChassis      = 1
	typePort         = 2
	typeTTL          = 3
	typeSystemName   = 5
	typeOrganization = 127

	chassisLocal  = 7
	portInterface = 5

	headerSize = 14
	minFrame   = 60
)

// factsTLV starts the organizationally specific TLV that holds Facts: a locally
// administered OUI, and subtype 1. A later release may make the TLV longer.
var factsTLV = []byte{0x02, 'a', 's', 1}

// Hello is the LLDP frame that a node sends on a port.
type Hello struct {
	Node, Port string
	MAC        ether.MAC
	// Leaving says that the node stops forwarding.
	Leaving bool
	Facts
}

// Facts holds what the standard TLVs have no place for. Its fields are in wire order.
type Facts struct {
	Self Identity
	// Hears is the neighbor's port that this port hears. It is zero if there is none,
	// and severalPeers if there is more than one.
	Hears     Identity
	Key, Cost uint32
	MTU       uint16
	Box       bool
	// Survives says that the node forwards without its daemon.
	Survives bool
	// Starting says that the node has not listened long enough to know Hears.
	Starting bool
}

// Identity is a port, by its node's router ID and its number.
type Identity struct {
	Router [4]byte
	Number uint16
}

var severalPeers = Identity{[4]byte{255, 255, 255, 255}, 0}

// Frame encodes the hello. The destination is Group, or for an echo the MAC address of
// a silent relay, whose XDP program sends the frame back.
func (h Hello) Frame(to ether.MAC) []byte {
	frame := binary.BigEndian.AppendUint16(append(to[:], h.MAC[:]...), EtherType)
	add := func(kind int, value []byte) {
		frame = append(binary.BigEndian.AppendUint16(frame, uint16(kind<<9|len(value))), value...)
	}
	ttl := byte((Timeout + time.Second - 1) / time.Second)
	if h.Leaving {
		ttl = 0
	}
	add(typeChassis, append([]byte{chassisLocal}, h.Node...))
	add(typePort, append([]byte{portInterface}, h.Port...))
	add(typeTTL, []byte{0, ttl})
	add(typeSystemName, []byte(h.Node))
	facts, _ := binary.Append(bytes.Clone(factsTLV), binary.BigEndian, h.Facts) // Facts has a fixed size.
	add(typeOrganization, facts)
	add(typeEnd, nil)
	return append(frame, make([]byte, max(0, minFrame-len(frame)))...)
}

// Parse reads a node's hello. It refuses anybody else's LLDP, such as that of
// an lldpd on the same machine.
func Parse(frame []byte) (h Hello, ok bool) {
	if len(frame) < headerSize {
		return h, false
	}
	h.MAC = ether.MAC(frame[6:])
	for rest := frame[headerSize:]; len(rest) >= 2; {
		kind, size := int(rest[0]>>1), int(binary.BigEndian.Uint16(rest)&0x1ff)
		if kind == typeEnd {
			break
		} else if len(rest) < 2+size {
			return h, false
		}
		value := rest[2 : 2+size]
		switch rest = rest[2+size:]; {
		case kind == typeChassis && size > 1:
			h.Node = string(value[1:])
		case kind == typePort && size > 1:
			h.Port = string(value[1:])
		case kind == typeTTL && size == 2:
			h.Leaving = value[0]|value[1] == 0
		case kind == typeOrganization && bytes.HasPrefix(value, factsTLV):
			_, err := binary.Decode(value[len(factsTLV):], binary.BigEndian, &h.Facts)
			ok = err == nil
		}
	}
	return h, ok && h.Node != "" && h.Self.Number != 0
}
