package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

const (
	flagOptional   = byte(gobgp.BGP_ATTR_FLAG_OPTIONAL)
	flagTransitive = byte(gobgp.BGP_ATTR_FLAG_TRANSITIVE)
	flagPartial    = byte(gobgp.BGP_ATTR_FLAG_PARTIAL)
	flagExtended   = byte(gobgp.BGP_ATTR_FLAG_EXTENDED_LENGTH)
)

// parse reads a list of attributes as RFC 7606 asks: most faults withdraw the
// routes, a few only discard the attribute, and an error ends the session.
func (d *Decoder) parse(p *parsed, b []byte) error {
	p.LocalPref = DefaultLocalPref
	for len(b) > 0 {
		head := 3
		if b[0]&flagExtended != 0 {
			head = 4
		}
		size := 0
		for i := 2; i < head && i < len(b); i++ {
			size = size<<8 | int(b[i])
		}
		if len(b) < head+size {
			if len(b) > 1 && isMultiprotocol(gobgp.BGPAttrType(b[1])) {
				return updateError(gobgp.BGP_ERROR_SUB_OPTIONAL_ATTRIBUTE_ERROR, "a multiprotocol attribute is cut short")
			}
			p.Malformed = errors.New("an attribute runs past the end of the list")
			break
		}
		kind, whole, value := gobgp.BGPAttrType(b[1]), b[:head+size], b[head:head+size]
		b = b[head+size:]
		repeated := p.seen[kind]
		p.seen[kind] = true
		switch {
		case isMultiprotocol(kind):
			if repeated || !d.multiprotocol(p, kind, value) {
				return updateError(gobgp.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "%v is malformed or repeated", kind)
			}
		case repeated || d.External && isInternalOnly(kind):
		default:
			if err := d.attribute(p, kind, whole, value); err != nil && !isDiscardable(kind) && p.Malformed == nil {
				p.Malformed = fmt.Errorf("%v: %w", kind, err)
			}
		}
	}
	if !d.AS4 {
		p.widen()
	}
	return nil
}

func isMultiprotocol(t gobgp.BGPAttrType) bool {
	return t == gobgp.BGP_ATTR_TYPE_MP_REACH_NLRI || t == gobgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI
}

func isInternalOnly(t gobgp.BGPAttrType) bool {
	return t == gobgp.BGP_ATTR_TYPE_LOCAL_PREF || t == gobgp.BGP_ATTR_TYPE_ORIGINATOR_ID || t == gobgp.BGP_ATTR_TYPE_CLUSTER_LIST
}

func isDiscardable(t gobgp.BGPAttrType) bool {
	return t == gobgp.BGP_ATTR_TYPE_ATOMIC_AGGREGATE || t == gobgp.BGP_ATTR_TYPE_AGGREGATOR ||
		t == gobgp.BGP_ATTR_TYPE_AS4_PATH || t == gobgp.BGP_ATTR_TYPE_AS4_AGGREGATOR
}

// widen applies AS4_PATH and AS4_AGGREGATOR (RFC 6793 §4.2.3).
func (p *parsed) widen() {
	if p.as4Aggregator != nil && p.AggregatorAS != 0 {
		if p.AggregatorAS != gobgp.AS_TRANS {
			return
		}
		p.AggregatorAS = p.as4Aggregator.AS
	}
	if p.as4Path != "" {
		p.Path = p.Path.merge(p.as4Path)
	}
}

// multiprotocol parses MP_REACH_NLRI or MP_UNREACH_NLRI, and fails if it cannot tell
// the family. GoBGP's codec is not used, because it allocates several objects a
// prefix.
func (d *Decoder) multiprotocol(p *parsed, kind gobgp.BGPAttrType, v []byte) bool {
	reach := kind == gobgp.BGP_ATTR_TYPE_MP_REACH_NLRI
	// A RIB entry keeps only the next hop and its length (RFC 6396 §4.3.4).
	if d.File && reach && len(v) > 0 && v[0] != 0 && int(v[0]) == len(v)-1 {
		p.reach.nextHop = globalNextHop(v[1:])
		return true
	}
	if len(v) < 3 {
		return false
	}
	family, known := FamilyByCode(binary.BigEndian.Uint16(v), v[2])
	switch {
	case d.takeFlows(p, reach, v):
	case !known || !d.Families.Has(family):
		p.OtherFamily = true
	case !reach:
		p.unreach = nlri{family: family, prefixes: v[3:]}
	case len(v) < 5 || len(v) < 5+int(v[3]):
		p.breaks(family, updateError(gobgp.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "%v is cut short", kind))
	default:
		p.reach = nlri{family, v[5+int(v[3]):], globalNextHop(v[4 : 4+int(v[3])])}
	}
	return true
}

// globalNextHop leaves out the link-local address that may follow (RFC 2545 §3).
func globalNextHop(b []byte) netip.Addr {
	if len(b) == 32 {
		b = b[:16]
	}
	a, _ := netip.AddrFromSlice(b)
	return a
}

var errLength = errors.New("wrong length")

func (d *Decoder) attribute(p *parsed, kind gobgp.BGPAttrType, whole, value []byte) (err error) {
	flags := whole[0]
	switch {
	case kind > gobgp.BGP_ATTR_TYPE_CLUSTER_LIST && kind != gobgp.BGP_ATTR_TYPE_LARGE_COMMUNITY &&
		kind != gobgp.BGP_ATTR_TYPE_AS4_PATH && kind != gobgp.BGP_ATTR_TYPE_AS4_AGGREGATOR, kind == 0:
		return p.passOn(kind, flags, value)
	case !d.File && (flags^byte(gobgp.PathAttrFlags[kind]))&(flagOptional|flagTransitive) != 0:
		return errors.New("wrong flags")
	case kind == gobgp.BGP_ATTR_TYPE_AS_PATH && d.AS4:
		p.Path, err = parsePath(value, 4)
		return err
	case kind == gobgp.BGP_ATTR_TYPE_AS_PATH:
		p.Path, err = parsePath(value, 2)
		return err
	case kind == gobgp.BGP_ATTR_TYPE_AS4_PATH:
		p.as4Path, err = parsePath(value, 4)
		return err
	case len(value) == 0 && kind != gobgp.BGP_ATTR_TYPE_ATOMIC_AGGREGATE:
		return errLength
	}

	// GoBGP is stricter about flags than RFC 7606 §3, so it gets a copy with the
	// standard flags.
	var scratch [64]byte
	whole = append(scratch[:0], whole...)
	whole[0] = flags&flagExtended | byte(gobgp.PathAttrFlags[kind])
	attr, err := gobgp.GetPathAttribute(whole)
	if err == nil {
		err = attr.DecodeFromBytes(whole)
	}
	if err != nil {
		return err
	}
	return d.take(p, attr, value)
}

func (d *Decoder) take(p *parsed, attr gobgp.PathAttributeInterface, value []byte) error {
	switch a := attr.(type) {
	case *gobgp.PathAttributeOrigin:
		p.Origin = a.Value
		if a.Value > gobgp.BGP_ORIGIN_ATTR_TYPE_INCOMPLETE {
			return errors.New("undefined value")
		}
	case *gobgp.PathAttributeNextHop:
		if len(value) != 4 {
			return errLength
		}
		p.NextHop = netip.AddrFrom4([4]byte(value))
	case *gobgp.PathAttributeMultiExitDisc:
		p.MED, p.HasMED = a.Value, true
	case *gobgp.PathAttributeLocalPref:
		p.LocalPref = a.Value
	case *gobgp.PathAttributeAtomicAggregate:
		p.Other += string(appendAttribute(nil, a.Type, ""))
	case *gobgp.PathAttributeAggregator:
		if d.AS4 != (len(value) == 8) {
			return errLength
		}
		p.AggregatorAS, p.Aggregator = a.Value.AS, binary.BigEndian.Uint32(value[len(value)-4:])
	case *gobgp.PathAttributeAs4Aggregator:
		p.as4Aggregator = &a.Value
	case *gobgp.PathAttributeCommunities:
		p.Communities = string(value)
	case *gobgp.PathAttributeLargeCommunities:
		p.Large = string(value)
	case *gobgp.PathAttributeOriginatorId:
		p.Originator = binary.BigEndian.Uint32(value)
	case *gobgp.PathAttributeClusterList:
		p.Clusters = string(value)
	}
	return nil
}

// passOn keeps an optional transitive attribute that means nothing to us,
// marked as partial (RFC 4271 §5).
func (p *parsed) passOn(kind gobgp.BGPAttrType, flags byte, value []byte) error {
	switch {
	case flags&flagOptional == 0:
		return errors.New("unknown, yet marked as well-known")
	case kind == gobgp.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES && (len(value) == 0 || len(value)%8 != 0):
		return errLength
	case flags&flagTransitive != 0:
		p.Other += string(appendFlagged(nil, flagOptional|flagTransitive|flagPartial, kind, string(value)))
	}
	return nil
}
