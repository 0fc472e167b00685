package bgp

import (
	"errors"
	"io"
	"iter"
	"net/netip"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/mrt"
	"github.com/asnfwd/asnfwd/internal/bgp/standalone"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// Dump is the IPv4 routing table that a series of MRT files leaves behind. It
// is not safe for concurrent use.
type Dump struct {
	inner *mrt.Dump
}

// DumpPeer is a neighbor of the router that wrote a file.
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

// DumpError reports a file that starts as it should and then cannot be read
// on. All that lies before Offset has been applied.
type DumpError struct {
	// Offset is where the unreadable record or line starts, counted after
	// decompression.
	Offset int64
	// CutShort tells a file that ends too early from a damaged one.
	CutShort bool

	inner *mrt.Error
}

func (e *DumpError) Error() string { return e.fault().Error() }

// Unwrap returns the cause.
func (e *DumpError) Unwrap() error { return e.fault().Unwrap() }

func (e *DumpError) fault() *mrt.Error {
	if e.inner == nil {
		return &mrt.Error{Offset: e.Offset, CutShort: e.CutShort}
	}
	return e.inner
}

// NewDump returns an empty table. If keep is not nil, only the routes of the
// peers that it accepts are taken.
func NewDump(keep func(DumpPeer) bool) *Dump {
	return &Dump{mrt.New(wire.IPv4.Only(), func(p mrt.Peer) bool { return keep == nil || keep(publicPeer(p)) })}
}

func publicPeer(p mrt.Peer) DumpPeer { return DumpPeer{p.Address, p.ASN, p.Total()} }

// Read applies one file on top of the earlier ones. It takes MRT (RFC 6396,
// RFC 8050) or a table as routers and tools print it, plain or compressed with
// gzip, bzip2, xz or zstd. Of several dumps of one table in a file, the last
// counts. After a *DumpError the table holds what came before the fault.
func (d *Dump) Read(r io.Reader) (DumpCounts, error) {
	counts, err := d.inner.Read(r)
	if fault, ok := errors.AsType[*mrt.Error](err); ok {
		err = &DumpError{Offset: fault.Offset, CutShort: fault.CutShort, inner: fault}
	}
	return DumpCounts{counts.Records, counts.Skipped}, err
}

// Len returns the number of prefixes.
func (d *Dump) Len() int { return d.inner.Len(wire.IPv4) }

// Routes yields every prefix in address order, a prefix before those inside it.
// A route's Offers are valid until the next is yielded.
func (d *Dump) Routes() iter.Seq[fib.Route] { return d.inner.Routes(wire.IPv4) }

// Peers returns every peer that the files name, kept or not, the one with the
// most routes first.
func (d *Dump) Peers() []DumpPeer {
	peers := []DumpPeer{}
	for _, p := range d.inner.Peers() {
		peers = append(peers, publicPeer(p))
	}
	return peers
}

// Replay starts an Announcer of the table's best paths. It works on a copy, so
// the Dump may be dropped or used further.
func (d *Dump) Replay(o Options) (*Announcer, error) {
	return announcer(standalone.Replay(o.internal(), d.inner.Table(wire.IPv4)))
}
