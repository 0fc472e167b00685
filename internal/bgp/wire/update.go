package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// Change announces one path, or withdraws it if Attrs is nil. Changes share
// their Attrs, which must not be altered.
type Change struct {
	Prefix netip.Prefix
	ID     uint32 // the path identifier of RFC 7911
	Attrs  *Attrs
}

// Outcome is what an UPDATE held besides its changes.
type Outcome struct {
	EndOfRIB Families
	// Malformed is why its announcements were treated as withdrawals (RFC 7606).
	Malformed error
	// OtherFamily is set if it carried routes of a family that is not taken.
	OtherFamily bool
	// Broken are the families whose prefixes could not be parsed, so that none of their
	// routes can be trusted (RFC 4760 §7). Fault is the reason.
	Broken Families
	Fault  error
	// Flows are its FlowSpec routes, and FlowFault is why one was left out or withdrawn.
	Flows      []FlowChange
	FlowFault  error
	EndOfFlows Families
}

func (o *Outcome) breaks(f Family, why error) { o.Broken, o.Fault = o.Broken|f.Only(), why }

// Decoder reads the UPDATEs of one neighbor.
type Decoder struct {
	// Families are those to take, and AddPath those with path identifiers.
	Families, AddPath Families
	// FlowSpec are the families whose FlowSpec routes to take.
	FlowSpec      Families
	AS4, External bool
	// File is set for MRT input, which may lack attributes or abbreviate MP_REACH_NLRI.
	File bool
	// CacheSize is how many attributes are remembered, so that UPDATEs that
	// repeat them need not be parsed.
	CacheSize int
	cache     map[string]*Attrs
}

// parsed is a list of path attributes. The slices point into the message.
type parsed struct {
	Attrs
	Outcome
	seen                   [256]bool
	reach, unreach         nlri // from MP_REACH_NLRI and MP_UNREACH_NLRI
	flowReach, flowUnreach nlri
	as4Path                ASPath
	as4Aggregator          *gobgp.PathAttributeAggregatorParam
}

// nlri is a list of prefixes as it came.
type nlri struct {
	family   Family
	prefixes []byte
	nextHop  netip.Addr
}

func updateError(subcode uint8, format string, args ...any) error {
	return gobgp.NewMessageError(gobgp.BGP_ERROR_UPDATE_MESSAGE_ERROR, subcode, nil, fmt.Sprintf(format, args...))
}

// Update appends the changes in the body of an UPDATE. An error means that not even
// the families of its prefixes can be determined, which resets the session. A next hop
// may be of either family, and is unset if it is no valid address.
func (d *Decoder) Update(out []Change, body []byte) ([]Change, Outcome, error) {
	withdrawn, rest, ok := cutField(body)
	raw, announced, ok2 := cutField(rest)
	if !ok || !ok2 {
		return out, Outcome{}, updateError(gobgp.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "UPDATE is shorter than its length fields say")
	}
	var o Outcome
	if len(body) == 4 {
		return out, Outcome{EndOfRIB: d.Families & IPv4.Only()}, nil
	}
	out = d.prefixes(out, &o, nlri{prefixes: withdrawn}, nil)
	cached := d.cache[string(raw)]
	if cached != nil || len(raw)+len(announced) == 0 {
		out = d.prefixes(out, &o, nlri{prefixes: announced}, cached)
		return out, o, nil
	}

	p := parsed{Outcome: o}
	if err := d.parse(&p, raw); err != nil {
		return out, Outcome{}, err
	}
	out = d.prefixes(out, &p.Outcome, p.unreach, nil)
	if len(announced) > 0 {
		a := d.finish(&p, p.NextHop, p.seen[gobgp.BGP_ATTR_TYPE_NEXT_HOP])
		if !p.seen[gobgp.BGP_ATTR_TYPE_MP_REACH_NLRI] && !p.seen[gobgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI] {
			d.remember(raw, a)
		}
		out = d.prefixes(out, &p.Outcome, nlri{prefixes: announced}, a)
	}
	if len(p.reach.prefixes) > 0 {
		out = d.prefixes(out, &p.Outcome, p.reach, d.finish(&p, p.reach.nextHop, true))
	}
	d.finishFlows(&p)
	// Some speakers mark the end with an empty MP_UNREACH_NLRI for IPv4 too.
	u := p.unreach
	if u.prefixes != nil && len(u.prefixes) == 0 && len(body) <= 11 {
		p.EndOfRIB = u.family.Only()
	}
	return out, p.Outcome, nil
}

// Entry reads the attributes of an MRT RIB entry. They are nil if it is malformed.
func (d *Decoder) Entry(f Family, raw []byte) (*Attrs, error) {
	var p parsed
	if err := d.parse(&p, raw); err != nil {
		return nil, err
	}
	if p.reach.nextHop.IsValid() && (f != IPv4 || !p.seen[gobgp.BGP_ATTR_TYPE_NEXT_HOP]) {
		p.NextHop = p.reach.nextHop
	}
	return d.finish(&p, p.NextHop, true), p.Malformed
}

// Forget frees the cache, which is worth doing once the initial table has arrived.
func (d *Decoder) Forget() { d.cache = nil }

func (d *Decoder) remember(raw []byte, a *Attrs) {
	if a == nil || d.CacheSize == 0 {
		return
	}
	if d.cache == nil {
		d.cache = map[string]*Attrs{}
	} else if len(d.cache) >= d.CacheSize {
		clear(d.cache)
	}
	d.cache[string(raw)] = a
}

// finish returns nil for attributes that are to be treated as a withdrawal.
func (d *Decoder) finish(p *parsed, nextHop netip.Addr, hasNextHop bool) *Attrs {
	// Routers leave attributes out of their own routes when they dump them.
	complete := hasNextHop && (d.File || p.seen[gobgp.BGP_ATTR_TYPE_ORIGIN] && p.seen[gobgp.BGP_ATTR_TYPE_AS_PATH])
	if p.Malformed == nil && !complete {
		p.Malformed = errors.New("ORIGIN, AS_PATH or NEXT_HOP is missing")
	}
	if p.Malformed != nil {
		return nil
	}
	a := p.Attrs
	a.NextHop = nextHop
	return &a
}

// cutField splits off a field that starts with a 2-byte length.
func cutField(b []byte) (field, rest []byte, ok bool) {
	if len(b) < 2 {
		return nil, nil, false
	}
	end := 2 + int(binary.BigEndian.Uint16(b))
	if len(b) < end {
		return nil, nil, false
	}
	return b[2:end], b[end:], true
}

// prefixes appends a whole list or, if that is malformed, none of it.
func (d *Decoder) prefixes(out []Change, o *Outcome, list nlri, a *Attrs) []Change {
	b, before := list.prefixes, len(out)
	if len(b) > 0 && !d.Families.Has(list.family) {
		o.OtherFamily = true
		return out
	}
	for len(b) > 0 {
		var id uint32
		if d.AddPath.Has(list.family) {
			if len(b) < 5 {
				o.breaks(list.family, updateError(gobgp.BGP_ERROR_SUB_INVALID_NETWORK_FIELD, "UPDATE ends inside a path identifier"))
				return out[:before]
			}
			id, b = binary.BigEndian.Uint32(b), b[4:]
		}
		p, rest, ok := CutPrefix(list.family, b)
		if !ok {
			o.breaks(list.family, updateError(gobgp.BGP_ERROR_SUB_INVALID_NETWORK_FIELD, "UPDATE has a malformed prefix of length %d", b[0]))
			return out[:before]
		}
		out, b = append(out, Change{p, id, a}), rest
	}
	return out
}

// CutPrefix splits off a prefix in the form of RFC 4271 §4.3.
func CutPrefix(f Family, b []byte) (p netip.Prefix, rest []byte, ok bool) {
	if len(b) == 0 || int(b[0]) > 8*f.Size() || len(b) < 1+(int(b[0])+7)/8 {
		return p, nil, false
	}
	var bytes [16]byte
	size := copy(bytes[:], b[1:1+(int(b[0])+7)/8])
	a, _ := netip.AddrFromSlice(bytes[:f.Size()])
	return netip.PrefixFrom(a, int(b[0])).Masked(), b[1+size:], true
}
