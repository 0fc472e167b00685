package local

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/translate"
)

// plan is one family's rules and routes.
type plan struct {
	family int // unix.AF_INET or unix.AF_INET6
	// wayIn is zero if the family's packets are all left to the kernel.
	wayIn wayIn
	// left are the destinations that go by the kernel's routes, even by its default.
	left []netip.Prefix
	// skipsMain is set if a lookup in the main table could end too soon: at a default that
	// is a discard, or at a BGP route that covers a longer prefix of the box's table.
	// The interior routes are then in left instead.
	skipsMain bool
}

// wayIn is what the default route into the link tells a socket.
type wayIn struct {
	source netip.Addr
	mtu    int
}

var (
	// Link-local and multicast addresses are reached by a default route, and no router
	// forwards to them. In IPv6 they have routes of their own.
	neverForwarded = []netip.Prefix{netip.MustParsePrefix("169.254.0.0/16"), netip.MustParsePrefix("224.0.0.0/3")}
	// A route lookup for one of these finds the kernel's default. No packet is sent to them.
	anywhere4, anywhere6 = netip.MustParseAddr("1.0.0.0"), netip.MustParseAddr("2000::")
	sharedAddresses      = netip.MustParsePrefix("100.64.0.0/10") // RFC 6598
)

func (m Machine) plan(f Family) plan {
	p, anywhere := plan{family: unix.AF_INET6}, anywhere6
	if f.Locators.Addr().Is4() {
		p, anywhere = plan{family: unix.AF_INET, left: slices.Clone(neverForwarded)}, anywhere4
	}
	inOtherFamily := func(a netip.Addr) bool { return a.Is4() != anywhere.Is4() }
	exits := slices.DeleteFunc(slices.SortedFunc(maps.Keys(m.Exits), netip.Addr.Compare), inOtherFamily)
	way := wayIn{m.source(f, anywhere, exits), m.mtu(f, exits)}
	if !way.source.IsValid() || way.mtu == 0 || anywhere.Is4() && m.StrictLink() != "" {
		return plan{family: p.family}
	}
	p.wayIn, p.left = way, append(p.left, f.Locators)
	for _, a := range slices.DeleteFunc(slices.Clone(m.Neighbors), inOtherFamily) {
		p.left = append(p.left, netip.PrefixFrom(a.WithZone(""), a.BitLen()))
	}
	p.skipsMain = f.HasBGPRoutes || m.Router.Route(anywhere).Discard
	if p.skipsMain {
		p.left = append(p.left, f.Interior...)
	}
	return p
}

// source returns the address for sockets that have not bound one. The kernel chooses
// it before the box sees a packet, so it has to serve for every exit.
func (m Machine) source(f Family, anywhere netip.Addr, exits []netip.Addr) netip.Addr {
	var byDefault kernel.Link
	route := m.Router.Route(anywhere)
	if len(route.Hops) > 0 {
		byDefault = ports.LinkAt(m.Links(), route.Hops[0].Link)
	}
	onDefaultsLink := func(a netip.Addr) bool {
		return slices.ContainsFunc(route.Hops, func(h kernel.Hop) bool { return slices.Contains(addresses(ports.LinkAt(m.Links(), h.Link), a), a) })
	}
	preferred := routable(m.Router.Source(anywhere))
	if preferred.IsValid() && !onDefaultsLink(preferred) {
		return preferred // The operator has given the default route a `src`.
	}
	if len(exits) > 0 {
		const loopbackIndex = 1
		for _, a := range addresses(ports.LinkAt(m.Links(), loopbackIndex), anywhere) {
			if a.IsGlobalUnicast() && !a.IsPrivate() && !sharedAddresses.Contains(a) && !f.Locators.Contains(a) {
				return a
			}
		}
		if preferred.IsValid() && slices.ContainsFunc(exits, func(a netip.Addr) bool { return m.Exits[a] == byDefault.Name }) {
			return preferred
		}
	}
	locators := append([]netip.Addr{f.Locators.Addr().Next()}, slices.SortedFunc(slices.Values(f.InUse), netip.Addr.Compare)...)
	for _, toward := range slices.Concat(exits, locators) {
		hops := m.Router.Route(toward).Hops
		if len(hops) == 0 || !slices.ContainsFunc(m.Ports, func(p ports.Port) bool { return p.Index == hops[0].Link }) {
			continue
		}
		source := routable(m.Router.Source(toward))
		if source.IsValid() {
			return source
		}
	}
	return preferred
}

// routable returns the zero address for one that replies from afar cannot reach.
func routable(a netip.Addr) netip.Addr {
	if !a.IsGlobalUnicast() {
		return netip.Addr{}
	}
	return a
}

// addresses returns a link's addresses in the family of another address.
func addresses(l kernel.Link, family netip.Addr) (all []netip.Addr) {
	for _, p := range slices.Concat(l.Addresses, l.Addresses6) {
		if p.Addr().Is4() == family.Is4() {
			all = append(all, p.Addr())
		}
	}
	return all
}

// mtu returns the largest packet that some way out carries, or 0 if there is no way.
// For a narrower way the box answers with an ICMP error, as a router would.
func (m Machine) mtu(f Family, exits []netip.Addr) int {
	hasExit := map[string]bool{}
	for _, a := range exits {
		hasExit[m.Exits[a]] = true
	}
	widest, anyEdge := m.RoomInCore(f.Locators), 0
	for _, p := range m.Ports {
		if p.Side == translate.Edge {
			anyEdge = max(anyEdge, p.MTU)
		}
		if hasExit[p.Name] {
			widest = max(widest, p.MTU)
		}
	}
	widest = cmp.Or(widest, anyEdge)
	if widest != 0 && f.Locators.Addr().Is6() {
		return max(widest, translate.MinMTU6)
	}
	return widest
}
