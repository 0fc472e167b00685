package session

import (
	"errors"

	"github.com/osrg/gobgp/v4/pkg/packet/bfd"
)

// Packet is a BFD control packet.
type Packet = bfd.BFDHeader

const (
	version = 1
	// The codec does not read these flags, which are in a packet's second byte.
	flagAuthentication = 1 << 2
	flagMultipoint     = 1 << 0
)

// Decode reads a UDP payload, and refuses what RFC 5880 section 6.8.6 says to discard.
func Decode(payload []byte) (Packet, error) {
	var p Packet
	// The length field may leave out padding at the end of the datagram.
	if len(payload) > 3 {
		payload = payload[:min(len(payload), int(payload[3]))]
	}
	if err := p.UnmarshalBinary(payload); err != nil {
		return p, err
	}
	switch {
	case p.Version != version:
		return p, errors.New("the version is not 1")
	case payload[1]&flagAuthentication != 0:
		return p, errors.New("the peer uses authentication, which asnfwd does not support")
	case payload[1]&flagMultipoint != 0:
		return p, errors.New("the multipoint flag is set")
	case p.DetectTimeMultiplier == 0:
		return p, errors.New("the multiplier is 0")
	case p.MyDiscriminator == 0:
		return p, errors.New("the sender's discriminator is 0")
	case p.YourDiscriminator == 0 && p.State != bfd.StateDown && p.State != bfd.StateAdminDown:
		return p, errors.New("the session is not down, but the packet does not name our discriminator")
	}
	return p, nil
}
