package routeserver

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/routeserver/nexthop"
)

// NextHops takes a box's routes to the next hops; this daemon's own box is channel.Local.
func (s *Server) NextHops(from netip.Addr, a nexthop.Reply, now time.Time) {
	s.nextHopReplies[from] = a
	s.resolve(now)
}

// resolve tells the RIBs which next hops packets can get to, and the boxes
// which exits that takes down.
func (s *Server) resolve(now time.Time) {
	e := nexthop.Evidence{Exits: s.steering.Exits, Vouches: s.speaker.Vouches}
	if own, ok := s.nextHopReplies[channel.Local]; ok {
		e.Replies = append(e.Replies, own)
	}
	for _, n := range s.cfg.BGP.Neighbors {
		if !n.Box {
			continue
		}
		peer, b := s.channel.Peer(n.Address, now), s.boxes[n.Address]
		answer, answered := s.nextHopReplies[n.Address]
		switch {
		case peer.Connected() && peer.Version < 2:
			e.Untracked = true
			delete(s.nextHopReplies, n.Address)
		case b != nil && b.dead || b == nil && !peer.Connected() && s.reconnectTimeOver(now):
		case answered:
			e.Replies = append(e.Replies, answer)
		default:
			e.Awaited = true
		}
	}
	for _, f := range s.families {
		t := f.bgp.Table()
		states := e.Judge(t)
		for hop := range t.Hops() {
			next := states[hop.Addr].Verdict
			if next != hop.Verdict {
				s.logVerdict(hop, next)
			}
		}
		t.SetHops(states)
	}
	s.publishSteering(now)
}

func (s *Server) logVerdict(hop rib.Hop, next rib.Verdict) {
	hop.Verdict = next
	switch {
	case next == rib.Discarding:
		s.log.Info("a next hop leads to a discard route; the boxes drop its prefixes' packets", "next_hop", hop.Addr)
	case next == rib.Reachable:
		s.log.Info("a next hop resolves", "next_hop", hop.Addr)
	case unusable(hop):
		s.log.Warn("no box has a route to a next hop, so its routes are not used", "next_hop", hop.Addr)
	}
}

func unusable(hop rib.Hop) bool {
	return hop.Verdict == rib.Unresolved || hop.Verdict == rib.Unseen && hop.Exit
}

// Unresolved returns, in order, the next hops whose routes are not used because
// no box has a route to them.
func (s *Server) Unresolved() (hops []netip.Addr) {
	for _, f := range s.families {
		for hop := range f.bgp.Table().Hops() {
			if unusable(hop) {
				hops = append(hops, hop.Addr)
			}
		}
	}
	slices.SortFunc(hops, netip.Addr.Compare)
	return hops
}

func (s *Server) resolveWarning() string {
	const named = 5
	hops := s.Unresolved()
	if len(hops) == 0 {
		return ""
	}
	text := fmt.Sprint("next hop ", hops[0])
	if len(hops) > 1 {
		text = fmt.Sprintf("%d next hops, such as %v", len(hops), hops[:min(len(hops), named)])
	}
	return "no box has a route to " + text + ", so routes by that are not used; put it in the IGP, or use next-hop-self on the feed"
}
