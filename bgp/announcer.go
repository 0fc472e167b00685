package bgp

import (
	"cmp"
	"context"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/fib"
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
// all its neighbours, and ignores what they send. It is safe for concurrent use.
type Announcer struct {
	speaker *Speaker
	source  *source
}

// NewAnnouncer starts an Announcer whose first table, before End-of-RIB, is paths.
func NewAnnouncer(o Options, paths ...Path) (*Announcer, error) {
	table, from := newRIB(), &source{file: true}
	for _, c := range announcements(from, paths) {
		table.apply(from, c)
	}
	a, err := startAnnouncer(o, table)
	if err == nil {
		a.source = from
	}
	return a, err
}

// startAnnouncer announces the best paths of a table, which it takes over.
func startAnnouncer(o Options, table *rib) (*Announcer, error) {
	s, err := newSpeaker(o, Routing{Handler: deaf{}}, table)
	if err != nil {
		return nil, err
	}
	s.announcer, s.restart.holding, s.restart.complete = true, false, true
	s.Start()
	return &Announcer{speaker: s, source: &source{file: true}}, nil
}

func announcements(from *source, paths []Path) []change {
	shared := map[values]*attrs{}
	changes := make([]change, len(paths))
	for i, p := range paths {
		v := values{
			nextHop: toIP4(p.NextHop), localPref: cmp.Or(p.LocalPref, defaultLocalPref),
			med: p.MED, hasMED: p.MED != 0, communities: words(p.Communities...),
		}
		v.setPath(asPath(appendSegments(appendSegments(nil, segSequence, p.ASPath), segSet, p.ASSet)))
		if shared[v] == nil {
			shared[v] = &attrs{from: from, values: v}
		}
		changes[i] = change{key: toKey(p.Prefix), attrs: shared[v]}
	}
	return changes
}

// Announce adds or replaces routes.
func (a *Announcer) Announce(paths ...Path) { a.apply(announcements(a.source, paths)) }

// Withdraw removes routes that Announce or NewAnnouncer was given.
func (a *Announcer) Withdraw(prefixes ...netip.Prefix) {
	changes := make([]change, len(prefixes))
	for i, p := range prefixes {
		changes[i].key = toKey(p)
	}
	a.apply(changes)
}

func (a *Announcer) apply(changes []change) {
	_ = a.speaker.Do(context.Background(), func() {
		for _, c := range changes {
			a.speaker.apply(a.source, c)
		}
	})
}

// Neighbors returns the state of the sessions; nothing after Close.
func (a *Announcer) Neighbors() (neighbors []NeighborStatus) {
	_ = a.speaker.Do(context.Background(), func() { neighbors = a.speaker.Neighbors() })
	return neighbors
}

// Close ends the sessions, so that the neighbours drop the routes.
func (a *Announcer) Close() { a.speaker.Close(false) }

// deaf is the Handler of a speaker that takes no routes.
type deaf struct{}

func (deaf) Route(fib.Route)                    {}
func (deaf) Locator(fib.LocatorRoute, []uint32) {}
func (deaf) Note(netip.Addr, []byte)            {}
func (deaf) Tick(time.Time)                     {}
func (deaf) Flush()                             {}
