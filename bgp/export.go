package bgp

import (
	"net/netip"
	"slices"
)

// concerns reports whether a path's coming or going can change what a session
// is sent for its prefix.
func (s *Speaker) concerns(c *session, at uint32, a *attrs) bool {
	n := c.peer
	switch {
	case s.announcer:
		return true
	case s.isBox():
		return false
	case n.Box:
		return a.from.audience != toCore
	case n.ExchangeLocators && a.from.audience != toCore && s.isLocator(s.rib.entries[at].key):
		return true
	}
	return fromCore(a) || n.Core && a.from.audience == toCore || n.Feed && a.from.audience == toFeeds
}

func fromCore(a *attrs) bool { return a.own && a.from.core }

// export appends the paths of an entry that a session should have, with path
// identifiers from 1 in order of preference.
func (s *Speaker) export(out []change, c *session, at uint32) []change {
	key, n := s.rib.entries[at].key, c.peer
	var a *attrs
	switch {
	case s.announcer:
		if ranked := s.rib.ranked(at); len(ranked) > 0 {
			a = ranked[0].attrs
		}
	case s.isLocator(key):
		a = s.locatorFor(c, at)
	case n.Box:
		if a = s.rib.local(at, toFeeds); a == nil {
			return s.exportToBox(out, c, at)
		}
	case n.Core:
		if a = s.coreRouteFor(c, at); a == nil && n.Feed {
			a = s.rib.local(at, toFeeds)
		}
	case n.Feed:
		a = s.rib.local(at, toFeeds)
		if a == nil && !s.isInterior(key) && within(n.Export, key.prefix()) {
			a = s.coreRouteFor(c, at)
		}
	}
	if a == nil {
		return out
	}
	return append(out, change{key, 1, a})
}

func (s *Speaker) locatorFor(c *session, at uint32) *attrs {
	switch n := c.peer; {
	case n.Box:
		return s.rib.local(at, toBoxes)
	case n.Core:
		return s.rib.local(at, toCore)
	case n.ExchangeLocators:
		return s.exchangedLocator(c, at)
	}
	return nil
}

// exportToBox gives a box of ours the best path of every exit, so that it can
// fail over and be steered without being sent a prefix. Any other gets the best.
func (s *Speaker) exportToBox(out []change, c *session, at uint32) []change {
	key, ranked := s.rib.entries[at].key, s.forwardable(at)
	if len(ranked) == 0 || !ranked[0].attrs.mayGoTo(c.source.external) {
		return out
	}
	if ranked[0].attrs.native() || !c.linked || !c.sendIDs {
		return append(out, change{key, 1, ranked[0].attrs})
	}
	id := uint32(1)
	for _, p := range bestPerExit(ranked) {
		if id <= maxSentPaths && p.attrs.mayGoTo(false) {
			out = append(out, change{key, id, p.attrs})
			id++
		}
	}
	return out
}

// coreRouteFor returns the core's best path, unless the session sent it.
func (s *Speaker) coreRouteFor(c *session, at uint32) *attrs {
	for _, p := range s.rib.ranked(at) {
		if a := p.attrs; fromCore(a) {
			if a.from.addr == c.peer.Address || !a.mayGoTo(c.source.external) {
				return nil
			}
			return a
		}
	}
	return nil
}

// within reports whether p is at or inside one of the prefixes.
func within(prefixes []netip.Prefix, p netip.Prefix) bool {
	return slices.ContainsFunc(prefixes, func(q netip.Prefix) bool { return q.Bits() <= p.Bits() && q.Contains(p.Addr()) })
}

// outgoing returns attributes as a neighbour is sent them. It reads only what
// never changes, so writers call it.
func (c *session) outgoing(n *Neighbor, a *attrs) values {
	s, v := c.speaker, a.values
	external := n.ASN != s.opts.ASN
	// Toward the core and the boxes a next hop is an exit, and must stay.
	upstream := n.Feed && (!n.Core || a.from.audience == toFeeds)
	if s.announcer || upstream {
		if n.NextHop.IsValid() {
			v.nextHop = toIP4(n.NextHop)
		} else if external && !s.announcer {
			v.nextHop = 0
		}
		v.communities += words(n.Communities...)
		for _, l := range n.LargeCommunities {
			v.large += words(l[:]...)
		}
	}
	if v.nextHop == 0 {
		v.nextHop = toIP4(c.local)
	}
	switch {
	case s.announcer:
		v.originator, v.clusters = 0, ""
		if external && v.firstAS != s.opts.ASN {
			v.path = v.path.withoutConfed().prepend(s.opts.ASN, 1)
		}
	case external && upstream:
		// MED is not passed from one neighbouring AS to another (RFC 4271 §5.1.4).
		v.hasMED = v.hasMED && v.path == ""
		v.path = v.path.withoutConfed().prepend(s.opts.ASN, 1+n.Prepend)
	case external:
		v.path = v.path.withoutConfed().prepend(s.opts.ASN, 1)
	case a.from.audience == 0 && !a.from.external:
		// RFC 4456 §8; the cluster ID is the router ID.
		if v.originator == 0 {
			v.originator = a.from.routerID
		}
		v.clusters = words(uint32(toIP4(s.opts.RouterID))) + v.clusters
	}
	switch {
	case !c.linked:
		v.large = withoutMarks(v.large)
	case a.own && v.path != "":
		v.large += mark(s.opts.ASN, markNative, 0)
	}
	return v
}
