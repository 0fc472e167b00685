package bgp

import (
	"encoding/binary"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

const (
	headerSize = gobgp.BGP_HEADER_LENGTH
	maxMessage = gobgp.BGP_MAX_MESSAGE_LENGTH
	// maxAttributes leaves room for the length fields and one prefix.
	maxAttributes = maxMessage - headerSize - 4 - 9
	marker        = "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff"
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

// appendTo appends the attributes for a neighbour with 4-byte or 2-byte AS
// numbers. Only an internal one is sent LOCAL_PREF and the reflection attributes.
func (v *values) appendTo(b []byte, as4, internal bool) []byte {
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
	path, lossy, aggregator := string(v.path), false, ""
	if v.aggregatorAS != 0 {
		aggregator = words(v.aggregatorAS, uint32(v.aggregator))
	}
	short := aggregator
	if !as4 {
		var narrow []byte
		narrow, lossy = v.path.narrow()
		path, short = string(narrow), words(uint32(narrowASN(v.aggregatorAS)), uint32(v.aggregator))[2:]
	}
	b = append(b, flagTransitive, byte(gobgp.BGP_ATTR_TYPE_ORIGIN), 1, v.origin)
	add(true, gobgp.BGP_ATTR_TYPE_AS_PATH, path)
	word(true, gobgp.BGP_ATTR_TYPE_NEXT_HOP, uint32(v.nextHop))
	word(v.hasMED, gobgp.BGP_ATTR_TYPE_MULTI_EXIT_DISC, v.med)
	word(internal, gobgp.BGP_ATTR_TYPE_LOCAL_PREF, v.localPref)
	add(aggregator != "", gobgp.BGP_ATTR_TYPE_AGGREGATOR, short)
	add(v.communities != "", gobgp.BGP_ATTR_TYPE_COMMUNITIES, v.communities)
	word(internal && v.originator != 0, gobgp.BGP_ATTR_TYPE_ORIGINATOR_ID, uint32(v.originator))
	add(internal && v.clusters != "", gobgp.BGP_ATTR_TYPE_CLUSTER_LIST, v.clusters)
	if lossy {
		add(true, gobgp.BGP_ATTR_TYPE_AS4_PATH, string(v.path.withoutConfed()))
	}
	add(!as4 && v.aggregatorAS > 0xffff, gobgp.BGP_ATTR_TYPE_AS4_AGGREGATOR, aggregator)
	add(v.large != "", gobgp.BGP_ATTR_TYPE_LARGE_COMMUNITY, v.large)
	return append(b, v.other...)
}

// appendMessage appends a header for a message whose body is in parts.
func appendMessage(b []byte, kind byte, parts ...[]byte) []byte {
	size := headerSize
	for _, p := range parts {
		size += len(p)
	}
	b = append(append(b, marker...), byte(size>>8), byte(size), kind)
	for _, p := range parts {
		b = append(b, p...)
	}
	return b
}

// appendUpdates packs the prefixes of changes into as few UPDATEs as hold
// them: announced with the encoded attributes, or withdrawn if there are none.
func appendUpdates(b, attributes []byte, changes []change, addPath bool) []byte {
	var scratch [maxMessage]byte
	for len(changes) > 0 {
		nlri := scratch[:0]
		for len(changes) > 0 && len(attributes)+len(nlri) <= maxAttributes {
			c := changes[0]
			changes = changes[1:]
			if addPath {
				nlri = binary.BigEndian.AppendUint32(nlri, c.id)
			}
			nlri = binary.BigEndian.AppendUint32(append(nlri, byte(c.key.bits())), uint32(c.key.ip()))
			nlri = nlri[:len(nlri)-4+(c.key.bits()+7)/8]
		}
		if len(attributes) == 0 {
			b = appendMessage(b, gobgp.BGP_MSG_UPDATE, []byte{byte(len(nlri) >> 8), byte(len(nlri))}, nlri, []byte{0, 0})
		} else {
			b = appendMessage(b, gobgp.BGP_MSG_UPDATE, []byte{0, 0, byte(len(attributes) >> 8), byte(len(attributes))}, attributes, nlri)
		}
	}
	return b
}

// appendEndOfRIB appends the marker of RFC 4724 §2.
func appendEndOfRIB(b []byte) []byte {
	return appendMessage(b, gobgp.BGP_MSG_UPDATE, []byte{0, 0, 0, 0})
}
