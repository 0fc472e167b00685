package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// InteriorLimit is the most routes that one protocol may have and still count as an
// interior protocol. BIRD installs all its routes under one protocol number, so only their
// count distinguishes a full table from an IGP.
const InteriorLimit = 50_000

// Protocols is a set of route protocol numbers.
type Protocols [256]bool

// Interior reads the routes of the main table that BGP did not put there,
// in the family of Locators.
type Interior struct {
	Locators netip.Prefix
	// Exterior holds the protocols whose routes are not read: BGP, once it has had
	// a route, and each protocol that has passed InteriorLimit.
	Exterior Protocols
	// present holds the protocols that had interior routes at the last Read.
	present Protocols
}

// Survey is a summary of the interior routes.
type Survey struct {
	// Prefixes is sorted, and includes neither a default route nor the locator range.
	Prefixes []netip.Prefix
	// Doubtful holds the prefixes that only BIRD has a route to. BIRD may have
	// learned them by BGP.
	Doubtful map[netip.Prefix]bool
	// Gateways holds the routes' next hops that are routers.
	Gateways map[Hop]bool
	// Links maps each directly connected prefix to the index of its link.
	Links map[netip.Prefix]int
	// Discards holds the prefixes whose route is a blackhole, unreachable or prohibit.
	Discards map[netip.Prefix]bool
	// Cover is the route that a locator takes if it has no more specific route.
	Cover Cover
	// PartMTU is the lowest MTU that any of those more specific routes sets, or 0.
	PartMTU int
	// SinglePath is set if no route has several next hops. OneRoute is set if
	// all locators take the same route, and that route has a gateway. Both are
	// false if there are exterior routes, since those are not read.
	SinglePath, OneRoute bool
	// Whole is set if there are no exterior routes, so that nothing is missing.
	Whole bool
}

// Cover is the longest route that holds the whole locator range.
type Cover struct {
	// MTU is 0 unless the route sets one.
	Bits, MTU int
	metric    uint32
	found     bool
	onLink    bool
}

// Read asks only for the routes of the protocols that are in changed or had
// interior routes before. Beside a full table, that is many times cheaper than
// reading all routes. If changed is nil, it reads all routes.
func (in *Interior) Read(changed *Protocols) (Survey, error) {
	s, err := linux.OpenNetlink()
	if err != nil {
		return Survey{}, err
	}
	defer s.Close()
	// The kernel announces that a link is down before it drops the link's routes, and a
	// dump of routes does not wait for that. A request for a link does wait.
	loopback := [unix.SizeofIfInfomsg]byte{}
	native.PutUint32(loopback[4:], 1)
	_ = s.Request(unix.RTM_GETLINK, 0, loopback[:], func([]byte) {})

	survey := Survey{
		Gateways: map[Hop]bool{}, Links: map[netip.Prefix]int{}, Discards: map[netip.Prefix]bool{}, SinglePath: true, OneRoute: true,
	}
	found := map[uint8][]netip.Prefix{}
	for _, protocol := range in.wanted(changed) {
		request := [unix.SizeofRtMsg]byte{0: byte(familyOf(in.Locators.Addr())), rtmTable: unix.RT_TABLE_MAIN, rtmProtocol: protocol}
		err := linux.Dump(unix.RTM_GETROUTE, request[:], func(m []byte) { in.collect(m, found, &survey) })
		// ENOENT: the main table does not exist before its first route.
		if err != nil && !errors.Is(err, unix.ENOENT) {
			return Survey{}, fmt.Errorf("reading the kernel's routes: %w", err)
		}
	}
	in.present, survey.Doubtful = Protocols{}, map[netip.Prefix]bool{}
	for _, p := range found[unix.RTPROT_BIRD] {
		survey.Doubtful[p] = true
	}
	for protocol, prefixes := range found {
		in.present[protocol] = true
		survey.Prefixes = append(survey.Prefixes, prefixes...)
		if protocol == unix.RTPROT_BIRD {
			continue
		}
		for _, p := range prefixes {
			delete(survey.Doubtful, p)
		}
	}
	slices.SortFunc(survey.Prefixes, netip.Prefix.Compare)
	survey.Prefixes = slices.Compact(survey.Prefixes)
	survey.Whole = in.Exterior == Protocols{}
	survey.SinglePath = survey.SinglePath && survey.Whole
	survey.OneRoute = survey.OneRoute && survey.Whole && !survey.Cover.onLink
	return survey, nil
}

// wanted returns the protocols to ask the kernel for. RTPROT_UNSPEC stands for all.
func (in *Interior) wanted(changed *Protocols) (protocols []uint8) {
	if changed == nil {
		return []uint8{unix.RTPROT_UNSPEC}
	}
	for p := range changed {
		if (changed[p] || in.present[p]) && !in.Exterior[p] {
			protocols = append(protocols, uint8(p))
		}
	}
	return protocols
}

func (in *Interior) collect(m []byte, found map[uint8][]netip.Prefix, survey *Survey) {
	protocol, rest := m[rtmProtocol], m[unix.SizeofRtMsg:]
	if in.Exterior[protocol] || m[rtmTable] != unix.RT_TABLE_MAIN || isCached(m) {
		return
	}
	prefixes := found[protocol]
	if protocol == unix.RTPROT_BGP || len(prefixes) == InteriorLimit {
		in.Exterior[protocol] = true
		delete(found, protocol)
		return
	}
	// A nexthop object may become a group with no notification about its routes.
	if linux.Attribute(rest, unix.RTA_MULTIPATH) != nil || linux.Attribute(rest, rtaNexthopID) != nil {
		survey.SinglePath = false
	}
	p := Destination(m)
	if p.Addr().Is6() && (p.Addr().IsLinkLocalUnicast() || p.Addr().IsMulticast()) {
		return
	}
	hops, onLink := appendHops(nil, 0, rest), false
	for _, hop := range hops {
		if hop.Gateway.IsValid() {
			survey.Gateways[hop] = true
		} else {
			onLink = true
		}
	}
	overlaps := p.Overlaps(in.Locators)
	if overlaps {
		survey.addLocatorRoute(p.Bits() > in.Locators.Bits(), Cover{Bits: p.Bits(), MTU: routeMTU(rest), metric: metric(rest), found: true, onLink: onLink})
	}
	if p.Bits() > 0 && (!overlaps || p.Bits() < in.Locators.Bits()) {
		prefixes = append(prefixes, p)
		switch {
		case isDiscard(m):
			survey.Discards[p] = true
		case onLink && len(hops) == 1 && survey.Links[p] == 0:
			survey.Links[p] = hops[0].Link
		}
	}
	found[protocol] = prefixes
}

// isCached reports whether a route message is only a cached exception, such as
// the path MTU to one address.
func isCached(m []byte) bool { return native.Uint32(m[rtmFlags:])&unix.RTM_F_CLONED != 0 }

func (s *Survey) addLocatorRoute(part bool, route Cover) {
	switch best := s.Cover; {
	case part:
		s.OneRoute, s.PartMTU = false, LeastMTU(s.PartMTU, route.MTU)
	case !best.found, route.Bits > best.Bits, route.Bits == best.Bits && route.metric < best.metric:
		s.Cover = route
	}
}

// LeastMTU returns the lesser of two MTUs, where 0 is no limit.
func LeastMTU(a, b int) int { return min(cmp.Or(a, b), cmp.Or(b, a)) }

func metric(b []byte) uint32 {
	v := linux.Attribute(b, unix.RTA_PRIORITY)
	if v != nil {
		return native.Uint32(v)
	}
	return 0
}
