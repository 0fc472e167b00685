package listing

import (
	"strings"
	"unicode"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// Segment is a part of an AS path. Kind is its type on the wire.
type Segment struct {
	Kind uint8
	ASNs []uint32
}

// brackets are those of the segments that are not a plain sequence. BIRD writes
// a confederation's set in two pairs.
var brackets = []struct {
	open, close string
	kind        uint8
}{
	{"({", "})", gobgp.BGP_ASPATH_ATTR_TYPE_CONFED_SET},
	{"[", "]", gobgp.BGP_ASPATH_ATTR_TYPE_CONFED_SET},
	{"(", ")", gobgp.BGP_ASPATH_ATTR_TYPE_CONFED_SEQ},
	{"{", "}", gobgp.BGP_ASPATH_ATTR_TYPE_SET},
}

// ParsePath reads an AS path such as "(1 2) [3,4] 5 6 {7,8}".
func ParsePath(s string) ([]Segment, error) {
	var v values
	var path []Segment
	for s != "" {
		segment, members := Segment{Kind: gobgp.BGP_ASPATH_ATTR_TYPE_SEQ}, s
		switch end := strings.IndexAny(s, "{(["); {
		case end < 0:
			s = ""
		case end > 0:
			members, s = s[:end], s[end:]
		default:
			for _, b := range brackets {
				if inside, ok := strings.CutPrefix(s, b.open); ok {
					if members, s, ok = strings.Cut(inside, b.close); !ok {
						v.failf("an AS path lacks its %q", b.close)
					}
					segment.Kind = b.kind
					break
				}
			}
		}
		segment.ASNs = make([]uint32, 0, 1+strings.Count(members, " "))
		for word := range strings.FieldsFuncSeq(members, func(r rune) bool { return r == ' ' || r == ',' }) {
			segment.ASNs = append(segment.ASNs, v.asn(word))
		}
		if len(segment.ASNs) > 0 {
			path = append(path, segment)
		}
	}
	return path, v.err
}

var namedCommunities = map[string]gobgp.WellKnownCommunity{
	"internet":             gobgp.COMMUNITY_INTERNET,
	"no-export":            gobgp.COMMUNITY_NO_EXPORT,
	"no-advertise":         gobgp.COMMUNITY_NO_ADVERTISE,
	"local-as":             gobgp.COMMUNITY_NO_EXPORT_SUBCONFED,
	"no-export-sub-confed": gobgp.COMMUNITY_NO_EXPORT_SUBCONFED,
	"no-peer":              gobgp.COMMUNITY_NO_PEER,
	"blackhole":            gobgp.COMMUNITY_BLACKHOLE,
	"graceful-shutdown":    gobgp.COMMUNITY_PLANNED_SHUT,
	"llgr-stale":           gobgp.COMMUNITY_LLGR_STALE,
	"no-llgr":              gobgp.COMMUNITY_NO_LLGR,
}

// ParseCommunities reads words such as "65000:1", "no-export" and "1:2:3". A
// large community is three numbers. Other words with a name or in hex are
// extended communities, which decide nothing here and are left out.
func ParseCommunities(s string) (standard, large []uint32, err error) {
	var v values
	for word := range strings.FieldsSeq(s) {
		word = strings.TrimPrefix(word, "lg:")
		a, rest, _ := strings.Cut(word, ":")
		b, c, isLarge := strings.Cut(rest, ":")
		switch {
		case strings.ContainsFunc(word, unicode.IsLetter) || strings.Contains(c, ":") || strings.Contains(word, "."):
			if community, named := namedCommunities[strings.ToLower(word)]; named {
				standard = append(standard, uint32(community))
			}
		case isLarge:
			large = append(large, v.number(a, 32), v.number(b, 32), v.number(c, 32))
		default:
			standard = append(standard, v.number(a, 16)<<16|v.number(b, 16))
		}
	}
	return standard, large, v.err
}
