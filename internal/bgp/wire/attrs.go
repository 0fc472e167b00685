// Package wire turns BGP messages into plain values and back. It keeps no state about
// routes and does no I/O. It uses GoBGP's codecs wherever they are correct and fast
// enough. Where it does not, a comment gives the reason.
package wire

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"
)

// DefaultLocalPref is the LOCAL_PREF of a route that has none.
const DefaultLocalPref = 100

// Attrs are a path's attributes. They are comparable.
type Attrs struct {
	Path        ASPath
	Communities string // in wire form, as are Large, Clusters and Other
	Large       string
	Clusters    string
	Other       string // whole transitive attributes that are only passed on

	// NextHop is the global one, if there is a link-local one too.
	NextHop                  netip.Addr
	LocalPref, MED           uint32
	Originator               uint32
	AggregatorAS, Aggregator uint32
	Origin                   uint8
	HasMED                   bool
}

// The values of Attrs.Origin.
const (
	OriginIGP = iota
	OriginEGP
	OriginIncomplete
)

// LargeSize is the size of a large community.
const LargeSize = 12

// Well-known communities, of RFC 1997, 3765, 7999, 8326 and 9494.
const (
	GracefulShutdown  uint32 = 0xffff0000
	LongLivedStale    uint32 = 0xffff0006
	NoLongLived       uint32 = 0xffff0007
	Blackhole         uint32 = 0xffff029a
	NoExport          uint32 = 0xffffff01
	NoAdvertise       uint32 = 0xffffff02
	NoExportSubconfed uint32 = 0xffffff03
	NoPeer            uint32 = 0xffffff04
)

var communityNames = map[uint32]string{
	GracefulShutdown: "graceful-shutdown", LongLivedStale: "llgr-stale", NoLongLived: "no-llgr", Blackhole: "blackhole",
	NoExport: "no-export", NoAdvertise: "no-advertise", NoExportSubconfed: "no-export-subconfed", NoPeer: "no-peer",
}

// CommunityByName returns a well-known community, in any case and with - or _.
func CommunityByName(name string) (uint32, bool) {
	name = strings.ReplaceAll(strings.ToLower(name), "_", "-")
	for c, known := range communityNames {
		if known == name {
			return c, true
		}
	}
	return 0, false
}

// HasCommunity reports whether the path carries a standard community.
func (a *Attrs) HasCommunity(c uint32) bool {
	for s := a.Communities; s != ""; s = s[4:] {
		if Word(s) == c {
			return true
		}
	}
	return false
}

// HasLarge reports whether the path carries a large community.
func (a *Attrs) HasLarge(c [3]uint32) bool {
	for s := a.Large; s != ""; s = s[LargeSize:] {
		if [3]uint32{Word(s), Word(s[4:]), Word(s[8:])} == c {
			return true
		}
	}
	return false
}

// CommunityTexts returns the communities, the well-known ones by name.
func (a *Attrs) CommunityTexts() []string {
	texts := []string{}
	for s := a.Communities; s != ""; s = s[4:] {
		text, named := communityNames[Word(s)]
		if !named {
			text = fmt.Sprintf("%d:%d", Word(s)>>16, Word(s)&0xffff)
		}
		texts = append(texts, text)
	}
	for s := a.Large; s != ""; s = s[LargeSize:] {
		texts = append(texts, fmt.Sprintf("%d:%d:%d", Word(s), Word(s[4:]), Word(s[8:])))
	}
	return texts
}

// Words returns 4-byte values in wire form.
func Words(vs ...uint32) string {
	b := make([]byte, 0, 4*len(vs))
	for _, v := range vs {
		b = binary.BigEndian.AppendUint32(b, v)
	}
	return string(b)
}

// RouterID returns an IPv4 address as the number that BGP compares, or else 0.
func RouterID(a netip.Addr) uint32 {
	if !a.Is4() {
		return 0
	}
	b := a.As4()
	return binary.BigEndian.Uint32(b[:])
}

// IDAddr is the inverse of RouterID.
func IDAddr(id uint32) netip.Addr {
	return netip.AddrFrom4([4]byte{byte(id >> 24), byte(id >> 16), byte(id >> 8), byte(id)})
}
