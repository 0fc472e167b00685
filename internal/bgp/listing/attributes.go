package listing

import (
	"strings"
	"unicode"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// brackets are those of the segments that are not a plain sequence. BIRD writes
// a confederation's set in two pairs.
var brackets = []struct {
	open, close string
	kind        uint8
}{
	{"({", "})", wire.SegmentConfedSet},
	{"[", "]", wire.SegmentConfedSet},
	{"(", ")", wire.SegmentConfedSequence},
	{"{", "}", wire.SegmentSet},
}

// ParsePath reads an AS path such as "(1 2) [3,4] 5 6 {7,8}".
func ParsePath(s string) (wire.ASPath, error) {
	var v values
	var path []byte
	for s != "" {
		kind, members := byte(wire.SegmentSequence), s
		switch end := strings.IndexAny(s, "{(["); {
		case end < 0:
			s = ""
		case end > 0:
			members, s = s[:end], s[end:]
		default:
			for _, b := range brackets {
				if inside, ok := strings.CutPrefix(s, b.open); ok {
					members, s, ok = strings.Cut(inside, b.close)
					if !ok {
						v.failf("an AS path lacks its %q", b.close)
					}
					kind = b.kind
					break
				}
			}
		}
		asns := make([]uint32, 0, 16)
		for word := range strings.FieldsFuncSeq(members, func(r rune) bool { return r == ' ' || r == ',' }) {
			asns = append(asns, v.asn(word))
		}
		path = wire.AppendSegments(path, kind, asns)
	}
	return wire.ASPath(path), v.err
}

// otherNames are further names that tools use for well-known communities.
var otherNames = map[string]uint32{"internet": 0, "local-as": wire.NoExportSubconfed, "no-export-sub-confed": wire.NoExportSubconfed}

// ParseCommunities reads words such as "65000:1", "no-export" and "1:2:3". A
// large community is three numbers. Other words with a name or in hex are
// extended communities, which decide nothing here and are left out.
func ParseCommunities(s string) (standard, large []uint32, err error) {
	var v values
	for word := range strings.FieldsSeq(s) {
		word = strings.TrimPrefix(strings.TrimPrefix(word, "lg:"), "large:")
		a, rest, _ := strings.Cut(word, ":")
		b, c, isLarge := strings.Cut(rest, ":")
		switch {
		case strings.ContainsFunc(word, unicode.IsLetter) || strings.Contains(c, ":") || strings.Contains(word, "."):
			community, named := wire.CommunityByName(word)
			if !named {
				community, named = otherNames[strings.ToLower(word)]
			}
			if named {
				standard = append(standard, community)
			}
		case isLarge:
			large = append(large, v.number(a, 32), v.number(b, 32), v.number(c, 32))
		default:
			standard = append(standard, v.number(a, 16)<<16|v.number(b, 16))
		}
	}
	return standard, large, v.err
}
