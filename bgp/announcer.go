package bgp

import (
	"cmp"
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/bgp/standalone"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// Path is a route for an Announcer.
type Path struct {
	Prefix netip.Prefix
	// NextHop defaults to the session's local address.
	NextHop netip.Addr
	// ASPath is a sequence, which ASSet follows if it is not empty. Over eBGP
	// the Announcer's AS is put in front, unless it is there already.
	ASPath, ASSet []uint32
	// LocalPref defaults to 100. A MED of 0 is not sent.
	LocalPref, MED uint32
	Communities    []uint32
}

// Announcer is a feed for trials and tests: it announces what it is given to
// all its neighbors, and ignores what they send. It is safe for concurrent use.
type Announcer struct {
	inner *standalone.Announcer
}

// NewAnnouncer starts an Announcer whose first table, before End-of-RIB, is paths.
func NewAnnouncer(o Options, paths ...Path) (*Announcer, error) {
	families := wire.IPv4.Only()
	if o.IPv6 {
		families = wire.AllFamilies
	}
	return announcer(standalone.Announce(o.internal(), families, announcements(paths)))
}

func announcer(inner *standalone.Announcer, err error) (*Announcer, error) {
	if err != nil {
		return nil, err
	}
	return &Announcer{inner}, nil
}

func announcements(paths []Path) []wire.Change {
	changes := make([]wire.Change, len(paths))
	for i, p := range paths {
		a := &wire.Attrs{
			Path:      wire.ASPath(wire.AppendSegments(wire.AppendSegments(nil, wire.SegmentSequence, p.ASPath), wire.SegmentSet, p.ASSet)),
			LocalPref: cmp.Or(p.LocalPref, wire.DefaultLocalPref), MED: p.MED, HasMED: p.MED != 0, Communities: wire.Words(p.Communities...),
		}
		if p.NextHop.BitLen() == p.Prefix.Addr().BitLen() && !p.NextHop.IsUnspecified() {
			a.NextHop = p.NextHop
		}
		changes[i] = wire.Change{Prefix: p.Prefix, Attrs: a}
	}
	return changes
}

// Announce adds or replaces routes.
func (a *Announcer) Announce(paths ...Path) { a.inner.Apply(announcements(paths)) }

// Withdraw removes routes that Announce or NewAnnouncer was given.
func (a *Announcer) Withdraw(prefixes ...netip.Prefix) {
	changes := make([]wire.Change, len(prefixes))
	for i, p := range prefixes {
		changes[i].Prefix = p
	}
	a.inner.Apply(changes)
}

// Neighbors returns the state of the sessions; nothing after Close.
func (a *Announcer) Neighbors() []NeighborStatus { return statuses(a.inner.Neighbors()) }

// Close ends the sessions, so that the neighbors drop the routes.
func (a *Announcer) Close() { a.inner.Close() }
