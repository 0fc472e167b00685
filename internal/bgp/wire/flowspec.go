package wire

import (
	"encoding/binary"
	"errors"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// Flow is the NLRI of a FlowSpec route (RFC 8955, RFC 8956), without its length.
// This package only finds where each one ends.
type Flow struct {
	Family Family
	NLRI   string
}

// FlowChange announces a FlowSpec route, or withdraws it if Attrs is nil.
type FlowChange struct {
	Flow
	Attrs *Attrs
}

// flowFamily returns the set that holds the family of a FlowSpec AFI and SAFI.
func flowFamily(afi uint16, safi uint8) Families {
	return familyIf(safi == gobgp.SAFI_FLOW_SPEC_UNICAST, afi, gobgp.SAFI_UNICAST)
}

// takeFlows keeps the NLRI of a multiprotocol attribute, if that is FlowSpec's.
func (d *Decoder) takeFlows(p *parsed, reach bool, v []byte) bool {
	afi := binary.BigEndian.Uint16(v)
	if flowFamily(afi, v[2])&d.FlowSpec == 0 {
		return false
	}
	family, _ := FamilyByCode(afi, gobgp.SAFI_UNICAST)
	switch {
	case !reach:
		p.flowUnreach = nlri{family: family, prefixes: v[3:]}
	case len(v) < 5 || len(v) < 5+int(v[3]):
		p.FlowFault = errors.New("MP_REACH_NLRI is cut short")
	default:
		p.flowReach = nlri{family: family, prefixes: v[5+int(v[3]):]}
	}
	return true
}

func (d *Decoder) finishFlows(p *parsed) {
	p.addFlows(p.flowUnreach, nil)
	if len(p.flowReach.prefixes) > 0 {
		a := d.finish(p, p.flowReach.nextHop, true)
		if a == nil {
			p.FlowFault = p.Malformed
		}
		p.addFlows(p.flowReach, a)
	} else if p.flowUnreach.prefixes != nil && len(p.flowUnreach.prefixes) == 0 {
		p.EndOfFlows = p.flowUnreach.family.Only()
	}
}

// addFlows takes the routes up to one whose length is wrong. Unlike a list of
// prefixes, the list is not given up: the other rules would go with it.
func (o *Outcome) addFlows(list nlri, a *Attrs) {
	const twoBytes = 0xf0
	for b := list.prefixes; len(b) > 0; {
		head, size := 1, int(b[0])
		if size >= twoBytes && len(b) > 1 {
			head, size = 2, int(binary.BigEndian.Uint16(b)&0xfff)
		}
		if len(b) < head+size {
			o.FlowFault = errors.New("a route runs past the end of its attribute")
			return
		}
		o.Flows, b = append(o.Flows, FlowChange{Flow{list.family, string(b[head : head+size])}, a}), b[head+size:]
	}
}

// Attribute returns the value of one of the attributes in Other, or "".
func (a *Attrs) Attribute(kind uint8) string {
	for rest := a.Other; rest != ""; {
		head, size := 3, int(rest[2])
		if rest[0]&flagExtended != 0 {
			head, size = 4, size<<8|int(rest[3])
		}
		if rest[1] == kind {
			return rest[head : head+size]
		}
		rest = rest[head+size:]
	}
	return ""
}
