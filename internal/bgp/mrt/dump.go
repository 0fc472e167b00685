// Package mrt reads the files that routers and collectors write of their tables
// and sessions into RIBs. Text is parsed by package listing.
package mrt

import (
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/listing"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/compact"
)

// Reasons for leaving part of a file out.
const (
	skipFamily    = listing.SkipFamily
	skipPeer      = "other_peer"
	skipType      = "other_record_type"
	skipSent      = listing.SkipSent
	skipMalformed = "malformed"
)

var skipNextHop = [...]string{wire.IPv4: "no_ipv4_next_hop", wire.IPv6: "no_ipv6_next_hop"}

// cacheSize is how many sets of raw attributes are cached, so that those that recur
// soon need not be parsed again. The cache fits the processor's, which keeps the cost
// of a route independent of the table's size.
const cacheSize = 1 << 12

// Dump is the routing table that a series of files leaves behind. It is not safe
// for concurrent use.
type Dump struct {
	// VRF is the VRF to read from a router's listing, or "" for the default one.
	VRF string

	families wire.Families
	tables   [wire.NumFamilies]*rib.Table
	keep     func(Peer) bool
	peers    map[netip.Addr]*dumpPeer

	senders uint32
	// marksBest is set once a file has marked a path as the router's best.
	marksBest bool

	// These belong to the file being read. snapshot is the dump being read, or nil among
	// logged updates. index is the last peer index table, and indexed its dump.
	counts            Counts
	views             map[string]*view
	snapshot, indexed *snapshot
	index             []*dumpPeer
	cache             compact.Pool[cached]
	key               []byte
}

// cached is a reference to attributes in one of the tables.
type cached struct {
	id     rib.AttrsID
	family wire.Family
}

// Peer is a neighbor of the router that wrote a file.
type Peer struct {
	Address netip.Addr
	ASN     uint32
	Routes  [wire.NumFamilies]int
}

// Total returns the number of its routes in all families.
func (p Peer) Total() int { return p.Routes[wire.IPv4] + p.Routes[wire.IPv6] }

// Counts tells what one file held.
type Counts struct {
	// Records counts MRT records, or the routes of a text.
	Records int
	// Skipped counts the records and routes that were left out, by reason.
	Skipped map[string]int
	// Forms names what it was written in, and Notes say what those forms lack.
	Forms, Notes []string
	// Warnings say where the table may not be the one that was meant.
	Warnings []string
	// SkippedTables names the first few VRFs and address families that were left out.
	SkippedTables []string
}

type dumpPeer struct {
	addr    netip.Addr
	senders []*sender
	latest  *sender
	ids     pathIDs
	asn     uint32
	kept    bool
	// unnumbered is set once a table has listed one of the peer's paths without a path
	// identifier. listed is the last such path in the current file.
	unnumbered bool
	listed     change
}

// change announces a path, or withdraws it if attrs is 0.
type change struct {
	prefix netip.Prefix
	id     uint32
	attrs  rib.AttrsID
}

// New returns an empty table of some families. If keep is not nil, only the
// routes of the peers that it accepts are taken.
func New(families wire.Families, keep func(Peer) bool) *Dump {
	d := &Dump{families: families, keep: keep, peers: map[netip.Addr]*dumpPeer{}, views: map[string]*view{}}
	for f := range wire.AllFamilies.All() {
		d.tables[f] = rib.NewStore(f)
	}
	return d
}

// Table returns a family's routes.
func (d *Dump) Table(f wire.Family) *rib.Table { return d.tables[f] }

// Read applies one file on top of the earlier ones. It takes MRT (RFC 6396,
// RFC 8050) and what package listing reads, plain or compressed. After a *Error
// the table holds what came before the fault.
func (d *Dump) Read(r io.Reader) (Counts, error) {
	d.counts, d.index, d.indexed = Counts{Skipped: map[string]int{}}, nil, nil
	f, err := openMRT(r)
	if err != nil {
		return d.counts, err
	}
	for err == nil && !f.atText() {
		if err = d.nextRecord(f); d.counts.Records == 1 {
			d.counts.Forms = []string{"MRT"}
		}
	}
	if err == nil {
		err = d.readText(f)
	} else if errors.Is(err, io.EOF) {
		err = nil
	}
	d.endFile()
	for _, p := range d.peers {
		p.listed = change{}
	}
	d.clearCache()
	return d.counts, err
}

// Len returns the number of a family's prefixes.
func (d *Dump) Len(f wire.Family) int { return d.tables[f].Index().Len() }

// Routes yields every prefix of a family in address order, a prefix before those
// inside it. A route's Offers are valid until the next is yielded.
func (d *Dump) Routes(f wire.Family) iter.Seq[fib.Route] { return d.tables[f].Routes() }

// Peers returns every peer that the files name, kept or not, the one with the
// most routes first.
func (d *Dump) Peers() []Peer {
	peers := make([]Peer, 0, len(d.peers))
	for _, p := range d.peers {
		peer := Peer{Address: p.addr, ASN: p.asn}
		for _, s := range p.senders {
			for f := range peer.Routes {
				peer.Routes[f] += s.sources[f].Paths
			}
		}
		peers = append(peers, peer)
	}
	slices.SortFunc(peers, func(a, b Peer) int { return cmp.Or(b.Total()-a.Total(), a.Address.Compare(b.Address)) })
	return peers
}

func (d *Dump) peer(addr netip.Addr, asn uint32) *dumpPeer {
	addr = addr.Unmap()
	p := d.peers[addr]
	if p == nil {
		p = &dumpPeer{addr: addr}
		d.peers[addr] = p
	} else if p.asn == asn || asn == 0 || asn == uint32(wire.NarrowASN(p.asn)) {
		// Before the OPEN, and in 2-byte records, the real number may be missing.
		return p
	}
	p.asn = asn
	p.kept = d.keep == nil || d.keep(Peer{Address: addr, ASN: asn})
	return p
}

func (d *Dump) skip(reason string) { d.counts.Skipped[reason]++ }

// The forms that attributes come in. The same bytes mean different paths with
// 2-byte and 4-byte AS numbers.
const (
	formNarrow = iota
	formWide
	formText
)

// attrs returns the ID of attributes in some form, which is valid until the next
// call. It is 0 for a route that names no exit, which counts as a withdrawal: FRR
// dumps one with an IPv6 next hop (RFC 8950) that way.
func (d *Dump) attrs(p *dumpPeer, f wire.Family, form byte, class rib.Class, raw []byte, parse func() (*wire.Attrs, error)) (rib.AttrsID, error) {
	if d.cache.Len() >= cacheSize {
		d.clearCache()
	}
	d.key = append(binary.LittleEndian.AppendUint32(append(d.key[:0], byte(f), form, byte(class)), d.senderOf(p).number), raw...)
	slot, isNew := d.cache.Intern(d.key)
	c := d.cache.Value(slot)
	if isNew {
		a, err := parse()
		if err != nil {
			d.cache.Remove(slot)
			return 0, err
		}
		c.id, c.family = d.intern(p, f, *a, class), f
	} else if c.id == 0 {
		d.skip(skipNextHop[f])
	}
	return c.id, nil
}

// intern returns attributes that the caller must drop, or 0 if they name no exit.
func (d *Dump) intern(p *dumpPeer, f wire.Family, a wire.Attrs, class rib.Class) rib.AttrsID {
	if a.NextHop.BitLen() != 8*f.Size() || a.NextHop.IsUnspecified() || a.NextHop.Is4In6() {
		a.NextHop = netip.Addr{}
	}
	switch {
	case a.Path.Internal():
		class |= rib.Own
	case a.NextHop.IsValid():
	case p.addr.IsUnspecified():
		// The router's own aggregates may have an AS path.
		class |= rib.Own | rib.Preferred
	default:
		d.skip(skipNextHop[f])
		return 0
	}
	return d.tables[f].Intern(&d.senderOf(p).sources[f], &a, class)
}

func (d *Dump) clearCache() {
	for slot := range d.cache.Last() {
		c := d.cache.Value(slot + 1)
		d.tables[c.family].Drop(c.id)
	}
	d.cache.Clear()
}

// list applies a route from a table dump. FRR leaves out all the path identifiers of a
// prefix if its newest path has none, so a peer's paths without identifiers are
// numbered here, from 0 downward.
func (d *Dump) list(p *dumpPeer, c change, numbered bool) {
	d.countListed(p, c)
	if !numbered && c.attrs != 0 {
		if p.listed.attrs != 0 && p.listed.prefix == c.prefix {
			c.id = p.listed.id - 1
		}
		p.unnumbered, p.listed = true, c
	}
	d.apply(p, c)
}

// update applies a logged change. A change with a path identifier replaces all the
// paths that list numbered, since nothing says which of them it means.
func (d *Dump) update(p *dumpPeer, c change, numbered bool) {
	if numbered && p.unnumbered {
		for gone := (change{prefix: c.prefix}); d.apply(p, gone); {
			gone.id--
		}
	}
	// Once a prefix's paths change, the router's earlier choice says nothing.
	if d.apply(p, c) && d.marksBest {
		d.tables[wire.FamilyOf(c.prefix.Addr())].Unselect(c.prefix)
	}
}

func (d *Dump) apply(p *dumpPeer, c change) (changed bool) {
	f := wire.FamilyOf(c.prefix.Addr())
	return d.tables[f].Apply(&d.senderOf(p).sources[f], c.prefix, c.id, c.attrs) != 0
}
