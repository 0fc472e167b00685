package mrt

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// A line of `bgpdump -m` is one of these, and has a path identifier after the
// prefix if its type ends in _AP:
//
//	type|time|STATE|peer|AS|old|new
//	type|time|W|peer|AS|prefix
//	type|time|A or B|peer|AS|prefix|path|origin|next hop|local pref|MED|communities|atomic|aggregator|
const (
	headColumns      = 6
	attributeColumns = 9
)

var errFewColumns = errors.New("a line has too few columns for bgpdump -m")

func (d *Dump) nextLine(f *mrtFile) error {
	line, whole, err := f.line()
	if err != nil || len(line) == 0 {
		return err
	}
	if err := d.textLine(string(line)); err != nil {
		if !whole {
			err = io.ErrUnexpectedEOF
		}
		return f.fail(err)
	}
	d.counts.Records++
	return nil
}

func (d *Dump) textLine(line string) error {
	var head [headColumns]string
	rest, ok := cutColumns(line, head[:])
	if !ok {
		return errFewColumns
	}
	form, action := head[0], head[2]
	addr, err := netip.ParseAddr(head[3])
	if err != nil {
		return fmt.Errorf("peer %q is not an address", head[3])
	}
	var n numbers
	p := d.peer(addr, n.asn(head[4]))
	switch {
	case n.err != nil:
	case !p.kept:
		d.skip(skipPeer)
	case strings.Contains(form, "_LOCAL"):
		d.skip(skipSent)
	case action == "STATE":
		if from, to := n.uint(head[5], 16), n.uint(rest, 16); n.err == nil {
			d.changeState(p, from, to)
		}
	case action == "A" || action == "B" || action == "W":
		return d.textRoute(p, head[5], rest, strings.HasSuffix(form, "_AP"), action)
	default:
		return fmt.Errorf("the third column is %q, not A, B, W or STATE", action)
	}
	return n.err
}

func (d *Dump) textRoute(p *dumpPeer, prefix, rest string, addPath bool, action string) error {
	parsed, err := netip.ParsePrefix(prefix)
	if err != nil {
		return fmt.Errorf("%q is not a prefix", prefix)
	}
	family := wire.FamilyOf(parsed.Addr())
	if !d.families.Has(family) {
		d.skip(skipFamily)
		return nil
	}
	c := change{prefix: parsed.Masked()}
	if addPath {
		var n numbers
		var id string
		id, rest, _ = strings.Cut(rest, "|")
		if c.id = n.uint(id, 32); n.err != nil {
			return n.err
		}
	}
	if action != "W" {
		if c.attrs, err = d.attrs(p, family, formText, []byte(rest), func() (*wire.Attrs, error) { return parseText(rest) }); err != nil {
			return err
		}
	}
	if action == "B" {
		d.list(p, c, addPath)
	} else {
		d.update(p, c, addPath)
	}
	return nil
}

// cutColumns fills columns from the front of s.
func cutColumns(s string, columns []string) (rest string, ok bool) {
	more := true
	for i := range columns {
		if !more {
			return "", false
		}
		columns[i], s, more = strings.Cut(s, "|")
	}
	return s, true
}

func parseText(s string) (*wire.Attrs, error) {
	var col [attributeColumns]string
	if _, ok := cutColumns(s, col[:]); !ok {
		return nil, errFewColumns
	}
	var n numbers
	v := &wire.Attrs{Path: n.path(col[0])}
	origin := slices.Index([]string{"IGP", "EGP", "INCOMPLETE"}, col[1])
	if origin < 0 {
		return nil, fmt.Errorf("origin %q is not IGP, EGP or INCOMPLETE", col[1])
	}
	v.Origin = uint8(origin)
	nextHop, err := netip.ParseAddr(col[2])
	if err != nil {
		return nil, fmt.Errorf("next hop %q is not an address", col[2])
	}
	// For a missing attribute bgpdump prints the broadcast address, or 0.
	if col[2] != "255.255.255.255" {
		v.NextHop = nextHop
	}
	v.LocalPref = cmp.Or(n.uint(col[3], 32), wire.DefaultLocalPref)
	v.MED = n.uint(col[4], 32)
	v.HasMED = v.MED != 0
	v.Communities, v.Large = n.communities(col[5])
	return v, n.err
}

// numbers parses many and keeps the first error.
type numbers struct{ err error }

func (n *numbers) uint(s string, bits int) uint32 {
	v, err := strconv.ParseUint(s, 10, bits)
	if err != nil && n.err == nil {
		n.err = fmt.Errorf("%q is not a %d-bit number", s, bits)
	}
	return uint32(v)
}

// asn also takes asdot, which old releases of bgpdump print.
func (n *numbers) asn(s string) uint32 {
	if high, low, dotted := strings.Cut(s, "."); dotted {
		return n.uint(high, 16)<<16 | n.uint(low, 16)
	}
	return n.uint(s, 32)
}

// path reads an AS path such as "(1 2) [3,4] 5 6 {7,8}".
func (n *numbers) path(s string) wire.ASPath {
	const opening, closing = "{([", "})]"
	kinds := [...]byte{wire.SegmentSet, wire.SegmentConfedSequence, wire.SegmentConfedSet}
	var out []byte
	for s != "" {
		kind, members := byte(wire.SegmentSequence), s
		if i := strings.IndexByte(opening, s[0]); i >= 0 {
			var closed bool
			if members, s, closed = strings.Cut(s[1:], closing[i:i+1]); !closed && n.err == nil {
				n.err = fmt.Errorf("an AS path lacks its %q", closing[i])
			}
			kind = kinds[i]
		} else if end := strings.IndexAny(s, opening); end >= 0 {
			members, s = s[:end], s[end:]
		} else {
			s = ""
		}
		asns := make([]uint32, 0, 16)
		for word := range strings.FieldsFuncSeq(members, func(r rune) bool { return r == ' ' || r == ',' }) {
			asns = append(asns, n.asn(word))
		}
		out = wire.AppendSegments(out, kind, asns)
	}
	return wire.ASPath(out)
}

var namedCommunities = map[string]uint32{"internet": 0, "no-export": wire.NoExport, "no-advertise": wire.NoAdvertise, "local-AS": wire.NoExportSubconfed}

func (n *numbers) communities(s string) (standard, large string) {
	var short, long []uint32
	for word := range strings.FieldsSeq(s) {
		a, rest, _ := strings.Cut(word, ":")
		if c, named := namedCommunities[word]; named {
			short = append(short, c)
		} else if b, c, isLarge := strings.Cut(rest, ":"); isLarge {
			long = append(long, n.uint(a, 32), n.uint(b, 32), n.uint(c, 32))
		} else {
			short = append(short, n.uint(a, 16)<<16|n.uint(b, 16))
		}
	}
	return wire.Words(short...), wire.Words(long...)
}
