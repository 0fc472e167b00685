package mrt

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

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
		err = d.tableDump(rec, body)
	case mrtTableDumpV2:
		err = d.tableDumpV2(rec, body)
	case mrtBGP4MPET:
		body.bytes(4) // microseconds
		d.bgp4mp(rec, body)
	case mrtBGP4MP:
		d.bgp4mp(rec, body)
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
func (d *Dump) tableDump(rec mrtRecord, f *fields) error {
	// Some collectors used subtype 3 for IPv4 with 4-byte AS numbers.
	as4 := rec.subtype == 3
	family, known := wire.FamilyByCode(rec.subtype, gobgp.SAFI_UNICAST)
	if as4 {
		family, known = wire.IPv4, true
	}
	if !known || !d.families.Has(family) {
		d.skip(skipFamily)
		return nil
	}
	name := ""
	number := f.uint(2)
	if number != 0 {
		name = fmt.Sprint("view ", number)
	}
	f.bytes(2) // sequence number
	d.continueAt(d.viewCalled(name), rec.time)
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

func (d *Dump) tableDumpV2(rec mrtRecord, f *fields) error {
	subtype := rec.subtype
	if subtype == peerIndexTable {
		return d.peerIndex(rec.time, f)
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

func (d *Dump) peerIndex(time int64, f *fields) error {
	collector, name := f.addr(false), f.bytes(f.uint(2))
	d.begin(d.viewCalled(strings.TrimSpace(fmt.Sprintf("%s %s", collector, name))), true, time)
	d.index, d.indexed = d.index[:0], d.snapshot
	for n := f.uint(2); n > 0 && !f.short; n-- {
		flags := f.uint(1)
		f.bytes(4) // the peer's identifier
		addr, asn := f.addr(flags&1 != 0), f.asn(flags&2 != 0)
		if !f.short {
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
	f.rest, d.snapshot = rest, d.indexed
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
		var p *dumpPeer
		switch {
		case peer < len(d.index):
			p = d.index[peer]
		case peer == len(d.index) && d.indexed != nil && d.isOwnEntry(family, raw):
			p = d.peer(ownPeer, 0)
		default:
			return fmt.Errorf("%s names peer %d, but the file's peer index has %d", prefix, peer, len(d.index))
		}
		d.ribEntry(p, change{prefix: prefix, id: id}, raw, true, addPath || id != 0)
	}
	if f.short {
		return errRecordShort
	}
	return nil
}

// isOwnEntry reports whether a route whose peer number is one past the index is the
// router's own. GoBGP numbers its own routes that way.
func (d *Dump) isOwnEntry(family wire.Family, raw []byte) bool {
	a, err := decodeEntry(family, raw, true)
	return err == nil && len(raw) > 0 && (a.Path.Internal() || a.NextHop.IsUnspecified() || len(d.index) > 0 && d.index[0].addr.IsUnspecified())
}

func (d *Dump) ribEntry(p *dumpPeer, c change, raw []byte, as4, numbered bool) {
	family, form := wire.FamilyOf(c.prefix.Addr()), byte(formNarrow)
	if p.addr.IsUnspecified() {
		p = cmp.Or(d.peerByNextHop(family, raw, as4), p)
	}
	if !p.kept {
		d.skip(skipPeer)
		return
	}
	if as4 {
		form = formWide
	}
	var err error
	c.attrs, err = d.attrs(p, family, form, 0, raw, func() (*wire.Attrs, error) { return decodeEntry(family, raw, as4) })
	if err != nil {
		d.skip(skipMalformed)
	}
	d.list(p, c, numbered)
}

// peerByNextHop guesses the peer of a learned route that the table lists without
// one, as BIRD 3.1 lists every route. Later updates could not replace the route
// otherwise. It returns nil for the router's own routes.
func (d *Dump) peerByNextHop(family wire.Family, raw []byte, as4 bool) *dumpPeer {
	const note = "the table names no peer for some learned routes, so their next hop stands for the peer"
	a, err := decodeEntry(family, raw, as4)
	if err != nil || a.Path.Internal() || !a.NextHop.IsValid() || a.NextHop.IsUnspecified() {
		return nil
	}
	if !slices.Contains(d.counts.Notes, note) {
		d.counts.Notes = append(d.counts.Notes, note)
	}
	known := d.peers[a.NextHop.Unmap()]
	if known != nil {
		return known
	}
	_, firstAS, _ := a.Path.Summary()
	return d.peer(a.NextHop, firstAS)
}

// decodeEntry reads a table's attributes. Some daemons write 4-byte AS numbers in
// the forms that have only two.
func decodeEntry(family wire.Family, raw []byte, as4 bool) (*wire.Attrs, error) {
	a, err := (&wire.Decoder{Families: wire.AllFamilies, AS4: as4, File: true}).Entry(family, raw)
	if err != nil && !as4 {
		return decodeEntry(family, raw, true)
	}
	return a, err
}
