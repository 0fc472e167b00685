package bgp

import "cmp"

// exchange supplies AS paths for the origin locators that we pass to neighbours
// who run ASN-FWD too. It is kept only while there is such a neighbour.
type exchange struct {
	// paths counts the AS paths by which each exit reaches each origin.
	paths map[originExit]map[asPath]int
}

type originExit struct {
	origin uint32
	exit   ip4
}

func (s *Speaker) trackOriginPaths(needed bool) {
	if needed = needed && s.routing.RouteServer; needed == (s.exchange.paths != nil) {
		return
	}
	if s.exchange.paths = nil; !needed {
		return
	}
	s.exchange.paths = map[originExit]map[asPath]int{}
	for at, e := range s.rib.entries {
		for i := e.head; i != 0; i = s.rib.paths[i].next {
			if a := s.rib.paths[i].attrs; !a.own && a.from.audience == 0 {
				s.countOriginPath(uint32(at), a, 1)
			}
		}
	}
}

func (s *Speaker) countOriginPath(at uint32, a *attrs, by int) {
	// A locator that came from a neighbour goes on with the path it came with.
	if s.exchange.paths == nil || a.from.border != 0 || !a.mayGoTo(true) || s.isLocator(s.rib.entries[at].key) {
		return
	}
	k := originExit{a.originAS, a.nextHop}
	counts := s.exchange.paths[k]
	if counts == nil {
		counts = map[asPath]int{}
		s.exchange.paths[k] = counts
	}
	had := len(counts)
	if counts[a.path] += by; counts[a.path] == 0 {
		delete(counts, a.path)
	}
	if len(counts) == 0 {
		delete(s.exchange.paths, k)
	}
	if l, ok := s.routing.Range.Origin(a.originAS); ok && len(counts) != had {
		if at := s.rib.index[makeKey(toIP4(l), 32)]; at != 0 {
			for _, c := range s.sessions {
				if c.peer.ExchangeLocators {
					s.queue(c, at)
				}
			}
		}
	}
}

// exchangedLocator returns a locator as a neighbour that exchanges them gets
// it: our own AS's, or an origin's that our core has, with a path to that origin.
func (s *Speaker) exchangedLocator(c *session, at uint32) *attrs {
	if ours := s.rib.local(at, toFeeds); ours != nil {
		return ours
	}
	// What the boxes are told is announced late and withdrawn early, which is
	// right for a neighbour too.
	told := s.rib.local(at, toBoxes)
	origin, ok := s.routing.Range.ASN(s.rib.entries[at].key.ip().addr())
	if told == nil || !ok {
		return nil
	}
	for _, p := range s.rib.ranked(at) {
		if a := p.attrs; a.nextHop == told.nextHop {
			if a.from.addr == c.peer.Address || a.path.contains(c.peer.ASN) || !a.mayGoTo(c.source.external) {
				return nil
			}
			return a
		}
	}
	var shortest asPath
	for p := range s.exchange.paths[originExit{origin, told.nextHop}] {
		if !p.contains(c.peer.ASN) && (shortest == "" || cmp.Or(len(p)-len(shortest), cmp.Compare(p, shortest)) < 0) {
			shortest = p
		}
	}
	if shortest == "" {
		return nil
	}
	a := &attrs{from: s.own.feeds, values: values{localPref: defaultLocalPref}}
	a.setPath(shortest)
	return a
}
