package nexthop

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
)

// Evidence is all that is known about the next hops.
type Evidence struct {
	// Replies are those of the boxes that are alive.
	Replies []Reply
	// Awaited is set while a box may yet answer, and Untracked if a box never will,
	// because it is an older release or not asnfwd. Such a box may have a route that no
	// other box has.
	Awaited, Untracked bool
	// Exits are those known to be behind a box, and whether any reaches each.
	Exits map[netip.Addr]bool
	// Vouches, if set, reports whether something else shows that the network reaches an address.
	Vouches func(netip.Addr) bool
}

// Judge returns the state of each of a table's next hops whose state is not the zero value.
func (e *Evidence) Judge(t *rib.Table) map[netip.Addr]rib.HopState {
	states := map[netip.Addr]rib.HopState{}
	for hop := range t.Hops() {
		s := e.judge(hop.Addr, hop.HopState)
		if s != (rib.HopState{}) {
			states[hop.Addr] = s
		}
	}
	return states
}

// judge lets the longest route that any box has decide, as one router with all
// their routes would.
func (e *Evidence) judge(hop netip.Addr, before rib.HopState) (s rib.HopState) {
	var route, discard int
	lost, igp, pending := false, false, e.Awaited
	for _, a := range e.Replies {
		seen, asked := a.Hops[hop]
		if seen.Discard {
			discard = max(discard, seen.Bits)
		} else {
			route = max(route, seen.Bits)
		}
		s.Edge, lost, igp, pending = s.Edge || seen.Edge, lost || seen.Lost, igp || a.IGP, pending || !asked
	}
	up, known := e.Exits[hop]
	switch {
	case discard == hop.BitLen():
		// A discard route for the host address is deliberate, so one box that has it is enough.
		return rib.HopState{Verdict: rib.Discarding}
	case up || e.Untracked || route > discard:
	case pending:
		s.Verdict, s.Edge = before.Verdict, s.Edge || before.Edge
	case len(e.Replies) == 0:
	case discard > 0 && !known && !lost:
		// An exit whose link is down falls under an aggregate's discard route too,
		// but its traffic should fail over.
		s.Verdict = rib.Discarding
	case route > 0, !lost && (known || e.Vouches != nil && e.Vouches(hop)):
	case igp:
		s.Verdict = rib.Unresolved
	default:
		s.Verdict = rib.Unseen
	}
	return s
}

// Client works out which next hops the RIBs need tracked.
type Client struct {
	versions uint64
}

// Next returns the request if it has changed. Exits come first if there are too many.
func (a *Client) Next(tables []*rib.Table) (q Request, changed bool) {
	var versions uint64
	for _, t := range tables {
		versions += t.HopsVersion()
	}
	if versions == a.versions {
		return q, false
	}
	a.versions = versions
	var hops []rib.Hop
	for _, t := range tables {
		hops = slices.AppendSeq(hops, t.Hops())
	}
	rank := map[bool]int{true: 0, false: 1}
	slices.SortFunc(hops, func(a, b rib.Hop) int { return cmp.Or(rank[a.Exit]-rank[b.Exit], a.Addr.Compare(b.Addr)) })
	for _, hop := range hops[:min(len(hops), MaxHops)] {
		q.Hops = append(q.Hops, hop.Addr)
	}
	return q, true
}
