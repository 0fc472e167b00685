package policy

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// Export appends the paths of an entry that the neighbor should have, in order
// of preference.
func (p *Peer) Export(out []rib.Path, t *rib.Table, at uint32) []rib.Path {
	prefix, many := t.Index().Prefix(at), p.Open.ReceiveIDs.Has(t.Family())
	switch {
	case p.Self.Role == Announcer:
		ranked := t.Ranked(at)
		return append(out, ranked[:min(len(ranked), 1)]...)
	case p.Self.Role == Box || p.Relay:
		return out
	case t.IsLocator(prefix):
		return p.locator(out, t, at, many)
	case p.Box:
		return p.toBox(out, t, at, many)
	}
	own, announced := t.Own(at, rib.ToFeeds)
	before := len(out)
	if p.Core {
		out = p.reflected(out, t, at, many)
	} else if !announced && !t.IsInterior(prefix) && slices.ContainsFunc(p.Neighbor.Export, func(q netip.Prefix) bool { return Within(prefix, q) }) {
		out = p.reflected(out, t, at, false)
	}
	if p.Feed && announced && len(out) == before {
		out = append(out, own)
	}
	return out
}

// Follows reports whether the neighbor must be sent every change to a prefix.
// Otherwise it is sent only changes that are rib.Passed, or that alter how many paths
// it should have.
func (p *Peer) Follows(locator bool) bool {
	return p.Self.Role == Announcer || p.Box && !locator || p.ExchangeLocators && locator
}

// toBox gives an asnfwd box the best path of every exit, so that it can fail over and
// be steered without being sent the prefix again. Any other neighbor in the box role
// gets only the best path. An asnfwd box forwards on behalf of this speaker, so
// NO_ADVERTISE does not keep a route from it.
func (p *Peer) toBox(out []rib.Path, t *rib.Table, at uint32, many bool) []rib.Path {
	best, ranked := t.Best(at)
	switch {
	case best.Fate == rib.Unusable || !p.Linked() && !best.MayGoTo(p.External()):
		return out
	case best.Fate != rib.Exit || !p.Linked() || !many:
		return append(out, best)
	}
	exits := t.Exits(ranked)
	return append(out, exits[:min(len(exits), rib.MaxExits)]...)
}

// reflected appends the core's paths, one for each next hop, so that a router that
// loses one already has a backup. It leaves out paths that an Internet route beats,
// stale paths if there is a live one, and the neighbor's own.
func (p *Peer) reflected(out []rib.Path, t *rib.Table, at uint32, many bool) []rib.Path {
	ranked := t.Ranked(at)
	i := slices.IndexFunc(ranked, func(q rib.Path) bool { return q.Fate == rib.Exit && !q.Is(rib.Reflected) })
	if i >= 0 && !t.IsInterior(t.Index().Prefix(at)) {
		ranked = ranked[:i]
	}
	live := slices.ContainsFunc(ranked, func(q rib.Path) bool { return q.Is(rib.Reflected) && !q.From.Stale() })
	before := len(out)
	for _, q := range ranked {
		if !q.Is(rib.Reflected) || live && q.From.Stale() {
			continue
		}
		repeated := slices.ContainsFunc(out[before:], func(o rib.Path) bool { return o.NextHop() == q.NextHop() })
		if q.From.Addr != p.Address && q.MayGoTo(p.External()) && !repeated {
			out = append(out, q)
		}
		if !many || len(out)-before == rib.MaxExits {
			break
		}
	}
	return out
}

// locator appends the paths of a locator. Set locators go only to core routers with
// ADD-PATH, and to boxes that support them.
func (p *Peer) locator(out []rib.Path, t *rib.Table, at uint32, many bool) []rib.Path {
	to, sets := rib.ToCore, many
	switch {
	case p.Box:
		to, sets = rib.ToBoxes, p.Marked()
	case p.ExchangeLocators && !p.Core:
		return p.exchanged(out, t, at)
	case !p.Core:
		return out
	}
	before := len(out)
	for q := range t.Paths(at) {
		if q.From.Audience == to && (sets || !q.Is(rib.SetLocator)) {
			out = append(out, q)
		}
	}
	slices.SortFunc(out[before:], func(a, b rib.Path) int { return cmp.Compare(a.ID, b.ID) })
	return out
}

// exchanged appends a locator for a neighbor that exchanges locators. That is our own
// AS's locator, or an origin locator that our core has, with an AS path to the origin.
func (p *Peer) exchanged(out []rib.Path, t *rib.Table, at uint32) []rib.Path {
	if own, ok := t.Own(at, rib.ToFeeds); ok {
		return append(out, own)
	}
	// The boxes get a locator only after the core has it, and lose it before the core
	// does. A neighbor needs the same timing.
	told, announced := t.Own(at, rib.ToBoxes)
	origin, ok := t.Range().ASN(t.Index().Prefix(at).Addr())
	if !announced || !ok {
		return out
	}
	for _, q := range t.Ranked(at) {
		if q.NextHop() != told.NextHop() {
			continue
		}
		if q.From.Addr == p.Address || t.Attrs(q.Attrs).Path.Contains(p.ASN) || !q.MayGoTo(p.External()) {
			return out
		}
		return append(out, q)
	}
	var shortest wire.ASPath
	before := len(out)
	for q := range t.OriginPaths(origin, told.NextHop()) {
		path := t.Attrs(q.Attrs).Path
		if !path.Contains(p.ASN) && (shortest == "" || cmp.Or(len(path)-len(shortest), cmp.Compare(path, shortest)) < 0) {
			shortest, out = path, append(out[:before], q)
		}
	}
	return out
}

// Outgoing returns an exported path's attributes as the neighbor is sent them.
// The next hop is unset if we have no address of that family to give.
func (p *Peer) Outgoing(t *rib.Table, q *rib.Path, locator bool) wire.Attrs {
	s, a := p.Self, t.Attrs(q.Attrs)
	ours := q.From.Audience != 0
	if locator && !ours && q.From.Border == 0 {
		// This route only supplies the AS path for a locator of ours.
		a, ours = wire.Attrs{Path: a.Path, LocalPref: wire.DefaultLocalPref}, true
	}
	// Toward the core and the boxes a next hop is an exit, and must stay.
	upstream := p.Feed && (!p.Core || q.From.Audience == rib.ToFeeds)
	if s.Role == Announcer || upstream {
		hop := [...]netip.Addr{p.NextHop, p.NextHop6}[t.Family()]
		if hop.IsValid() || p.External() && s.Role != Announcer {
			a.NextHop = hop
		}
		a.Communities += wire.Words(p.Communities...)
		for _, l := range p.LargeCommunities {
			a.Large += wire.Words(l[:]...)
		}
	}
	if !a.NextHop.IsValid() {
		a.NextHop = p.self(t.Family())
	}
	if p.Linked() {
		a.Large += s.fateMarks(q, a.Path)
	}
	a.Large = keepLarge(a.Large, p.lastMark(), true)
	switch {
	case s.Role == Announcer:
		a.Originator, a.Clusters = 0, ""
		_, first, _ := a.Path.Summary()
		if p.External() && first != s.ASN {
			a.Path = a.Path.WithoutConfed().Prepend(s.ASN, 1)
		}
	case p.External() && upstream:
		// MED is not passed from one neighboring AS to another (RFC 4271 §5.1.4).
		a.HasMED = a.HasMED && a.Path.Internal()
		a.Path = a.Path.WithoutConfed().Prepend(s.ASN, 1+p.Prepend)
	case p.External():
		a.Path = a.Path.WithoutConfed().Prepend(s.ASN, 1)
	case !ours && !q.From.External:
		// RFC 4456 §8; the cluster ID is the router ID.
		a.Originator, a.Clusters = cmp.Or(a.Originator, q.From.RouterID), wire.Words(s.RouterID)+a.Clusters
	}
	return a
}

// self returns our address in a family, on the session's interface.
func (p *Peer) self(f wire.Family) netip.Addr {
	if wire.FamilyOf(p.Local) == f {
		return p.Local
	}
	for _, subnet := range p.Subnets {
		if wire.FamilyOf(subnet.Addr()) == f {
			return subnet.Addr()
		}
	}
	// An asnfwd box only needs to know that the route is native, so any address will do.
	switch id := wire.IDAddr(p.Self.RouterID); {
	case !p.Linked():
		return netip.Addr{}
	case f == wire.IPv4:
		return id
	default:
		return netip.AddrFrom16(id.As16())
	}
}

// Trim shortens a route that does not fit an UPDATE. A box needs the route more than
// its communities and other optional attributes.
func (p *Peer) Trim(a *wire.Attrs) {
	if p.Box {
		a.Communities, a.Other, a.Clusters, a.Large = "", "", "", keepLarge(a.Large, p.lastMark(), false)
	}
}
