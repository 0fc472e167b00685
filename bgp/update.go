package bgp

import (
	"encoding/binary"
	"errors"
	"fmt"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// change announces one path, or withdraws it if attrs is nil.
type change struct {
	key   prefixKey
	id    uint32 // the path identifier of RFC 7911
	attrs *attrs
}

// outcome is what an UPDATE held besides its changes.
type outcome struct {
	endOfRIB bool
	// malformed is why its announcements were treated as withdrawals (RFC 7606).
	malformed error
	// otherFamily is set if it carried anything but IPv4 unicast with an IPv4 next hop.
	otherFamily bool
}

// decoder reads the UPDATEs of one source.
type decoder struct {
	from    *source
	as4     bool
	addPath bool
	// adjust, if set, may change new attributes before they are shared.
	adjust func(*attrs)
	// cache shares one attrs among UPDATEs that repeat it. It is emptied when
	// it reaches cacheSize.
	cache     map[string]*attrs
	cacheSize int
}

// parsed is a list of path attributes. The slices point into the message.
type parsed struct {
	values
	outcome
	seen           [256]bool
	reach, unreach []byte // from MP_REACH_NLRI and MP_UNREACH_NLRI
	mpNextHop      ip4
	as4Path        asPath
	as4Aggregator  *gobgp.PathAttributeAggregatorParam
}

func updateError(subcode uint8, format string, args ...any) error {
	return gobgp.NewMessageError(gobgp.BGP_ERROR_UPDATE_MESSAGE_ERROR, subcode, nil, fmt.Sprintf(format, args...))
}

// update appends the changes in the body of an UPDATE. An error means that its
// prefixes cannot be told, which is the one case that ends a session.
func (d *decoder) update(out []change, body []byte) ([]change, outcome, error) {
	withdrawn, rest, ok := cutField(body)
	raw, nlri, ok2 := cutField(rest)
	if !ok || !ok2 {
		return out, outcome{}, updateError(gobgp.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "UPDATE is shorter than its length fields say")
	}
	out, err := d.prefixes(out, withdrawn, nil)
	if err != nil || len(raw) == 0 && len(nlri) == 0 {
		return out, outcome{endOfRIB: len(body) == 4}, err
	}
	if a := d.cache[string(raw)]; a != nil {
		out, err = d.prefixes(out, nlri, a)
		return out, outcome{}, err
	}

	var p parsed
	if err := d.parse(&p, raw); err != nil {
		return out, outcome{}, err
	}
	if out, err = d.prefixes(out, p.unreach, nil); err != nil {
		return out, outcome{}, err
	}
	if len(nlri) > 0 {
		a := d.finish(&p, p.nextHop, p.seen[gobgp.BGP_ATTR_TYPE_NEXT_HOP])
		if !p.seen[gobgp.BGP_ATTR_TYPE_MP_REACH_NLRI] && !p.seen[gobgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI] {
			d.remember(raw, a)
		}
		if out, err = d.prefixes(out, nlri, a); err != nil {
			return out, outcome{}, err
		}
	}
	if len(p.reach) > 0 {
		out, err = d.prefixes(out, p.reach, d.finish(&p, p.mpNextHop, true))
	}
	// Some speakers mark the end with an empty MP_UNREACH_NLRI for IPv4 too.
	p.endOfRIB = p.unreach != nil && len(p.unreach) == 0 && len(body) <= 11
	return out, p.outcome, err
}

// attributes reads the attributes of an MRT RIB entry. They are nil if the
// entry is malformed or has no IPv4 next hop; the outcome says which.
func (d *decoder) attributes(raw []byte) (*attrs, outcome) {
	if a := d.cache[string(raw)]; a != nil {
		return a, outcome{}
	}
	var p parsed
	if err := d.parse(&p, raw); err != nil {
		return nil, outcome{malformed: err}
	}
	if !p.seen[gobgp.BGP_ATTR_TYPE_NEXT_HOP] {
		if p.otherFamily {
			return nil, p.outcome
		}
		p.nextHop = p.mpNextHop
	}
	a := d.finish(&p, p.nextHop, true)
	d.remember(raw, a)
	return a, outcome{malformed: p.malformed}
}

func (d *decoder) remember(raw []byte, a *attrs) {
	if a == nil || d.cacheSize == 0 {
		return
	}
	if d.cache == nil {
		d.cache = map[string]*attrs{}
	} else if len(d.cache) >= d.cacheSize {
		clear(d.cache)
	}
	d.cache[string(raw)] = a
}

// finish returns nil for attributes that are to be treated as a withdrawal.
func (d *decoder) finish(p *parsed, nextHop ip4, hasNextHop bool) *attrs {
	// Routers leave attributes out of their own routes when they dump them.
	complete := hasNextHop && (d.from.file || p.seen[gobgp.BGP_ATTR_TYPE_ORIGIN] && p.seen[gobgp.BGP_ATTR_TYPE_AS_PATH])
	if p.malformed == nil && !complete {
		p.malformed = errors.New("ORIGIN, AS_PATH or NEXT_HOP is missing")
	}
	if p.malformed != nil {
		return nil
	}
	a := &attrs{from: d.from, values: p.values}
	a.nextHop = nextHop
	if d.adjust != nil {
		d.adjust(a)
	}
	return a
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

func (d *decoder) prefixes(out []change, b []byte, a *attrs) ([]change, error) {
	for len(b) > 0 {
		var id uint32
		if d.addPath {
			if len(b) < 5 {
				return out, updateError(gobgp.BGP_ERROR_SUB_INVALID_NETWORK_FIELD, "UPDATE ends inside a path identifier")
			}
			id, b = binary.BigEndian.Uint32(b), b[4:]
		}
		key, rest, ok := cutPrefix(b)
		if !ok {
			return out, updateError(gobgp.BGP_ERROR_SUB_INVALID_NETWORK_FIELD, "UPDATE has a malformed prefix of length %d", b[0])
		}
		out, b = append(out, change{key, id, a}), rest
	}
	return out, nil
}

// cutPrefix splits off an IPv4 prefix in the form of RFC 4271 §4.3.
func cutPrefix(b []byte) (key prefixKey, rest []byte, ok bool) {
	if len(b) == 0 || b[0] > 32 || len(b) < 1+int(b[0]+7)/8 {
		return 0, nil, false
	}
	end := 1 + int(b[0]+7)/8
	var a [4]byte
	copy(a[:], b[1:end])
	return makeKey(ip4(binary.BigEndian.Uint32(a[:])), b[0]), b[end:], true
}
