package mrt

import (
	"fmt"
	"slices"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// bgp4mpForm is a subtype of RFC 6396 §4.4 or RFC 8050 §3.
type bgp4mpForm struct{ state, entry, as4, sent, addPath bool }

var bgp4mpSubtypes = map[uint16]bgp4mpForm{
	0:  {state: true},
	1:  {},
	2:  {entry: true},
	4:  {as4: true},
	5:  {state: true, as4: true},
	6:  {sent: true},
	7:  {sent: true, as4: true},
	8:  {addPath: true},
	9:  {addPath: true, as4: true},
	10: {addPath: true, sent: true},
	11: {addPath: true, sent: true, as4: true},
}

// established is the state of RFC 6396 §4.4.1 in which a session has routes.
const established = 6

// bgp4mp reads a logged message or state change. Routers log whatever peers send, so a
// malformed message does not mean that the file is damaged.
func (d *Dump) bgp4mp(rec mrtRecord, f *fields) {
	form, known := bgp4mpSubtypes[rec.subtype]
	if !known {
		d.skip(skipType)
		return
	}
	asn, ownASN := f.asn(form.as4), f.asn(form.as4)
	f.bytes(2) // interface
	family := f.uint(2)
	addr, ownAddr := f.addr(family == gobgp.AFI_IP6), f.addr(family == gobgp.AFI_IP6)
	if f.short || family != gobgp.AFI_IP && family != gobgp.AFI_IP6 {
		// Routers log the states of connections that have no addresses yet.
		if !form.state {
			d.skip(skipMalformed)
		}
		return
	}
	if form.entry {
		d.mpEntry(d.peer(ownAddr, ownASN), rec.time, f)
		return
	}
	switch p := d.peer(addr, asn); {
	case !p.kept:
		d.skip(skipPeer)
	case form.state:
		// A change between other states may belong to a second connection, which fails
		// while the session stays up.
		from, to := f.uint(2), f.uint(2)
		if !f.short && from == established && to != established {
			d.endSession(p)
		}
	default:
		d.message(p, form, f)
	}
}

func (d *Dump) endSession(p *dumpPeer) {
	d.leaveTables()
	d.remove(wire.AllFamilies, p.senders)
}

func (d *Dump) message(p *dumpPeer, form bgp4mpForm, f *fields) {
	f.bytes(uint32(len(wire.Marker)))
	size, kind := f.uint(2), f.uint(1)
	body := f.bytes(size - wire.HeaderSize)
	if !f.short && kind == gobgp.BGP_MSG_OPEN {
		p.ids.open(body, form.sent)
	}
	switch {
	case form.sent:
		d.skip(skipSent)
	case f.short:
		d.skip(skipMalformed)
	case kind == gobgp.BGP_MSG_UPDATE:
		d.loggedUpdate(p, form, body)
	}
}

func (d *Dump) loggedUpdate(p *dumpPeer, form bgp4mpForm, body []byte) {
	u := d.decode(p, form, body)
	if !u.valid() || u.Malformed != nil {
		// Some daemons log every session under one width of AS numbers.
		form.as4 = !form.as4
		other := d.decode(p, form, body)
		if other.valid() && other.Malformed == nil {
			u = other
		}
	}
	switch {
	case !u.valid():
		d.skip(skipMalformed)
		return
	case u.Malformed != nil:
		d.skip(skipMalformed)
	case u.OtherFamily:
		d.skip(skipFamily)
	}
	d.leaveTables()
	for _, c := range u.changes {
		family, logged := wire.FamilyOf(c.Prefix.Addr()), change{prefix: c.Prefix, id: c.ID}
		if c.Attrs != nil {
			logged.attrs = d.intern(p, family, *c.Attrs, 0)
		}
		d.update(p, logged, u.numbered)
		d.tables[family].Drop(logged.attrs)
	}
}

// decoded is the result of one attempt to decode an UPDATE.
type decoded struct {
	wire.Outcome
	changes  []wire.Change
	err      error
	numbered bool
}

func (r *decoded) valid() bool { return r.err == nil && r.Broken == 0 }

// pathIDs is what is known about whether a peer's UPDATEs have path identifiers.
// Daemons older than RFC 8050 log such UPDATEs under the plain subtypes. Most log only
// the peer's OPEN, which shows what it offered but not what was negotiated.
type pathIDs struct {
	// offered and accepted come from its OPEN and ours, if those were logged.
	offered, accepted     wire.Families
	hasOffer, hasAccepted bool
	// with and without are the families whose UPDATEs have clearly had, or lacked,
	// identifiers.
	with, without wire.Families
	warned        bool
}

func (ids *pathIDs) open(body []byte, ours bool) {
	open, err := wire.ParseOpen(body)
	switch {
	case err != nil:
	case ours:
		ids.accepted, ids.hasAccepted = open.ReceiveIDs, true
	default:
		ids.offered, ids.hasOffer, ids.with, ids.without = open.SendIDs, true, 0, 0
	}
}

func (d *Dump) decode(p *dumpPeer, form bgp4mpForm, body []byte) decoded {
	read := func(addPath wire.Families) (r decoded) {
		dec := wire.Decoder{Families: d.families, AddPath: addPath, AS4: form.as4, File: true}
		r.changes, r.Outcome, r.err = dec.Update(make([]wire.Change, 0, 4), body)
		r.numbered = addPath&familiesOf(r.changes) != 0
		return r
	}
	ids, possible := &p.ids, wire.AllFamilies
	if ids.hasOffer {
		possible = ids.offered
	}
	switch {
	case form.addPath:
		return read(wire.AllFamilies)
	case possible == 0 || ids.hasOffer && ids.hasAccepted:
		return read(possible & ids.accepted)
	}
	plain := read(0)
	// If identifiers are misread as prefixes, their leading zeros become default routes.
	defaults := 0
	for _, c := range plain.changes {
		if c.Prefix.Bits() == 0 {
			defaults++
		}
	}
	suspicious := !plain.valid() || defaults > 1 || defaults == 1 && len(plain.changes) > 1 && ids.hasOffer && ids.without == 0
	if !suspicious && !ids.hasOffer && ids.with == 0 {
		return plain
	}
	numbered := read(possible)
	families := familiesOf(numbered.changes)
	// Without an OPEN, a huge identifier suggests a malformed UPDATE rather than
	// ADD-PATH.
	const unlikely = 1 << 24
	switch {
	case !numbered.valid() || !numbered.numbered:
		ids.without |= familiesOf(plain.changes)
		return plain
	case ids.with&families != 0:
		return numbered
	case suspicious && (ids.hasOffer || !slices.ContainsFunc(numbered.changes, func(c wire.Change) bool { return c.ID >= unlikely })):
		ids.with |= families
		return numbered
	case ids.hasOffer && ids.without&families == 0 && !ids.warned:
		ids.warned = true
		d.counts.Warnings = append(d.counts.Warnings, fmt.Sprintf(
			"peer %s offered ADD-PATH, and its first updates can be read with or without; they were read without", p.addr))
	}
	return plain
}

func familiesOf(changes []wire.Change) (families wire.Families) {
	for _, c := range changes {
		families |= wire.FamilyOf(c.Prefix.Addr()).Only()
	}
	return families
}

// mpEntry reads a route of a table in the form that RFC 6396 §B.2.6.1 retired,
// and OpenBGPD's `dump table-mp` still writes.
func (d *Dump) mpEntry(p *dumpPeer, time int64, f *fields) {
	f.bytes(8) // view, status and age
	family, known := wire.FamilyByCode(uint16(f.uint(2)), uint8(f.uint(1)))
	if !known || !d.families.Has(family) {
		d.skip(skipFamily)
		return
	}
	hop := fields{rest: f.bytes(f.uint(1))}
	nextHop := hop.addr(family == wire.IPv6)
	prefix, rest, ok := wire.CutPrefix(family, f.rest)
	f.rest = rest
	raw := f.bytes(f.uint(2))
	if !p.kept {
		d.skip(skipPeer)
		return
	}
	a, err := decodeEntry(family, raw, false)
	if !ok || f.short || err != nil {
		d.skip(skipMalformed)
		return
	}
	a.NextHop = nextHop
	d.continueAt(d.viewCalled(""), time)
	c := change{prefix: prefix, attrs: d.intern(p, family, *a, 0)}
	d.list(p, c, false)
	d.tables[family].Drop(c.attrs)
}
