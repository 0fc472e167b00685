package bgp

import (
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
)

// The reasons for which a route is refused.
const (
	rejectMalformed = "malformed"
	rejectLoop      = "loop"
	rejectNextHop   = "next_hop"
	rejectLocator   = "locator"
	rejectOwnPrefix = "own_prefix"
)

// adjust applies a neighbour's policy to new attributes. Readers call it.
func (s *Speaker) adjust(n *Neighbor, a *attrs) {
	if n.LocalPref != nil {
		a.localPref = *n.LocalPref
	}
	if a.from.ranked {
		a.own, _ = readMarks(a.large)
	} else {
		a.large = withoutMarks(a.large)
	}
	a.own = a.own || a.path == "" || n.Core && !n.Feed
}

func (s *Speaker) isLocator(key prefixKey) bool {
	return key.bits() == 32 && !s.announcer && s.routing.Range.Contains(key.ip().addr())
}

// isInterior is true of the core's default and of its discard for the locator
// range: routes that the core's routers share and that mean nothing elsewhere.
func (s *Speaker) isInterior(key prefixKey) bool {
	return key.bits() == 0 || s.routing.Range.Covers(key.prefix())
}

// take applies a session's batch.
func (s *Speaker) take(c *session, b batch) {
	if c.ended {
		return
	}
	c.lastUpdate = time.Now()
	if b.malformed > 0 {
		s.reject(c, rejectMalformed, b.malformed, "cause", b.cause)
	}
	if s.announcer || c.peer.Box {
		b.changes = nil
	}
	var checked *attrs
	var fault string
	for _, ch := range b.changes {
		if a := ch.attrs; a != nil {
			if a != checked {
				checked, fault = a, s.checkAttrs(c, a)
			}
			reason := fault
			if reason == "" {
				reason = s.checkPrefix(c, ch.key, a)
			}
			if reason != "" {
				s.reject(c, reason, 1, "prefix", ch.key.prefix())
				ch.attrs = nil
			}
		}
		s.apply(c.source, ch)
		if s.overLimit(c) {
			return
		}
	}
	if b.endOfRIB {
		s.completed(c)
	}
}

// reject counts refused routes, and logs the first of a session for each reason.
func (s *Speaker) reject(c *session, reason string, count uint64, key string, value any) {
	c.peer.rejected[reason] += count
	// Most routers send our own routes back, so a loop is no news.
	if !c.warned[reason] && reason != rejectLoop {
		c.warned[reason] = true
		s.log.Warn("refusing routes; `asnfwd status` counts them", "neighbor", c.peer.Address, "reason", reason, key, value)
	}
}

func (s *Speaker) checkAttrs(c *session, a *attrs) (reason string) {
	external, id := c.source.external, toIP4(s.opts.RouterID)
	switch {
	case a.path.contains(0), // RFC 7607
		external && (a.path == "" || a.path != a.path.withoutConfed()): // RFC 5065 §5
		return rejectMalformed
	case a.path.contains(s.opts.ASN) && !c.linked:
		return rejectLoop
	case !s.possibleNextHop(c, a.nextHop):
		return rejectNextHop
	case s.routing.RouteServer:
		// A box passes nothing on, and may share its ID with the router beside it.
		for l := a.clusters; l != ""; l = l[4:] {
			if ip4(be32(l)) == id {
				return rejectLoop
			}
		}
		if a.originator == id {
			return rejectLoop
		}
	}
	return ""
}

// possibleNextHop allows loopback and 240.0.0.0/4 only to sessions that run
// there themselves.
func (s *Speaker) possibleNextHop(c *session, hop ip4) bool {
	a, local := hop.addr(), toIP4(c.local)
	switch {
	case hop>>24 == 0 || hop == 0xffffffff || a.IsMulticast() || s.routing.Range.Contains(a):
		return false
	case a.IsLoopback():
		return c.local.IsLoopback()
	case hop>>28 == 0xf:
		return local>>28 == 0xf
	}
	return hop != local || !c.source.external
}

func (s *Speaker) checkPrefix(c *session, key prefixKey, a *attrs) (reason string) {
	switch {
	case !s.routing.RouteServer:
	case s.isLocator(key):
		// Only an origin locator may be exchanged, by a path from that origin.
		asn, ok := s.routing.Range.ASN(key.ip().addr())
		if !ok || !c.peer.ExchangeLocators || asn != a.originAS {
			return rejectLocator
		}
	case !fromCore(a) && s.own.covers(key):
		return rejectOwnPrefix
	}
	return ""
}

// apply puts a change into the RIB and passes on what follows from it.
func (s *Speaker) apply(from *source, ch change) {
	at, old := s.rib.apply(from, ch)
	if old == nil && ch.attrs == nil {
		return
	}
	s.account(at, ch.attrs, 1)
	s.account(at, old, -1)
	if old == nil || ch.attrs == nil || old.values != ch.attrs.values || old.from.routerID != from.routerID ||
		old.from.core != from.core || old.from.border != from.border {
		s.queueFor(at, old)
		s.queueFor(at, ch.attrs)
		if from.audience != toCore && from.audience != toBoxes {
			s.report(at)
		}
	}
	s.rib.release(at)
}

// remove takes the matching paths off an entry.
func (s *Speaker) remove(at uint32, match func(*attrs) bool) {
	removed := false
	s.rib.removeIf(at, match, func(old *attrs) {
		removed = true
		s.account(at, old, -1)
		s.queueFor(at, old)
	})
	if removed {
		s.report(at)
		s.rib.release(at)
	}
}

func (s *Speaker) queueFor(at uint32, a *attrs) {
	if a == nil {
		return
	}
	for _, c := range s.sessions {
		if s.concerns(c, at, a) {
			s.queue(c, at)
		}
	}
}

// account keeps the counts that follow the paths of feeds.
func (s *Speaker) account(at uint32, a *attrs, by int) {
	if a == nil || a.own || a.from.exits == nil {
		return
	}
	if a.from.exits[a.nextHop] += by; a.from.exits[a.nextHop] == 0 {
		delete(a.from.exits, a.nextHop)
	}
	if by > 0 && len(s.restart.lost) > 0 {
		delete(s.restart.lost, a.nextHop)
	}
	s.countOriginPath(at, a, by)
}

// forwardable returns the ranked paths that packets may follow.
func (s *Speaker) forwardable(at uint32) []path {
	ranked := s.rib.ranked(at)
	if len(ranked) > 0 && ranked[0].attrs.own && s.isInterior(s.rib.entries[at].key) {
		return slices.DeleteFunc(ranked, func(p path) bool { return p.attrs.own })
	}
	return ranked
}

// report tells the handler how an entry stands.
func (s *Speaker) report(at uint32) {
	key := s.rib.entries[at].key
	switch {
	case s.announcer:
	case s.isLocator(key):
		s.reportLocator(at)
	case s.rib.local(at, toFeeds) != nil:
		s.routing.Handler.Route(fib.Route{Prefix: key.prefix(), Native: true})
	default:
		s.routing.Handler.Route(s.rib.routeOf(at, s.forwardable(at)))
	}
}

func (s *Speaker) reportLocator(at uint32) {
	r := fib.LocatorRoute{Locator: s.rib.entries[at].key.ip().addr()}
	var borders []uint32
	for i, p := range s.rib.ranked(at) {
		if i == 0 {
			r.Exit = p.attrs.nextHop.addr()
			_, r.StandsFor = readMarks(p.attrs.large)
		}
		if b := p.attrs.from.border; b != 0 {
			borders = append(borders, b)
		}
	}
	s.routing.Handler.Locator(r, borders)
}
