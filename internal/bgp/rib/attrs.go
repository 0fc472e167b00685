package rib

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// AttrsID identifies a set of attributes from one source. The set is stored once,
// however many prefixes have it.
type AttrsID uint32

// Class is a set of flags that import policy gives a path.
type Class uint32

const (
	// Own is a route of ours or of a customer, which stays plain.
	Own Class = 1 << iota
	// MayLeave makes an Own route an Internet route if its next hop is an exit.
	MayLeave
	// Reflected is a route that is passed on to the other core routers.
	Reflected
	// Discarded is a route that a route server has found to be a discard.
	Discarded
	// OnlyDiscard is a route that is refused unless it is a discard.
	OnlyDiscard
	// Preferred beats any route that is not.
	Preferred
	// SetLocator is our own announcement of a set.
	SetLocator
	// Selected is a path that a router's listing marks as its best.
	Selected
	// ByEBGP is a path that the router on this machine learned over eBGP.
	ByEBGP

	// The table sets these itself, from the communities.
	blackhole
	longLivedStale
	noAdvertise
	noExport

	tieShift = 24
)

// Tied returns the class of a path that a route server has given a tie.
func Tied(tie uint8) Class { return Class(tie) << tieShift }

// record holds the attributes that best-path selection needs. The others are only in
// its key.
type record struct {
	refs, source, hop uint32
	class             Class

	localPref, med              uint32
	originAS, firstAS, routerID uint32
	length                      uint16
	clusters                    uint8
	origin                      uint8
}

func (t *Table) record(id AttrsID) *record { return t.attrs.Value(uint32(id)) }

// A key starts with the numbers of the source and the next hop.
const afterSource, afterHop = 4, 8

// Intern returns the ID of a source's attributes, for Apply. The caller must Drop it.
func (t *Table) Intern(from *Source, a *wire.Attrs, class Class) AttrsID {
	if from.records == 0 {
		from.id = t.sources.Add(from)
	}
	h := t.hops.at(a.NextHop)
	key := binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(t.key[:0], from.id), h.id)
	flags := uint32(a.Origin) << 1
	if a.HasMED {
		flags++
	}
	for _, n := range [...]uint32{uint32(class), flags, a.LocalPref, a.MED, a.Originator, a.AggregatorAS, a.Aggregator} {
		key = binary.AppendUvarint(key, uint64(n))
	}
	for _, s := range [...]string{string(a.Path), a.Communities, a.Large, a.Clusters, a.Other} {
		key = append(binary.AppendUvarint(key, uint64(len(s))), s...)
	}
	t.key = key
	id, isNew := t.attrs.Intern(key)
	r := t.attrs.Value(id)
	if isNew {
		length, first, origin := a.Path.Summary()
		*r = record{
			source: from.id, hop: h.id, class: class | communityClass(a), localPref: a.LocalPref, med: a.MED,
			originAS: origin, firstAS: first, routerID: cmp.Or(a.Originator, from.RouterID),
			length: uint16(length), clusters: uint8(min(len(a.Clusters)/4, 255)), origin: a.Origin,
		}
		t.count(AttrsID(id), 1)
	}
	r.refs++
	return AttrsID(id)
}

func communityClass(a *wire.Attrs) (class Class) {
	for s := a.Communities; s != ""; s = s[4:] {
		switch wire.Word(s) {
		case wire.Blackhole:
			class |= blackhole
		case wire.LongLivedStale:
			class |= longLivedStale
		case wire.NoAdvertise:
			class |= noAdvertise
		case wire.NoExport, wire.NoExportSubconfed:
			class |= noExport
		}
	}
	return class
}

// Drop releases the reference that Intern returned. It ignores 0.
func (t *Table) Drop(id AttrsID) {
	if id == 0 {
		return
	}
	r := t.record(id)
	r.refs--
	if r.refs == 0 {
		t.count(id, -1)
		t.attrs.Remove(uint32(id))
	}
}

// count updates the counters by origin, next hop and source. They count records,
// because those are far fewer than paths.
func (t *Table) count(id AttrsID, by int) {
	r := t.record(id)
	from := t.sources.At(r.source)
	t.countOrigin(id, by)
	t.countHop(r, from, by)
	if r.class&Reflected != 0 {
		from.reflected += by
	}
	from.records += by
	if from.records == 0 {
		t.sources.Remove(from.id)
	}
}

// isDuplicate reports whether a path that replaces another changes nothing.
func (t *Table) isDuplicate(a, b AttrsID) bool {
	if a == b {
		return true
	}
	x, y := t.sources.At(t.record(a).source), t.sources.At(t.record(b).source)
	// A stale path is reflected only if there is no live one, so replacing it matters.
	return x.RouterID == y.RouterID && x.Border == y.Border && x.Judged == y.Judged && t.record(a).class&Reflected == 0 &&
		bytes.Equal(t.attrs.Key(uint32(a))[afterSource:], t.attrs.Key(uint32(b))[afterSource:])
}

// Attrs returns a copy of some attributes.
func (t *Table) Attrs(id AttrsID) wire.Attrs {
	key := t.attrs.Key(uint32(id))[afterHop:]
	whole := string(key)
	number := func() uint32 {
		n, size := binary.Uvarint(key)
		key = key[size:]
		return uint32(n)
	}
	text := func() string {
		size := number()
		start := len(whole) - len(key)
		key = key[size:]
		return whole[start : start+int(size)]
	}
	number() // the class
	flags := number()
	return wire.Attrs{
		NextHop: t.hops.byID.At(t.record(id).hop).addr, Origin: uint8(flags >> 1), HasMED: flags&1 != 0,
		LocalPref: number(), MED: number(), Originator: number(), AggregatorAS: number(), Aggregator: number(),
		Path: wire.ASPath(text()), Communities: text(), Large: text(), Clusters: text(), Other: text(),
	}
}

// Path is one path of a prefix. It is valid until the table next changes.
type Path struct {
	From  *Source
	ID    uint32
	Attrs AttrsID
	// Fate is set by Ranked, and Tie by Exits.
	Fate Fate
	Tie  uint8

	filtered bool
	tier     uint16
	r        *record
	hop      *hop
}

func (t *Table) view(p *path) Path {
	r := t.record(p.attrs)
	return Path{From: t.sources.At(r.source), ID: p.id, Attrs: p.attrs, filtered: p.next&filtered != 0, r: r, hop: t.hops.byID.At(r.hop)}
}

// NextHop is unset on our own routes, where it depends on the neighbor.
func (p *Path) NextHop() netip.Addr { return p.hop.addr }

// OriginAS is 0 where the path does not end in an AS_SEQUENCE.
func (p *Path) OriginAS() uint32 { return p.r.originAS }

// Is reports whether the path has any of some classes.
func (p *Path) Is(c Class) bool { return p.r.class&c != 0 }

// Refused reports whether policy rejected the path. It is kept only because its next
// hop may turn out to be a discard route.
func (p *Path) Refused() bool { return p.Is(OnlyDiscard) && p.fate(false) != Discard }

// MayGoTo applies the well-known communities of RFC 1997. A long-lived stale
// route stays inside too (RFC 9494 §4.3).
func (p *Path) MayGoTo(external bool) bool {
	return !p.Is(noAdvertise) && (!external || !p.Is(noExport|longLivedStale))
}
