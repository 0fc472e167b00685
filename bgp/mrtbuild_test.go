package bgp_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"net/netip"
	"slices"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// The records here are built by hand around GoBGP's encoding of attributes and
// messages, so that the reader is not checked against its own twin.

type mrtAttrs = []gobgp.PathAttributeInterface

func mrt16(v int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(v)) }
func mrt32(v int) []byte { return binary.BigEndian.AppendUint32(nil, uint32(v)) }

func mrtAddr(s string) []byte { return netip.MustParseAddr(s).AsSlice() }

func mrtRecord(kind, subtype int, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return slices.Concat(mrt32(1_600_000_000), mrt16(kind), mrt16(subtype), mrt32(len(body)), body)
}

func mrtEncoded(b []byte, err error) []byte {
	if err != nil {
		panic(err)
	}
	return b
}

func mrtPath(asns ...uint32) gobgp.PathAttributeInterface {
	return gobgp.NewPathAttributeAsPath([]gobgp.AsPathParamInterface{gobgp.NewAs4PathParam(2, asns)})
}

func mrtVia(nextHop string, asns ...uint32) mrtAttrs {
	return mrtAttrs{gobgp.NewPathAttributeOrigin(0), mrtPath(asns...), gobgp.NewPathAttributeNextHop(nextHop)}
}

// mrtViaNarrow is mrtVia as a speaker with 2-byte AS numbers passes it on.
func mrtViaNarrow(nextHop string, asns ...uint32) mrtAttrs {
	var narrow []uint16
	for _, asn := range asns {
		if asn > 0xffff {
			asn = gobgp.AS_TRANS
		}
		narrow = append(narrow, uint16(asn))
	}
	attrs := mrtVia(nextHop)
	attrs[1] = gobgp.NewPathAttributeAsPath([]gobgp.AsPathParamInterface{gobgp.NewAsPathParam(2, narrow)})
	return append(attrs, gobgp.NewPathAttributeAs4Path([]*gobgp.As4PathParam{gobgp.NewAs4PathParam(2, asns[1:])}))
}

// mrtList returns attributes after their length.
func mrtList(attrs mrtAttrs) []byte {
	var b []byte
	for _, a := range attrs {
		b = append(b, mrtEncoded(a.Serialize())...)
	}
	return append(mrt16(len(b)), b...)
}

func mrtPrefix(s string) *gobgp.IPAddrPrefix {
	p := netip.MustParsePrefix(s)
	return gobgp.NewIPAddrPrefix(uint8(p.Bits()), p.Addr().String())
}

// mrtIndex lists peers, whose AS numbers are 64501 and up.
func mrtIndex(peers ...string) []byte {
	body := slices.Concat(mrtAddr("10.0.0.1"), mrt16(4), []byte("view"), mrt16(len(peers)))
	for i, peer := range peers {
		addr := mrtAddr(peer)
		if len(addr) == 4 {
			body = slices.Concat(body, []byte{0}, addr, addr, mrt16(64501+i))
		} else {
			body = slices.Concat(body, []byte{3}, addr[12:], addr, mrt32(64501+i))
		}
	}
	return mrtRecord(13, 1, body)
}

func mrtEntry(peer int, attrs mrtAttrs) []byte {
	return slices.Concat(mrt16(peer), mrt32(0), mrtList(attrs))
}

func mrtRIB(subtype int, prefix string, entries ...[]byte) []byte {
	return mrtRecord(13, subtype, mrt32(0), mrtEncoded(mrtPrefix(prefix).Serialize()), mrt16(len(entries)), slices.Concat(entries...))
}

// mrtSession returns the start of a BGP4MP record for a peer in AS 64501.
func mrtSession(peer string, as4 bool) []byte {
	asn, addr, family := mrt16, mrtAddr(peer), 1
	if as4 {
		asn = mrt32
	}
	if len(addr) == 16 {
		family = 2
	}
	return slices.Concat(asn(64501), asn(65000), mrt16(0), mrt16(family), addr, make([]byte, len(addr)))
}

// mrtUpdate announces a prefix, or withdraws it if attrs is nil. An id other
// than 0 is sent as a path identifier.
func mrtUpdate(prefix string, id uint32, attrs mrtAttrs) []byte {
	nlri := []*gobgp.IPAddrPrefix{mrtPrefix(prefix)}
	nlri[0].SetPathLocalIdentifier(id)
	message := gobgp.NewBGPUpdateMessage(nil, attrs, nlri)
	if attrs == nil {
		message = gobgp.NewBGPUpdateMessage(nlri, nil, nil)
	}
	options := &gobgp.MarshallingOption{}
	if id != 0 {
		options.AddPath = map[gobgp.RouteFamily]gobgp.BGPAddPathMode{gobgp.RF_IPv4_UC: gobgp.BGP_ADD_PATH_BOTH}
	}
	return mrtEncoded(message.Serialize(options))
}

func mrtReach(nextHop string, prefix gobgp.AddrPrefixInterface) []byte {
	reach := gobgp.NewPathAttributeMpReachNLRI(nextHop, []gobgp.AddrPrefixInterface{prefix})
	return mrtEncoded(gobgp.NewBGPUpdateMessage(nil, mrtAttrs{gobgp.NewPathAttributeOrigin(0), mrtPath(64501, 7), reach}, nil).Serialize())
}

func mrtMessage(peer string, message []byte) []byte {
	return mrtRecord(16, 4, mrtSession(peer, true), message)
}

func mrtState(peer string, from, to int) []byte {
	return mrtRecord(16, 5, mrtSession(peer, true), mrt16(from), mrt16(to))
}

func mrtGzip(b []byte) []byte {
	var out bytes.Buffer
	z := gzip.NewWriter(&out)
	if _, err := z.Write(b); err != nil || z.Close() != nil {
		panic("compressing in memory failed")
	}
	return out.Bytes()
}
