package wire

import (
	"encoding/binary"
	"errors"
	"iter"
	"strconv"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// The kinds of segment.
const (
	SegmentSet            = gobgp.BGP_ASPATH_ATTR_TYPE_SET
	SegmentSequence       = gobgp.BGP_ASPATH_ATTR_TYPE_SEQ
	SegmentConfedSequence = gobgp.BGP_ASPATH_ATTR_TYPE_CONFED_SEQ
	SegmentConfedSet      = gobgp.BGP_ASPATH_ATTR_TYPE_CONFED_SET
)

// ASPath is a valid AS_PATH in its wire form with 4-byte numbers. GoBGP's
// decoder guesses the width from the bytes and can guess wrong, so this one
// attribute is read here, with the width that the session or the record states.
type ASPath string

// segment is one segment of an ASPath.
type segment struct {
	kind byte
	asns string
}

func (s segment) len() int        { return len(s.asns) / 4 }
func (s segment) at(i int) uint32 { return Word(s.asns[4*i:]) }
func (s segment) confed() bool    { return s.kind == SegmentConfedSequence || s.kind == SegmentConfedSet }

func (s segment) appendTo(b []byte) []byte {
	return append(append(b, s.kind, byte(s.len())), s.asns...)
}

// Word returns the 4-byte value that s starts with.
func Word(s string) uint32 {
	return uint32(s[0])<<24 | uint32(s[1])<<16 | uint32(s[2])<<8 | uint32(s[3])
}

// parsePath reads a path whose numbers are width bytes each (RFC 7606 §7.2).
func parsePath(b []byte, width int) (ASPath, error) {
	var scratch [128]byte
	out := scratch[:0]
	for len(b) > 0 {
		if len(b) < 2 || b[0] < SegmentSet || b[0] > SegmentConfedSet || b[1] == 0 || len(b) < 2+int(b[1])*width {
			return "", errors.New("AS path has a malformed segment")
		}
		end := 2 + int(b[1])*width
		if width == 4 {
			out = append(out, b[:end]...)
		} else {
			out = append(out, b[0], b[1])
			for i := 2; i < end; i += 2 {
				out = append(out, 0, 0, b[i], b[i+1])
			}
		}
		b = b[end:]
	}
	return ASPath(out), nil
}

// AppendSegments appends asns as segments of one kind, 255 to a segment.
func AppendSegments(b []byte, kind byte, asns []uint32) []byte {
	for i, asn := range asns {
		if i%255 == 0 {
			b = append(b, kind, byte(min(255, len(asns)-i)))
		}
		b = binary.BigEndian.AppendUint32(b, asn)
	}
	return b
}

func (p ASPath) segments() iter.Seq[segment] {
	return func(yield func(segment) bool) {
		for s := string(p); s != ""; {
			end := 2 + 4*int(s[1])
			if !yield(segment{s[0], s[2:end]}) {
				return
			}
			s = s[end:]
		}
	}
}

// Summary returns the length that the decision process uses (RFC 4271
// §9.1.2.2, RFC 5065 §5.3), the neighboring AS and the origin, 0 for none.
func (p ASPath) Summary() (length int, first, origin uint32) {
	for s := range p.segments() {
		origin = 0
		switch s.kind {
		case SegmentSet:
			length++
		case SegmentSequence:
			if length == 0 {
				first = s.at(0)
			}
			length += s.len()
			origin = s.at(s.len() - 1)
		}
	}
	return length, first, origin
}

// Numbers yields every AS number in the path.
func (p ASPath) Numbers() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for s := range p.segments() {
			for i := range s.len() {
				if !yield(s.at(i)) {
					return
				}
			}
		}
	}
}

// Contains reports whether an AS is in the path.
func (p ASPath) Contains(asn uint32) bool {
	for n := range p.Numbers() {
		if n == asn {
			return true
		}
	}
	return false
}

// Internal reports whether a route has never left our AS or our confederation (RFC
// 5065 §5).
func (p ASPath) Internal() bool { return p.WithoutConfed() == "" }

// WithoutConfed drops the segments that must stay inside a confederation.
func (p ASPath) WithoutConfed() ASPath {
	var scratch [128]byte
	out := scratch[:0]
	for s := range p.segments() {
		if !s.confed() {
			out = s.appendTo(out)
		}
	}
	if len(out) == len(p) {
		return p
	}
	return ASPath(out)
}

// merge rebuilds the path of a 2-byte speaker from AS4_PATH (RFC 6793 §4.2.3).
func (p ASPath) merge(as4 ASPath) ASPath {
	as4 = as4.WithoutConfed()
	have, _, _ := p.Summary()
	tail, _, _ := as4.Summary()
	if have < tail {
		return p
	}
	var out []byte
	keep := have - tail
	for s := range p.segments() {
		if !s.confed() && keep == 0 {
			break
		}
		switch s.kind {
		case SegmentSet:
			keep--
		case SegmentSequence:
			s.asns = s.asns[:4*min(keep, s.len())]
			keep -= s.len()
		}
		out = s.appendTo(out)
	}
	return ASPath(out) + as4
}

// Prepend puts count copies of asn in front.
func (p ASPath) Prepend(asn uint32, count int) ASPath {
	asns := make([]uint32, count)
	for i := range asns {
		asns[i] = asn
	}
	head := AppendSegments(nil, SegmentSequence, asns)
	if p != "" && p[0] == SegmentSequence && count > 0 && int(p[1])+count <= 255 {
		head[1] += p[1]
		p = p[2:]
	}
	return ASPath(head) + p
}

// narrow returns the path with 2-byte AS numbers, and whether any became AS_TRANS.
func (p ASPath) narrow() (out []byte, lossy bool) {
	for s := range p.segments() {
		out = append(out, s.kind, byte(s.len()))
		for i := range s.len() {
			lossy = lossy || s.at(i) > 0xffff
			out = binary.BigEndian.AppendUint16(out, NarrowASN(s.at(i)))
		}
	}
	return out, lossy
}

// NarrowASN returns an AS number as a 2-byte speaker sees it.
func NarrowASN(asn uint32) uint16 {
	if asn > 0xffff {
		return gobgp.AS_TRANS
	}
	return uint16(asn)
}

// String writes the path as routers show it: 1 2 {3,4}.
func (p ASPath) String() string {
	marks := [...][3]string{
		SegmentSet: {"{", ",", "}"}, SegmentSequence: {"", " ", ""},
		SegmentConfedSequence: {"(", " ", ")"}, SegmentConfedSet: {"[", ",", "]"},
	}
	var parts []string
	for s := range p.segments() {
		asns := make([]string, s.len())
		for i := range asns {
			asns[i] = strconv.FormatUint(uint64(s.at(i)), 10)
		}
		m := marks[s.kind]
		parts = append(parts, m[0]+strings.Join(asns, m[1])+m[2])
	}
	return strings.Join(parts, " ")
}
