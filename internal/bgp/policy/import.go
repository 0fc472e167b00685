package policy

import (
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// The reasons for which a route is refused.
const (
	RejectMalformed = "malformed"
	RejectLoop      = "loop"
	RejectNextHop   = "next_hop"
	RejectLocator   = "locator"
	RejectOwnPrefix = "own_prefix"
)

// Reasons are those that every neighbor has a count of.
var Reasons = []string{RejectMalformed, RejectLoop, RejectNextHop, RejectLocator, RejectOwnPrefix}

// Imported are attributes after import policy.
type Imported struct {
	wire.Attrs
	// Reason is why every route that has them is refused, or empty.
	Reason string
	class  rib.Class
	// fromFeed is set for a feed's route that has never left our AS.
	fromFeed bool
	bogonAS  bool
}

// Import applies the neighbor's policy to the attributes of routes in a range's family.
func (p *Peer) Import(rng fib.Range, a *wire.Attrs) Imported {
	in := Imported{Attrs: *a, Reason: p.check(rng, a), bogonAS: p.Checks.Bogons && hasBogonAS(a.Path)}
	if p.LocalPref != nil {
		in.LocalPref = *p.LocalPref
	}
	if p.External() && a.HasCommunity(wire.GracefulShutdown) {
		in.LocalPref = 0 // RFC 8326 §4
	}
	if p.Ranked(wire.FamilyOf(rng.Prefix().Addr())) {
		in.Large = keepLarge(a.Large, p.lastMark(), true)
		in.class = markedClass(&in.Attrs)
		return in
	}
	in.Large = keepLarge(a.Large, 0, true)
	switch {
	// On a border a customer is an exit like any other. Its traffic then does not depend on
	// the kernel's routes, which FRR deletes and adds again when its table-map changes.
	case !p.Feed, p.Core && (slices.ContainsFunc(p.Customers, a.HasCommunity) || slices.ContainsFunc(p.LargeCustomers, a.HasLarge)):
		in.class = rib.Own
	case a.Path.Internal():
		in.class, in.fromFeed = rib.Own, true
		if p.mayLeave(a) {
			in.class |= rib.MayLeave
		}
	}
	if p.Core && in.class != 0 {
		in.class |= rib.Reflected
	}
	// A reflected route has an ORIGINATOR_ID, so this one came to the router from outside.
	if p.Beside && a.Originator == 0 {
		in.class |= rib.ByEBGP
	}
	return in
}

// mayLeave decides about a feed's route that has no AS path. It reports whether the
// route is an Internet route if its next hop turns out to be an exit, as with a static
// route to an upstream. A router that uses next-hop-self is often an exit too, but its
// routes are then our own networks, unless they are redistributed routes that the core
// never hears.
func (p *Peer) mayLeave(a *wire.Attrs) bool {
	redistributed := a.Origin == wire.OriginIncomplete
	self := a.NextHop == p.Address || a.NextHop == wire.IDAddr(p.Open.RouterID) || a.NextHop == wire.IDAddr(a.Originator)
	if a.NextHop.Is4() != p.Address.Is4() && !self {
		return redistributed // We do not know its addresses in this family.
	}
	return !self || redistributed && !p.Core
}

func (p *Peer) check(rng fib.Range, a *wire.Attrs) (reason string) {
	switch {
	case a.Path.Contains(0), // RFC 7607
		p.External() && (a.Path == "" || a.Path != a.Path.WithoutConfed()): // RFC 5065 §5
		return RejectMalformed
	case a.Path.Contains(p.Self.ASN) && !p.Linked():
		return RejectLoop
	case !rng.Serves(a.NextHop) || !p.Linked() && !p.possibleNextHop(a.NextHop) || rng.Contains(a.NextHop):
		return RejectNextHop
	case p.Self.Role == RouteServer:
		// A box passes nothing on, and may share its ID with the router beside it.
		for l := a.Clusters; l != ""; l = l[4:] {
			if wire.Word(l) == p.Self.RouterID {
				return RejectLoop
			}
		}
		if a.Originator == p.Self.RouterID {
			return RejectLoop
		}
	}
	return ""
}

var (
	thisNetwork = netip.MustParsePrefix("0.0.0.0/8")
	reserved    = netip.MustParsePrefix("240.0.0.0/4")
)

// possibleNextHop allows loopback and 240.0.0.0/4 only to sessions that run
// there themselves. An exit needs an address that the whole core can route to,
// which a link-local IPv6 one is not.
func (p *Peer) possibleNextHop(hop netip.Addr) bool {
	switch {
	case hop.IsUnspecified(), hop.IsMulticast(), thisNetwork.Contains(hop), wire.RouterID(hop) == 0xffffffff,
		hop.Is4In6(), hop.Is6() && hop.IsLinkLocalUnicast():
		return false
	case hop.IsLoopback():
		return p.Local.IsLoopback()
	case reserved.Contains(hop) && !reserved.Contains(p.Local):
		return false
	case !p.External() || hop == p.Address:
		return true
	case hop == p.Local:
		return false
	}
	return p.Multihop > 1 || !p.Self.Inside[hop] && p.OnLink(hop)
}

// OnLink is the test of RFC 4271 §6.3 for the next hops of a directly connected eBGP
// neighbor. It accepts what it cannot check: if the interface has no subnet of that
// family, or the neighbor is on this machine.
func (p *Peer) OnLink(hop netip.Addr) bool {
	judged := false
	for _, subnet := range p.Subnets {
		if subnet.Contains(hop) {
			return hop != subnet.Addr()
		}
		judged = judged || subnet.Addr().Is4() == hop.Is4()
	}
	return !judged || p.Local.IsLoopback() || p.Local == p.Address
}

// Admit returns the class of one route, and the reason if it is refused. A refused
// route with the class rib.OnlyDiscard must still be stored.
func (p *Peer) Admit(rng fib.Range, prefix netip.Prefix, in *Imported) (class rib.Class, reason string) {
	class = in.class
	if in.fromFeed && prefix.Bits() == 0 {
		// A default route leads out of the AS, whoever originated it.
		class &^= rib.Own | rib.MayLeave
	}
	if in.Reason == "" && !rng.IsLocator(prefix) {
		switch reason := p.Checks.refuse(prefix, class, in); {
		case reason == RejectMaxLength && !p.direct():
			// A blackhole is longer than any route (RFC 7999 §3.3).
			return class | rib.OnlyDiscard, reason
		case reason != "":
			return class, reason
		}
	}
	switch {
	case in.Reason != "" || p.Self.Role != RouteServer:
		return class, in.Reason
	case rng.IsLocator(prefix):
		// Only an origin locator may be exchanged, by a path from that origin.
		asn, ok := rng.ASN(prefix.Addr())
		_, _, origin := in.Path.Summary()
		if !ok || !p.ExchangeLocators || asn != origin {
			return class, RejectLocator
		}
	case !p.Self.Announce.Covers(prefix):
	case class&rib.Reflected != 0:
		return class &^ rib.MayLeave, ""
	case p.direct():
		return class, RejectOwnPrefix
	default:
		// Our own addresses are the ones that get blackholed under attack.
		return class | rib.OnlyDiscard, RejectOwnPrefix
	}
	return class, ""
}

// direct reports whether the neighbor is a directly connected router of another
// network, which may not blackhole anything here.
func (p *Peer) direct() bool { return p.External() && p.Multihop <= 1 }
