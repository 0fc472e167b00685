package bgp

import (
	"encoding/binary"
	"net/netip"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

const defaultLocalPref = 100

// ip4 is an IPv4 address as the tables hold it; a netip.Addr is six times the size.
type ip4 uint32

func toIP4(a netip.Addr) ip4 {
	if !a.Is4() {
		return 0
	}
	b := a.As4()
	return ip4(binary.BigEndian.Uint32(b[:]))
}

func (a ip4) addr() netip.Addr {
	return netip.AddrFrom4([4]byte{byte(a >> 24), byte(a >> 16), byte(a >> 8), byte(a)})
}

// prefixKey is an IPv4 prefix without host bits: the address, then the length.
type prefixKey uint64

func makeKey(a ip4, bits uint8) prefixKey {
	return prefixKey(a&^ip4(uint64(1)<<(32-bits)-1))<<8 | prefixKey(bits)
}

func toKey(p netip.Prefix) prefixKey { return makeKey(toIP4(p.Addr()), uint8(p.Bits())) }

func (k prefixKey) ip() ip4              { return ip4(k >> 8) }
func (k prefixKey) bits() int            { return int(uint8(k)) }
func (k prefixKey) prefix() netip.Prefix { return netip.PrefixFrom(k.ip().addr(), k.bits()) }

// attrs are the attributes of the paths that one source sent together. They
// never change once they are in the RIB, so any goroutine may read them.
type attrs struct {
	from *source
	values
}

// values is comparable, so that a repeated announcement can be told from a change.
type values struct {
	path        asPath
	communities string // in wire form, as are large, clusters and other
	large       string
	clusters    string
	other       string // whole transitive attributes that are only passed on

	nextHop      ip4
	localPref    uint32
	med          uint32
	originator   ip4
	aggregatorAS uint32
	aggregator   ip4

	// originAS, firstAS and length are derived from path by setPath.
	originAS, firstAS uint32
	length            uint16

	origin uint8
	hasMED bool
	// own marks a route of ours or of a customer, which beats any feed's.
	own bool
}

func (v *values) setPath(p asPath) {
	length, first, origin := p.summary()
	v.path, v.length, v.firstAS, v.originAS = p, uint16(length), first, origin
}

func (v *values) native() bool { return v.own || v.path == "" }

func (v *values) hasCommunity(c gobgp.WellKnownCommunity) bool {
	for s := v.communities; s != ""; s = s[4:] {
		if be32(s) == uint32(c) {
			return true
		}
	}
	return false
}

// mayGoTo applies the well-known communities of RFC 1997.
func (v *values) mayGoTo(external bool) bool {
	if v.hasCommunity(gobgp.COMMUNITY_NO_ADVERTISE) {
		return false
	}
	return !external || !v.hasCommunity(gobgp.COMMUNITY_NO_EXPORT) && !v.hasCommunity(gobgp.COMMUNITY_NO_EXPORT_SUBCONFED)
}

// words returns 4-byte values in wire form.
func words(vs ...uint32) string {
	b := make([]byte, 0, 4*len(vs))
	for _, v := range vs {
		b = binary.BigEndian.AppendUint32(b, v)
	}
	return string(b)
}
