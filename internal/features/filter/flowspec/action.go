package flowspec

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/asnfwd/asnfwd/internal/box/acl"
)

// The path attributes that hold a route's actions.
const (
	ExtendedCommunities     = 16
	IPv6ExtendedCommunities = 25
)

// The extended communities of RFC 8955, section 7, and of the drafts on redirecting
// to an address.
const (
	rateBytes, ratePackets = 0x8006, 0x800c
	trafficAction          = 0x8007
	marking                = 0x8009

	redirectAS2, redirectIPv4, redirectAS4 = 0x8008, 0x8108, 0x8208
	redirectNextHop, redirectAddress       = 0x0800, 0x010c

	sampleBit, continueBit = 2, 1
)

// Action returns a rule that has only the action of a route's extended communities,
// of both sizes. An error says what cannot be enforced.
func Action(communities, ipv6Communities []byte) (r acl.Rule, err error) {
	errRedirect := errors.New("it redirects traffic")
	if len(ipv6Communities) > 0 {
		return r, errRedirect // No other action has this form.
	}
	rates, continues := map[uint16]float64{}, false
	for c := communities; len(c) >= 8; c = c[8:] {
		switch kind := binary.BigEndian.Uint16(c); kind {
		case rateBytes, ratePackets:
			rate := float64(math.Float32frombits(binary.BigEndian.Uint32(c[4:])))
			if other, twice := rates[kind]; twice {
				rate = min(rate, other)
			}
			rates[kind] = rate
		case trafficAction:
			continues = continues || c[7]&continueBit != 0
			if c[7]&sampleBit != 0 {
				return r, errors.New("it asks for traffic to be sampled")
			}
		case marking:
			return r, errors.New("it rewrites the DSCP")
		case redirectAS2, redirectIPv4, redirectAS4, redirectNextHop, redirectAddress:
			return r, errRedirect
		}
	}
	for kind, rate := range rates {
		switch {
		case rate <= 0:
			return acl.Rule{Action: acl.Drop}, nil
		case math.IsNaN(rate):
			err = errors.New("its rate is not a number")
		case kind == ratePackets:
			r = acl.Rule{Action: acl.Limit, Rate: rate, PerPacket: true}
		default:
			r = acl.Rule{Action: acl.Limit, Rate: 8 * rate}
		}
	}
	switch {
	case len(rates) > 1:
		err = errors.New("it limits both bytes and packets")
	case continues:
		err = errors.New("it asks for later rules to be applied as well")
	}
	return r, err
}
