package wire

import (
	"encoding/binary"
	"net/netip"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// The frame of a message.
const (
	HeaderSize = gobgp.BGP_HEADER_LENGTH
	MaxMessage = gobgp.BGP_MAX_MESSAGE_LENGTH
	Marker     = "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff"
)

func appendAttribute(b []byte, kind gobgp.BGPAttrType, value string) []byte {
	return appendFlagged(b, byte(gobgp.PathAttrFlags[kind]), kind, value)
}

func appendFlagged(b []byte, flags byte, kind gobgp.BGPAttrType, value string) []byte {
	if len(value) > 255 {
		b = append(b, flags|flagExtended, byte(kind), byte(len(value)>>8))
	} else {
		b = append(b, flags, byte(kind))
	}
	return append(append(b, byte(len(value))), value...)
}

// appendTo appends the attributes for a neighbor with 4-byte or 2-byte AS
// numbers. Only an internal one is sent LOCAL_PREF and the reflection attributes.
func (a *Attrs) appendTo(b []byte, as4, internal bool) []byte {
	add := func(present bool, kind gobgp.BGPAttrType, value string) {
		if present {
			b = appendAttribute(b, kind, value)
		}
	}
	word := func(present bool, kind gobgp.BGPAttrType, value uint32) {
		if present {
			b = binary.BigEndian.AppendUint32(append(b, byte(gobgp.PathAttrFlags[kind]), byte(kind), 4), value)
		}
	}
	path, lossy, aggregator := string(a.Path), false, ""
	if a.AggregatorAS != 0 {
		aggregator = Words(a.AggregatorAS, a.Aggregator)
	}
	short := aggregator
	if !as4 {
		var narrow []byte
		narrow, lossy = a.Path.narrow()
		path, short = string(narrow), Words(uint32(NarrowASN(a.AggregatorAS)), a.Aggregator)[2:]
	}
	b = append(b, flagTransitive, byte(gobgp.BGP_ATTR_TYPE_ORIGIN), 1, a.Origin)
	add(true, gobgp.BGP_ATTR_TYPE_AS_PATH, path)
	word(a.NextHop.Is4(), gobgp.BGP_ATTR_TYPE_NEXT_HOP, RouterID(a.NextHop))
	word(a.HasMED, gobgp.BGP_ATTR_TYPE_MULTI_EXIT_DISC, a.MED)
	word(internal, gobgp.BGP_ATTR_TYPE_LOCAL_PREF, a.LocalPref)
	add(aggregator != "", gobgp.BGP_ATTR_TYPE_AGGREGATOR, short)
	add(a.Communities != "", gobgp.BGP_ATTR_TYPE_COMMUNITIES, a.Communities)
	word(internal && a.Originator != 0, gobgp.BGP_ATTR_TYPE_ORIGINATOR_ID, a.Originator)
	add(internal && a.Clusters != "", gobgp.BGP_ATTR_TYPE_CLUSTER_LIST, a.Clusters)
	if lossy {
		add(true, gobgp.BGP_ATTR_TYPE_AS4_PATH, string(a.Path.WithoutConfed()))
	}
	add(!as4 && a.AggregatorAS > 0xffff, gobgp.BGP_ATTR_TYPE_AS4_AGGREGATOR, aggregator)
	add(a.Large != "", gobgp.BGP_ATTR_TYPE_LARGE_COMMUNITY, a.Large)
	return append(b, a.Other...)
}

// AppendMessage appends a message whose body is in parts.
func AppendMessage(b []byte, kind byte, parts ...[]byte) []byte {
	size := HeaderSize
	for _, p := range parts {
		size += len(p)
	}
	b = append(append(b, Marker...), byte(size>>8), byte(size), kind)
	for _, p := range parts {
		b = append(b, p...)
	}
	return b
}

// Encoder writes the UPDATEs of one family for one neighbor.
type Encoder struct {
	Family                 Family
	AS4, Internal, AddPath bool
}

// Encoded are attributes ready to be sent. The zero value stands for withdrawal.
type Encoded struct {
	attributes []byte
	nextHop    netip.Addr
}

// Encode takes attributes whose next hop is of the encoder's family.
func (e Encoder) Encode(a *Attrs) Encoded {
	return Encoded{a.appendTo(make([]byte, 0, 64+len(a.Path)), e.AS4, e.Internal), a.NextHop}
}

// Fits reports whether one UPDATE can hold a prefix with some attributes.
func (e Encoder) Fits(a Encoded, p netip.Prefix) bool { return e.sizeOf(p) <= e.room(a) }

// room returns how many bytes of an UPDATE are left for prefixes.
func (e Encoder) room(a Encoded) int {
	room := MaxMessage - HeaderSize - 4 - len(a.attributes)
	if e.Family == IPv4 {
		return room
	}
	// The attribute's header has a second length byte only if the value needs it.
	head := len(e.multiprotocolHead(a))
	room -= 3 + head
	if head+room > 255 {
		room--
	}
	return room
}

func (e Encoder) multiprotocolHead(a Encoded) []byte {
	head := append(make([]byte, 0, 21), 0, byte(e.Family.afi()), gobgp.SAFI_UNICAST)
	if a.attributes == nil {
		return head
	}
	hop := a.nextHop.As16()
	return append(append(append(head, byte(len(hop))), hop[:]...), 0)
}

func (e Encoder) sizeOf(p netip.Prefix) int {
	size := 1 + (p.Bits()+7)/8
	if e.AddPath {
		size += 4
	}
	return size
}

// AppendUpdates packs the prefixes of changes, each of which fits, into as few
// UPDATEs as hold them. It does not read their Attrs.
func (e Encoder) AppendUpdates(b []byte, a Encoded, changes []Change) []byte {
	var scratch [MaxMessage + 16]byte
	for room := e.room(a); len(changes) > 0; {
		list := scratch[:0]
		for ; len(changes) > 0 && (len(list) == 0 || len(list)+e.sizeOf(changes[0].Prefix) <= room); changes = changes[1:] {
			c := &changes[0]
			if e.AddPath {
				list = binary.BigEndian.AppendUint32(list, c.ID)
			}
			address := c.Prefix.Addr().As16()
			list = append(append(list, byte(c.Prefix.Bits())), address[16-e.Family.Size():][:(c.Prefix.Bits()+7)/8]...)
		}
		b = e.appendUpdate(b, a, list)
	}
	return b
}

func (e Encoder) appendUpdate(b []byte, a Encoded, list []byte) []byte {
	var withdrawn, first []byte
	switch kind := gobgp.BGP_ATTR_TYPE_MP_REACH_NLRI; {
	case e.Family != IPv4:
		if a.attributes == nil {
			kind = gobgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI
		}
		// RFC 7606 §5.1 has this attribute come first.
		first, list = appendAttribute(nil, kind, string(append(e.multiprotocolHead(a), list...))), nil
	case a.attributes == nil:
		withdrawn, list = list, nil
	}
	size := len(first) + len(a.attributes)
	return AppendMessage(b, gobgp.BGP_MSG_UPDATE, []byte{byte(len(withdrawn) >> 8), byte(len(withdrawn))}, withdrawn,
		[]byte{byte(size >> 8), byte(size)}, first, a.attributes, list)
}

// AppendEndOfRIB appends the marker of RFC 4724 §2.
func (e Encoder) AppendEndOfRIB(b []byte) []byte { return e.appendUpdate(b, Encoded{}, nil) }

// AppendRefresh appends a request to repeat a family's routes (RFC 2918).
func AppendRefresh(b []byte, f Family) []byte {
	return AppendMessage(b, gobgp.BGP_MSG_ROUTE_REFRESH, []byte{0, byte(f.afi()), 0, gobgp.SAFI_UNICAST})
}
