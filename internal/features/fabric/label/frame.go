package label

import "encoding/binary"

// The EtherTypes of the two formats, which IEEE 802 keeps for local use.
const (
	TypeStack = 0x88b5
	TypeKey   = 0x88b6
)

// The limits of the formats.
const (
	MaxBits    = 96
	MaxEntries = 16
	// HopLimit is the initial hop limit of a frame in the key format.
	HopLimit = 64
)

// Offsets in a frame, and sizes.
const (
	atType  = 12
	atInner = 14
	atHops  = 16
	atLabel = 18
	atEntry = 16

	ethernetSize = 14
	keyOverhead  = 16
	entrySize    = 3
)

// Format is the way that a frame carries its path.
type Format string

// The formats. Key and Stack can be configured. Plain and TooLong only result from
// For.
const (
	Key   Format = "key"
	Stack Format = "stack"
	// Plain is for a cable between two boxes, which has no relay to instruct.
	Plain Format = "plain"
	// TooLong is for a path that fits neither format.
	TooLong Format = "too_long"
)

// For returns the format that a path uses if f is the preferred one.
func (f Format) For(relays int, l Label) Format {
	fitsKey, fitsStack := l.Bits() <= MaxBits && relays < HopLimit, relays <= MaxEntries
	switch {
	case relays == 0:
		return Plain
	case fitsStack && (f == Stack || !fitsKey):
		return Stack
	case fitsKey:
		return Key
	}
	return TooLong
}

// Header is what a format adds to a frame: its own EtherType, and then the bytes that
// follow the inner EtherType.
type Header []byte

// Header returns the header of a path whose label is l, in a format that For
// has chosen. Its length is what the format adds to a frame.
func (f Format) Header(hops []Hop, l Label) Header {
	switch f {
	case Key:
		h := make(Header, keyOverhead)
		binary.BigEndian.PutUint16(h, TypeKey)
		h[2] = HopLimit
		l.number().FillBytes(h[4:])
		return h
	case Stack:
		h := binary.BigEndian.AppendUint16(nil, TypeStack)
		for _, hop := range hops {
			h = append(binary.BigEndian.AppendUint16(h, uint16(hop.Port)), 0)
		}
		h[len(h)-1] = 1
		return h
	}
	return nil
}

// Push labels the packet at buf[start:], and returns the frame with its MAC addresses
// unset. buf needs room for the Ethernet header and h before start.
func (h Header) Push(buf []byte, start int, etherType uint16) []byte {
	frame := buf[start-len(h)-ethernetSize:]
	if len(h) == 0 {
		binary.BigEndian.PutUint16(frame[atType:], etherType)
		return frame
	}
	copy(frame[atType:], h[:2])
	binary.BigEndian.PutUint16(frame[atInner:], etherType)
	copy(frame[atInner+2:], h[2:])
	return frame
}

// Fault is the reason why a frame cannot be forwarded.
type Fault uint8

// The faults.
const (
	None Fault = iota
	CutShort
	HopLimitSpent
	// NoKey is for a frame in the key format at a relay that has no key yet.
	NoKey
)

// Relay forwards a labelled frame in place, except that it does not set the MAC
// addresses. It returns the frame and its output port.
func Relay(frame []byte, key uint32) (out []byte, port int, fault Fault) {
	if len(frame) < atEntry+entrySize {
		return nil, 0, CutShort
	}
	if binary.BigEndian.Uint16(frame[atType:]) == TypeStack {
		return popEntry(frame)
	}
	switch {
	case len(frame) < ethernetSize+keyOverhead:
		return nil, 0, CutShort
	case frame[atHops] <= 1:
		return nil, 0, HopLimitSpent
	case key == 0:
		return nil, 0, NoKey
	}
	frame[atHops]--
	high := binary.BigEndian.Uint64(frame[atLabel:]) % uint64(key)
	return frame, int((high<<32 | uint64(binary.BigEndian.Uint32(frame[atLabel+8:]))) % uint64(key)), None
}

func popEntry(frame []byte) (out []byte, port int, fault Fault) {
	port, last := int(binary.BigEndian.Uint16(frame[atEntry:])), frame[atEntry+2] != 0
	switch {
	case last:
		return remove(frame, 2+entrySize), port, None
	case len(frame) < atEntry+2*entrySize:
		return nil, 0, CutShort
	}
	copy(frame[entrySize:], frame[:atEntry])
	return frame[entrySize:], port, None
}

// Pop removes the label of a frame in the key format, in place, as the last box does.
func Pop(frame []byte) ([]byte, Fault) {
	if len(frame) < ethernetSize+keyOverhead {
		return nil, CutShort
	}
	return remove(frame, keyOverhead), None
}

func remove(frame []byte, overhead int) []byte {
	copy(frame[overhead+atType:], frame[atInner:atInner+2])
	copy(frame[overhead:], frame[:atType])
	return frame[overhead:]
}
