package speaker

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/outbox"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/session"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// NeighborStatus is the state of a neighbor's session.
type NeighborStatus struct {
	Address netip.Addr
	// State is idle, active, openconfirm or established.
	State  string
	Uptime time.Duration
	// Families are those that its session carries, and Routes has each one's counts.
	Families wire.Families
	Routes   [wire.NumFamilies]RouteCounts
	// Complete is set once it has sent its whole table, in all of them.
	Complete bool
	// Linked is set while the session is a Link.
	Linked bool
	// Sessions counts how often it has been established.
	Sessions uint64
	// Unsent counts the routes that it could not be sent.
	Unsent uint64
	// Problems are for the operator to mend, each a clause about the neighbor.
	Problems  []string
	LastError string
}

// RouteCounts count a neighbor's routes in one family.
type RouteCounts struct {
	// Received and Sent count paths; Stale those of Received from lost sessions.
	Received, Sent, Stale int
	// Queued counts the prefixes that wait to be sent.
	Queued int
	// Rejected counts refused routes, by reason.
	Rejected map[string]uint64
}

// Total adds up the families.
func (n *NeighborStatus) Total() (sum RouteCounts) {
	sum.Rejected = map[string]uint64{}
	for _, c := range n.Routes {
		sum = RouteCounts{sum.Received + c.Received, sum.Sent + c.Sent, sum.Stale + c.Stale, sum.Queued + c.Queued, sum.Rejected}
		for reason, count := range c.Rejected {
			sum.Rejected[reason] += count
		}
	}
	return sum
}

// Neighbors returns the neighbors in the order in which they are configured.
func (s *Speaker) Neighbors() []NeighborStatus {
	out := make([]NeighborStatus, 0, len(s.peers))
	for _, n := range s.opts.Neighbors {
		p := s.peers[n.Address]
		st := NeighborStatus{Address: p.Address, State: "active", Sessions: p.established, Unsent: p.unsent, LastError: p.lastError}
		switch c := p.conn; {
		case c != nil:
			st.State, st.Uptime, st.Linked, st.Families = "established", time.Since(c.since), c.Linked(), c.Open.Families
			st.Complete, st.Problems = c.complete(wire.IPv4) && c.complete(wire.IPv6), slices.Sorted(maps.Values(c.problems))
		case p.overMaxPrefixes:
			st.State = "idle"
		case p.opening != nil && p.opening.confirmed:
			st.State = "openconfirm"
		}
		for f := range wire.AllFamilies.All() {
			st.Routes[f] = p.counts(f)
		}
		st.Problems = append(st.Problems, s.diagnose(p)...)
		out = append(out, st)
	}
	return out
}

func (p *peer) counts(f wire.Family) (n RouteCounts) {
	n.Rejected = map[string]uint64{}
	for _, reason := range policy.Reasons {
		n.Rejected[reason] = 0
	}
	maps.Copy(n.Rejected, p.rejected[f])
	for _, from := range p.stale[f].sources {
		n.Stale += from.Paths
	}
	n.Received = n.Stale
	if p.conn != nil && p.conn.channels[f] != nil {
		ch := p.conn.channels[f]
		n.Received, n.Sent, n.Queued = n.Stale+ch.source.Paths, ch.out.Sent(), ch.out.Len()
	}
	return n
}

// ListenPort returns the port on which IPv4 sessions, or else IPv6 ones, are accepted.
func (s *Speaker) ListenPort() uint16 {
	l := cmp.Or(s.listeners[:]...)
	if l != nil {
		return session.AddrPortOf(l.Addr()).Port()
	}
	return 0
}

// HasStaleRoutes reports whether routes from a neighbor's lost session are in use.
func (s *Speaker) HasStaleRoutes(address netip.Addr) bool {
	p := s.peers[address]
	return p != nil && slices.ContainsFunc(p.stale[:], func(kept stale) bool { return len(kept.sources) > 0 })
}

// Vouches reports whether BGP itself shows that an address is reachable: either it
// belongs to a live neighbor, or the core has a route to it.
func (s *Speaker) Vouches(a netip.Addr) bool {
	for _, p := range s.peers {
		heard := p.conn != nil || len(p.stale[wire.FamilyOf(a)].sources) > 0
		// The far side of a neighbor that exchanges locators needs no box of ours.
		if heard && (p.Address == a || p.ExchangeLocators && p.conn != nil && p.conn.OnLink(a)) {
			return true
		}
	}
	t := s.Family(a).table
	for bits := a.BitLen(); bits > 0; bits-- {
		ranked := t.Ranked(t.Index().Find(netip.PrefixFrom(a, bits).Masked()))
		if len(ranked) > 0 && ranked[0].Fate == rib.Native {
			return ranked[0].Is(rib.Reflected) && ranked[0].NextHop() != a
		}
	}
	return false
}

// Route is one path, in a form for display.
type Route struct {
	Prefix   netip.Prefix
	Neighbor netip.Addr // who sent it; unset for our own
	NextHop  netip.Addr
	// Path is written as routers show it: 1 2 {3,4}.
	Path           string
	LocalPref, MED uint32
	Communities    []string
	Stale          bool
	// Foreign is set if the path has left our AS, and OriginAS is then where it ends.
	Foreign  bool
	OriginAS uint32
}

func routeOf(l outbox.Listed, stale bool) Route {
	a := l.Attrs
	length, _, origin := a.Path.Summary()
	return Route{
		Prefix: l.Prefix, Neighbor: l.From.Addr, NextHop: a.NextHop, Path: a.Path.String(),
		LocalPref: a.LocalPref, MED: a.MED, Communities: a.CommunityTexts(), Stale: stale, Foreign: length > 0, OriginAS: origin,
	}
}

// Best returns a prefix's best path by an exit, or by any if exit is unset.
func (s *Speaker) Best(prefix netip.Prefix, exit netip.Addr) (Route, bool) {
	f := s.Family(prefix.Addr())
	if f == nil {
		return Route{}, false
	}
	prefix = prefix.Masked()
	for _, p := range f.table.Ranked(f.table.Index().Find(prefix)) {
		if p.Fate != rib.Unusable && (!exit.IsValid() || p.NextHop() == exit) {
			a := f.table.Attrs(p.Attrs)
			return routeOf(outbox.Listed{Change: wire.Change{Prefix: prefix, Attrs: &a}, From: p.From}, false), true
		}
	}
	return Route{}, false
}

// RankedRoute is a path with the rule that ranked it out, which is empty for the best.
type RankedRoute struct {
	Route
	LostOn string
}

// Ranked returns the paths of a prefix that neighbors sent and we accepted, the best first.
func (s *Speaker) Ranked(prefix netip.Prefix) (routes []RankedRoute) {
	t := s.Family(prefix.Addr()).table
	ranked := t.Ranked(t.Index().Find(prefix))
	for i, p := range ranked {
		if !p.Refused() {
			listed := outbox.Listed{Change: wire.Change{Prefix: prefix, Attrs: new(t.Attrs(p.Attrs))}, From: p.From}
			routes = append(routes, RankedRoute{routeOf(listed, p.From.Stale()), t.LostOn(ranked, i)})
		}
	}
	return routes
}

// Routes returns, in prefix order, the paths at or inside a prefix that a
// neighbor sent and we accepted or, with sent, that it was sent. They are copies,
// which any goroutine may go through.
func (s *Speaker) Routes(neighbor netip.Addr, sent bool, inside netip.Prefix) (iter.Seq[Route], error) {
	p, err := s.peer(neighbor)
	if err != nil {
		return nil, err
	}
	match := func(prefix netip.Prefix) bool { return !inside.IsValid() || policy.Within(prefix, inside) }
	var found []outbox.Listed
	stale := map[*rib.Source]bool{}
	for _, f := range s.families {
		if !sent {
			found = f.received(found, neighbor, match, stale)
		} else if p.conn != nil && p.conn.channels[f.id] != nil {
			found = append(found, p.conn.channels[f.id].out.List(match)...)
		}
	}
	return func(yield func(Route) bool) {
		slices.SortFunc(found, func(a, b outbox.Listed) int { return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.ID, b.ID)) })
		for _, l := range found {
			if !yield(routeOf(l, stale[l.From])) {
				return
			}
		}
	}, nil
}

func (f *Family) received(found []outbox.Listed, neighbor netip.Addr, match func(netip.Prefix) bool, stale map[*rib.Source]bool) []outbox.Listed {
	copies := map[rib.AttrsID]*wire.Attrs{}
	for at, prefix := range f.table.Index().All() {
		if !match(prefix) {
			continue
		}
		for q := range f.table.Paths(at) {
			if q.From.Addr != neighbor || q.Refused() {
				continue
			}
			if copies[q.Attrs] == nil {
				copies[q.Attrs], stale[q.From] = new(f.table.Attrs(q.Attrs)), q.From.Stale()
			}
			found = append(found, outbox.Listed{Change: wire.Change{Prefix: prefix, ID: q.ID, Attrs: copies[q.Attrs]}, From: q.From})
		}
	}
	return found
}
