package mrt

import (
	"errors"
	"fmt"
	"net/netip"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// Subtypes of TABLE_DUMP_V2 (RFC 6396 §4.3, RFC 8050 §4).
const (
	peerIndexTable    = 1
	ribIPv4           = 2
	ribIPv6           = 4
	ribGeneric        = 6
	geoPeerTable      = 7
	ribIPv4AddPath    = 8
	ribIPv6AddPath    = 10
	ribGenericAddPath = 12
)

// bgp4mpSubtypes are those of RFC 6396 §4.4 and RFC 8050 §3.
var bgp4mpSubtypes = map[uint16]struct{ state, as4, sent, addPath bool }{
	0:  {state: true},
	1:  {},
	4:  {as4: true},
	5:  {state: true, as4: true},
	6:  {sent: true},
	7:  {sent: true, as4: true},
	8:  {addPath: true},
	9:  {addPath: true, as4: true},
	10: {addPath: true, sent: true},
	11: {addPath: true, sent: true, as4: true},
}

var errRecordShort = errors.New("a record is shorter than its content")

// fields reads a record's body from the front. Past the end it returns zeros
// and sets short, so that one check serves for many fields.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) bytes(n uint32) []byte {
	if uint64(n) > uint64(len(f.rest)) {
		f.rest, f.short = nil, true
		return nil
	}
	b := f.rest[:n]
	f.rest = f.rest[n:]
	return b
}

func (f *fields) uint(width uint32) (v uint32) {
	for _, b := range f.bytes(width) {
		v = v<<8 | uint32(b)
	}
	return v
}

func (f *fields) asn(as4 bool) uint32 {
	if as4 {
		return f.uint(4)
	}
	return f.uint(2)
}

func (f *fields) addr(ipv6 bool) netip.Addr {
	if ipv6 {
		a, _ := netip.AddrFromSlice(f.bytes(16))
		return a
	}
	return wire.IDAddr(f.uint(4))
}

func (d *Dump) nextRecord(f *mrtFile) error {
	rec, err := f.record()
	if err != nil {
		return err
	}
	body := &fields{rest: rec.body}
	switch rec.kind {
	case mrtTableDump:
		err = d.tableDump(rec.subtype, body)
	case mrtTableDumpV2:
		err = d.tableDumpV2(rec.subtype, body)
	case mrtBGP4MPET:
		body.bytes(4) // microseconds
		d.bgp4mp(rec.subtype, body)
	case mrtBGP4MP:
		d.bgp4mp(rec.subtype, body)
	default:
		d.skip(skipType)
	}
	if err != nil {
		return f.fail(err)
	}
	d.counts.Records++
	return nil
}

// tableDump reads the first table format (RFC 6396 §4.2).
func (d *Dump) tableDump(subtype uint16, f *fields) error {
	// Some collectors used subtype 3 for IPv4 with 4-byte AS numbers.
	as4 := subtype == 3
	family, known := wire.FamilyByCode(subtype, gobgp.SAFI_UNICAST)
	if as4 {
		family, known = wire.IPv4, true
	}
	if !known || !d.families.Has(family) {
		d.skip(skipFamily)
		return nil
	}
	f.bytes(4) // view and sequence number
	for more := true; more; more = len(f.rest) > 0 {
		first, bits := f.addr(family == wire.IPv6), int(f.uint(1))
		f.bytes(5) // status and age
		addr, asn := f.addr(family == wire.IPv6), f.asn(as4)
		raw := f.bytes(f.uint(2))
		if f.short {
			return errRecordShort
		}
		if bits > first.BitLen() {
			return fmt.Errorf("an %v prefix has length %d", family, bits)
		}
		d.ribEntry(d.peer(addr, asn), change{prefix: netip.PrefixFrom(first, bits).Masked()}, raw, as4, false)
	}
	return nil
}

func (d *Dump) tableDumpV2(subtype uint16, f *fields) error {
	if subtype == peerIndexTable {
		return d.peerIndex(f)
	}
	f.bytes(4) // sequence number
	family, known := wire.IPv4, subtype == ribIPv4 || subtype == ribIPv4AddPath
	switch {
	case subtype == 0 || subtype == geoPeerTable || subtype > ribGenericAddPath:
		d.skip(skipType)
		return nil
	case subtype == ribIPv6 || subtype == ribIPv6AddPath:
		family, known = wire.IPv6, true
	case subtype == ribGeneric || subtype == ribGenericAddPath:
		family, known = wire.FamilyByCode(uint16(f.uint(2)), uint8(f.uint(1)))
	}
	switch {
	case !known || !d.families.Has(family):
		d.skip(skipFamily)
		return nil
	case subtype == ribGenericAddPath:
		// Here the path identifier is part of the prefix (RFC 8050 §4.2).
		return d.ribEntries(f, family, false, f.uint(4))
	}
	return d.ribEntries(f, family, subtype >= ribIPv4AddPath, 0)
}

func (d *Dump) peerIndex(f *fields) error {
	f.bytes(4)         // the collector's identifier
	f.bytes(f.uint(2)) // the view's name
	d.index = d.index[:0]
	for n := f.uint(2); n > 0 && !f.short; n-- {
		flags := f.uint(1)
		f.bytes(4) // the peer's identifier
		if addr, asn := f.addr(flags&1 != 0), f.asn(flags&2 != 0); !f.short {
			d.index = append(d.index, d.peer(addr, asn))
		}
	}
	if f.short {
		return errRecordShort
	}
	return nil
}

func (d *Dump) ribEntries(f *fields, family wire.Family, addPath bool, id uint32) error {
	prefix, rest, ok := wire.CutPrefix(family, f.rest)
	if !ok {
		return fmt.Errorf("a record has a malformed %v prefix", family)
	}
	f.rest = rest
	for n := f.uint(2); n > 0; n-- {
		peer := int(f.uint(2))
		f.bytes(4) // age
		if addPath {
			id = f.uint(4)
		}
		raw := f.bytes(f.uint(2))
		if f.short {
			break
		}
		if peer >= len(d.index) {
			return fmt.Errorf("%s names peer %d, but the file's peer index has %d", prefix, peer, len(d.index))
		}
		d.ribEntry(d.index[peer], change{prefix: prefix, id: id}, raw, true, addPath || id != 0)
	}
	if f.short {
		return errRecordShort
	}
	return nil
}

func (d *Dump) ribEntry(p *dumpPeer, c change, raw []byte, as4, numbered bool) {
	if !p.kept {
		d.skip(skipPeer)
		return
	}
	family, form := wire.FamilyOf(c.prefix.Addr()), byte(formNarrow)
	if as4 {
		form = formWide
	}
	var err error
	c.attrs, err = d.attrs(p, family, form, raw, func() (*wire.Attrs, error) {
		return (&wire.Decoder{Families: wire.AllFamilies, AS4: as4, File: true}).Entry(family, raw)
	})
	if err != nil {
		d.skip(skipMalformed)
	}
	d.list(p, c, numbered)
}

// bgp4mp reads a logged message or change of state. What peers send is logged
// even if it is nonsense, so a fault here is no sign of a damaged file.
func (d *Dump) bgp4mp(subtype uint16, f *fields) {
	form, known := bgp4mpSubtypes[subtype]
	if !known {
		d.skip(skipType)
		return
	}
	asn := f.asn(form.as4)
	f.asn(form.as4) // the router's own
	f.bytes(2)      // interface
	family := f.uint(2)
	addr := f.addr(family == gobgp.AFI_IP6)
	f.addr(family == gobgp.AFI_IP6)
	if f.short || family != gobgp.AFI_IP && family != gobgp.AFI_IP6 {
		// Routers log the states of connections that have no addresses yet.
		if !form.state {
			d.skip(skipMalformed)
		}
		return
	}
	switch p := d.peer(addr, asn); {
	case !p.kept:
		d.skip(skipPeer)
	case form.sent:
		d.skip(skipSent)
	case form.state:
		if from, to := f.uint(2), f.uint(2); !f.short {
			d.changeState(p, from, to)
		}
	default:
		dec := wire.Decoder{Families: d.families, AS4: form.as4, File: true}
		if form.addPath {
			dec.AddPath = d.families
		}
		d.message(p, &dec, f)
	}
}

func (d *Dump) message(p *dumpPeer, dec *wire.Decoder, f *fields) {
	f.bytes(uint32(len(wire.Marker)))
	size, kind := f.uint(2), f.uint(1)
	body := f.bytes(size - wire.HeaderSize)
	if f.short {
		d.skip(skipMalformed)
		return
	}
	if kind != gobgp.BGP_MSG_UPDATE {
		return
	}
	changes, o, err := dec.Update(d.changes[:0], body)
	d.changes = changes
	switch {
	case err != nil || o.Broken != 0:
		d.skip(skipMalformed)
		return
	case o.Malformed != nil:
		d.skip(skipMalformed)
	case o.OtherFamily:
		d.skip(skipFamily)
	}
	for _, c := range changes {
		family, logged := wire.FamilyOf(c.Prefix.Addr()), change{prefix: c.Prefix, id: c.ID}
		if c.Attrs != nil {
			logged.attrs = d.intern(p, family, *c.Attrs)
		}
		d.update(p, logged, dec.AddPath != 0)
		d.tables[family].Drop(logged.attrs)
	}
}
