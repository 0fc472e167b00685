package bgp

import (
	"net/netip"
	"slices"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/fib"
)

// ownRoutes are a route server's own announcements.
type ownRoutes struct {
	feeds, core, boxes *source
	announce           []netip.Prefix
	// announced and lengths find the announced prefixes that cover another.
	announced map[prefixKey]bool
	lengths   []uint8
	// locators shares attributes among the locators of one exit, so that they
	// are packed into the same UPDATEs.
	locators    map[locatorKind]*attrs
	boxesResume time.Time
}

type locatorKind struct {
	to   *source
	exit ip4
	med  uint32
}

func newOwnRoutes() ownRoutes {
	return ownRoutes{
		feeds: &source{audience: toFeeds}, core: &source{audience: toCore}, boxes: &source{audience: toBoxes},
		locators: map[locatorKind]*attrs{},
	}
}

func (o *ownRoutes) covers(key prefixKey) bool {
	return slices.ContainsFunc(o.lengths, func(bits uint8) bool {
		return int(bits) <= key.bits() && o.announced[makeKey(key.ip(), bits)]
	})
}

func (s *Speaker) setAnnounce(announce []netip.Prefix) {
	o := &s.own
	if !s.routing.RouteServer {
		return
	}
	ours := &attrs{from: o.feeds, values: values{localPref: defaultLocalPref, own: true}}
	if l, ok := s.routing.Range.Origin(s.opts.ASN); ok {
		s.apply(o.feeds, change{key: makeKey(toIP4(l), 32), attrs: ours})
	}
	if slices.Equal(o.announce, announce) {
		return
	}
	old := o.announce
	o.announce, o.announced, o.lengths = announce, map[prefixKey]bool{}, nil
	for _, p := range announce {
		o.announced[toKey(p)] = true
		if !slices.Contains(o.lengths, uint8(p.Bits())) {
			o.lengths = append(o.lengths, uint8(p.Bits()))
		}
		s.apply(o.feeds, change{key: toKey(p), attrs: ours})
	}
	for at, e := range s.rib.entries {
		if e.head != 0 && o.covers(e.key) && !s.isLocator(e.key) {
			s.remove(uint32(at), func(a *attrs) bool { return a.from.audience == 0 && !fromCore(a) })
		}
	}
	opened := false
	for _, p := range old {
		if !o.announced[toKey(p)] {
			s.apply(o.feeds, change{key: toKey(p)})
			opened = true
		}
	}
	for _, c := range slices.Clone(s.sessions) {
		if opened && c.peer.rejected[rejectOwnPrefix] > 0 {
			s.askAgain(c)
		}
	}
}

// TellCore announces a locator to the core, or withdraws it. The time of the
// change is unset for the table that we start with.
//
// MED falls with that time. Routers rank the stale routes of a dead route
// server as they do live ones (RFC 4724 §4.2), so without it they could keep
// following the dead one's last word.
func (s *Speaker) TellCore(r fib.LocatorRoute, changed time.Time) {
	const oldest = 4_000_000_000
	r.StandsFor = nil
	s.tell(s.own.core, r, uint32(oldest-min(max(changed.Unix(), 0), oldest-1)))
}

// TellBoxes announces a locator to the boxes, and an origin locator to the
// neighbours that exchange them too, or withdraws it.
func (s *Speaker) TellBoxes(r fib.LocatorRoute) { s.tell(s.own.boxes, r, 0) }

// PauseBoxes sends the boxes nothing but locators until a time, so that no
// prefix reaches them before its exit has one.
func (s *Speaker) PauseBoxes(until time.Time) { s.own.boxesResume = until }

func (s *Speaker) tell(to *source, r fib.LocatorRoute, med uint32) {
	const maxShared = 1 << 14
	ch := change{key: makeKey(toIP4(r.Locator), 32)}
	if r.Exit.IsValid() {
		kind := locatorKind{to, toIP4(r.Exit), med}
		if ch.attrs = s.own.locators[kind]; ch.attrs == nil {
			if len(s.own.locators) >= maxShared {
				clear(s.own.locators)
			}
			ch.attrs = &attrs{from: to, values: values{
				nextHop: kind.exit, localPref: defaultLocalPref, med: med, hasMED: med != 0,
				communities: words(uint32(gobgp.COMMUNITY_NO_EXPORT)),
			}}
			s.own.locators[kind] = ch.attrs
		}
		for _, e := range r.StandsFor {
			marked := *ch.attrs
			marked.large += mark(s.opts.ASN, markStandsFor, uint32(toIP4(e)))
			ch.attrs = &marked
		}
	}
	s.apply(to, ch)
}
