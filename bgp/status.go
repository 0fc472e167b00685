package bgp

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"
)

// NeighborStatus is how things stand with a neighbour.
type NeighborStatus struct {
	Address netip.Addr
	// State is idle, active, openconfirm or established.
	State  string
	Uptime time.Duration
	// Received and Sent count paths; Stale those of Received from lost sessions.
	Received, Sent, Stale int
	// Queued counts the prefixes that wait to be sent.
	Queued int
	// Complete is set once it has sent its whole table.
	Complete bool
	// Linked is set while the session is a Link.
	Linked bool
	// Sessions counts how often it has been established.
	Sessions uint64
	// Rejected counts refused routes, by reason.
	Rejected  map[string]uint64
	LastError string
}

// Neighbors returns the neighbours in the order in which they are configured.
func (s *Speaker) Neighbors() []NeighborStatus {
	out := make([]NeighborStatus, 0, len(s.peers))
	for _, n := range s.opts.Neighbors {
		p := s.peers[n.Address]
		st := NeighborStatus{
			Address: p.Address, State: "active", Sessions: p.established, LastError: p.lastError,
			Rejected: map[string]uint64{rejectMalformed: 0, rejectLoop: 0, rejectNextHop: 0, rejectLocator: 0, rejectOwnPrefix: 0},
		}
		maps.Copy(st.Rejected, p.rejected)
		for _, from := range p.stale {
			st.Stale += from.paths
		}
		st.Received = st.Stale
		switch c := p.session; {
		case c != nil:
			st.State, st.Uptime, st.Complete, st.Linked = "established", time.Since(c.since), c.complete, c.linked
			st.Received, st.Sent, st.Queued = st.Stale+c.source.paths, c.out.sent, c.out.len()
		case p.barred:
			st.State = "idle"
		case p.opening != nil && p.opening.confirmed:
			st.State = "openconfirm"
		}
		out = append(out, st)
	}
	return out
}

// Link is the session between a route server and a box of ours, which carries
// notes and a heartbeat besides routes.
type Link struct {
	Up bool
	// Heard is when a message last came.
	Heard time.Time
	// HungUp is set if the session was closed, rather than lost in silence.
	HungUp bool
	// Stale is set while routes from a lost session are in use.
	Stale bool
}

// Link returns the state of the link to a neighbour, and false if there is no
// such neighbour any more or its session is not a link.
func (s *Speaker) Link(address netip.Addr) (Link, bool) {
	p := s.peers[address]
	if p == nil {
		return Link{}, false
	}
	if c := p.session; c != nil {
		return Link{Up: true, Heard: c.lastHeard(), Stale: len(p.stale) > 0}, c.linked
	}
	l := p.link
	l.Stale = len(p.stale) > 0
	return l, true
}

// Route is one path, for showing.
type Route struct {
	Prefix   netip.Prefix
	Neighbor netip.Addr // who sent it; unset for our own
	NextHop  netip.Addr
	// Path is written as routers show it: 1 2 {3,4}.
	Path           string
	LocalPref, MED uint32
	Communities    []string
	Stale          bool
}

func (v *values) route(key prefixKey, from *source) Route {
	r := Route{
		Prefix: key.prefix(), Neighbor: from.addr, NextHop: v.nextHop.addr(), Path: v.path.String(),
		LocalPref: v.localPref, MED: v.med, Communities: []string{},
	}
	for s := v.communities; s != ""; s = s[4:] {
		r.Communities = append(r.Communities, fmt.Sprintf("%d:%d", be32(s)>>16, be32(s)&0xffff))
	}
	for s := v.large; s != ""; s = s[largeSize:] {
		r.Communities = append(r.Communities, fmt.Sprintf("%d:%d:%d", be32(s), be32(s[4:]), be32(s[8:])))
	}
	return r
}

// Best returns a prefix's best path by an exit, or by any if exit is unset.
func (s *Speaker) Best(prefix netip.Prefix, exit netip.Addr) (Route, bool) {
	for _, p := range s.forwardable(s.rib.index[toKey(prefix)]) {
		if !exit.IsValid() || p.attrs.nextHop == toIP4(exit) {
			return p.attrs.route(toKey(prefix), p.attrs.from), true
		}
	}
	return Route{}, false
}

// Routes calls each, in prefix order, for the paths at or inside a prefix that
// a neighbour sent and we accepted or, with sent, that it was sent.
func (s *Speaker) Routes(ctx context.Context, neighbor netip.Addr, sent bool, inside netip.Prefix, each func(Route) error) error {
	var found []change
	var c *session
	var missing error
	err := s.Do(ctx, func() {
		var p *peer
		if p, missing = s.peer(neighbor); missing == nil {
			c, found = p.session, s.collect(p, sent, inside)
		}
	})
	if err = cmp.Or(err, missing); err != nil {
		return err
	}
	slices.SortFunc(found, func(a, b change) int { return cmp.Or(cmp.Compare(a.key, b.key), cmp.Compare(a.id, b.id)) })
	for _, ch := range found {
		v := ch.attrs.values
		if sent {
			v = c.outgoing(c.neighbor.Load(), ch.attrs)
		}
		r := v.route(ch.key, ch.attrs.from)
		r.Stale = !sent && (c == nil || ch.attrs.from != c.source)
		if err := each(r); err != nil {
			return err
		}
	}
	return nil
}

func (s *Speaker) collect(p *peer, sent bool, inside netip.Prefix) (found []change) {
	filter := []netip.Prefix{inside}
	for at, e := range s.rib.entries {
		switch {
		case e.head == 0 || inside.IsValid() && !within(filter, e.key.prefix()):
		case !sent:
			for i := e.head; i != 0; i = s.rib.paths[i].next {
				if q := s.rib.paths[i]; q.attrs.from.addr == p.Address {
					found = append(found, change{e.key, q.id, q.attrs})
				}
			}
		case p.session != nil && p.session.out.paths(uint32(at)) > 0:
			found = s.export(found, p.session, uint32(at))
		}
	}
	return found
}
