package bgp

import (
	"cmp"
	"errors"
	"io"
	"iter"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
)

// Reasons for leaving part of a file out.
const (
	skipFamily    = "other_address_family"
	skipPeer      = "other_peer"
	skipType      = "other_record_type"
	skipSent      = "sent_by_the_router"
	skipMalformed = "malformed"
	skipNextHop   = "no_ipv4_next_hop"
)

// dumpCacheSize holds all the attributes of a full feed, so that a table is
// shared perfectly, and only bounds what a long log of updates leaves behind.
const dumpCacheSize = 1 << 20

// Dump is the IPv4 routing table that a series of MRT files leaves behind. It
// is not safe for concurrent use.
type Dump struct {
	rib   *rib
	keep  func(DumpPeer) bool
	peers map[netip.Addr]*dumpPeer

	// These belong to the file being read.
	counts  DumpCounts
	index   []*dumpPeer
	changes []change
}

// DumpPeer is a neighbour of the router that wrote a file.
type DumpPeer struct {
	Address netip.Addr
	ASN     uint32
	Routes  int
}

// DumpCounts tells what one file held.
type DumpCounts struct {
	// Records counts MRT records, or lines of text.
	Records int
	// Skipped counts the records and routes that were left out, by reason.
	Skipped map[string]int
}

type dumpPeer struct {
	source
	asn  uint32
	kept bool
	// The same bytes mean different paths with 2-byte and 4-byte AS numbers,
	// so each width has a cache of its own.
	narrow, wide decoder
	// unnumbered is set once a table has listed one of its paths without a path
	// identifier. listed is that path, until the file ends.
	unnumbered bool
	listed     change
}

// NewDump returns an empty table. If keep is not nil, only the routes of the
// peers that it accepts are taken.
func NewDump(keep func(DumpPeer) bool) *Dump {
	return &Dump{rib: newRIB(), keep: keep, peers: map[netip.Addr]*dumpPeer{}}
}

// Read applies one file on top of the earlier ones. It takes MRT (RFC 6396,
// RFC 8050) or the output of `bgpdump -m`, plain or compressed with gzip or
// bzip2. After a *DumpError the table holds what came before the fault.
func (d *Dump) Read(r io.Reader) (DumpCounts, error) {
	d.counts, d.index = DumpCounts{Skipped: map[string]int{}}, nil
	f, err := openMRT(r)
	if err != nil {
		return d.counts, err
	}
	text, err := f.isText()
	next := d.nextRecord
	if text {
		next = d.nextLine
	}
	for err == nil {
		err = next(f)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	for _, p := range d.peers {
		p.narrow.cache, p.wide.cache, p.listed = nil, nil, change{}
	}
	return d.counts, err
}

// Len returns the number of prefixes.
func (d *Dump) Len() int { return len(d.rib.index) }

// Routes yields every prefix in address order, a prefix before those inside it.
// A route's Offers are valid until the next is yielded.
func (d *Dump) Routes() iter.Seq[fib.Route] {
	return func(yield func(fib.Route) bool) {
		for _, at := range d.sorted() {
			if !yield(d.rib.route(at)) {
				return
			}
		}
	}
}

// sorted returns the entries in use. Dumps come in order or nearly so, which
// makes this cheap.
func (d *Dump) sorted() []uint32 {
	order := make([]uint32, 0, d.Len())
	for at, e := range d.rib.entries {
		if e.head != 0 {
			order = append(order, uint32(at))
		}
	}
	slices.SortFunc(order, func(a, b uint32) int { return cmp.Compare(d.rib.entries[a].key, d.rib.entries[b].key) })
	return order
}

// Peers returns every peer that the files name, kept or not, the one with the
// most routes first.
func (d *Dump) Peers() []DumpPeer {
	peers := make([]DumpPeer, 0, len(d.peers))
	for _, p := range d.peers {
		peers = append(peers, DumpPeer{p.addr, p.asn, p.paths})
	}
	slices.SortFunc(peers, func(a, b DumpPeer) int { return cmp.Or(b.Routes-a.Routes, a.Address.Compare(b.Address)) })
	return peers
}

func (d *Dump) peer(addr netip.Addr, asn uint32) *dumpPeer {
	addr = addr.Unmap()
	p := d.peers[addr]
	if p == nil {
		p = &dumpPeer{source: source{addr: addr, file: true}}
		p.narrow = decoder{from: &p.source, cacheSize: dumpCacheSize, adjust: markOwn}
		p.wide = p.narrow
		p.wide.as4 = true
		d.peers[addr] = p
	} else if p.asn == asn || asn == 0 || asn == uint32(narrowASN(p.asn)) {
		// Before the OPEN, and in 2-byte records, the real number may be missing.
		return p
	}
	p.asn = asn
	p.kept = d.keep == nil || d.keep(DumpPeer{Address: addr, ASN: asn})
	return p
}

// markOwn recognises the router's own aggregates, which may have an AS path.
func markOwn(a *attrs) { a.own = a.nextHop == 0 && a.path != "" && a.from.addr.IsUnspecified() }

func (p *dumpPeer) decoder(as4 bool) *decoder {
	if as4 {
		return &p.wide
	}
	return &p.narrow
}

func (d *Dump) skip(reason string) { d.counts.Skipped[reason]++ }

// list takes a table's route. FRR leaves out all the path identifiers of a
// prefix if its newest path has none, so a peer's paths that come without them
// are numbered here, from 0 downward.
func (d *Dump) list(p *dumpPeer, c change, numbered bool) {
	if !numbered && c.attrs != nil {
		if p.listed.attrs != nil && p.listed.key == c.key {
			c.id = p.listed.id - 1
		}
		p.unnumbered, p.listed = true, c
	}
	d.apply(p, c)
}

// update takes a logged change. One with a path identifier replaces the paths
// that list numbered, since nothing says which of them it means.
func (d *Dump) update(p *dumpPeer, c change, numbered bool) {
	if numbered && p.unnumbered {
		for gone := (change{key: c.key}); d.apply(p, gone); {
			gone.id--
		}
	}
	d.apply(p, c)
}

// apply treats a route that names no exit as a withdrawal. FRR dumps one with
// an IPv6 next hop (RFC 8950) that way.
func (d *Dump) apply(p *dumpPeer, c change) (replaced bool) {
	if c.attrs != nil && c.attrs.nextHop == 0 && !c.attrs.native() {
		d.skip(skipNextHop)
		c.attrs = nil
	}
	at, old := d.rib.apply(&p.source, c)
	if at != 0 {
		d.rib.release(at)
	}
	return old != nil
}

// established is the state of RFC 6396 §4.4.1 in which a session has routes.
const established = 6

// changeState ignores changes among the other states, since those may be a
// second connection's, which fails while the session lives on.
func (d *Dump) changeState(p *dumpPeer, from, to uint32) {
	if from != established || to == established {
		return
	}
	for at := uint32(1); p.paths > 0; at++ {
		d.rib.removeIf(at, func(a *attrs) bool { return a.from == &p.source }, func(*attrs) {})
		if d.rib.entries[at].head == 0 {
			d.rib.release(at)
		}
	}
}
