package fib

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
)

// assignExits gives locators to the exits, and then to the sets. It returns every
// locator that was or now is assigned to one of them.
func (t *Table) assignExits() []netip.Addr {
	c := t.core
	candidates, borders := t.exitCandidates()
	c.exitsChanged, c.err = false, nil
	c.overLimit = c.MaxRoutes > 0 && len(candidates) > c.MaxRoutes
	if c.overLimit {
		slices.SortStableFunc(candidates, func(a, b LocatorRoute) int { return t.prefixesOf(b) - t.prefixesOf(a) })
		inUse := len(slices.DeleteFunc(slices.Clone(candidates), func(r LocatorRoute) bool { return t.prefixesOf(r) == 0 }))
		if inUse > c.MaxRoutes {
			c.err = fmt.Errorf("the %d exits in use exceed max_routes (%d), so prefixes of the %d smallest have no locator; raise max_routes",
				inUse, c.MaxRoutes, inUse-c.MaxRoutes)
		}
		candidates = candidates[:c.MaxRoutes]
		slices.SortFunc(candidates, func(a, b LocatorRoute) int { return a.Exit.Compare(b.Exit) })
	}

	old := c.exitRoutes
	c.exitRoutes = make(map[netip.Addr]LocatorRoute, len(candidates))
	t.assignLocators(candidates)
	t.assignLocators(t.setCandidates())

	if !maps.Equal(borders, c.borders) {
		c.borders = borders
		t.markAllChanged()
	}
	touched := slices.AppendSeq(slices.Collect(maps.Keys(c.exitRoutes)), maps.Keys(old))
	for _, l := range touched {
		if asn, ok := t.rng.ASN(l); ok {
			c.markChanged(t.originOf(asn))
		}
	}
	slices.SortFunc(touched, func(a, b netip.Addr) int { return b.Compare(a) })
	return slices.Compact(touched)
}

// assignLocators resolves collisions. First every route gets its default locator if
// that is free, and only then do the others take the next free one. That way a
// collision moves only one route.
func (t *Table) assignLocators(candidates []LocatorRoute) {
	routes := t.core.exitRoutes
	var collided []LocatorRoute
	for _, r := range candidates {
		if _, taken := routes[r.Locator]; taken {
			collided = append(collided, r)
		} else {
			routes[r.Locator] = r
		}
	}
	for _, r := range collided {
		if uint64(len(routes)) >= t.rng.half() {
			return
		}
		for taken := true; taken; _, taken = routes[r.Locator] {
			r.Locator = t.rng.nextExit(r.Locator)
		}
		routes[r.Locator] = r
	}
}

// setCandidates returns, in the order of their members, a route for each set
// that is in use and that MaxRoutes has room for after the exits.
func (t *Table) setCandidates() (routes []LocatorRoute) {
	c := t.core
	c.leftOut = map[*set]bool{}
	var sets []*set
	for _, s := range t.sets {
		if c.Sets && !c.NoLocators && s.prefixes > 0 {
			sets = append(sets, s)
		}
	}
	byMembers := func(a, b *set) int {
		return slices.CompareFunc(a.members, b.members, func(x, y *exit) int { return x.address.Compare(y.address) })
	}
	room := c.MaxRoutes - len(c.exitRoutes)
	if c.MaxRoutes > 0 && len(sets) > room {
		slices.SortFunc(sets, func(a, b *set) int { return cmp.Or(b.prefixes-a.prefixes, byMembers(a, b)) })
		for _, s := range sets[room:] {
			c.leftOut[s] = true
		}
		sets, c.overLimit = sets[:room], true
	}
	slices.SortFunc(sets, byMembers)
	for _, s := range sets {
		members := addresses(s.members)
		routes = append(routes, LocatorRoute{Locator: t.rng.hashed(members...), Exit: members[0], Set: &Set{members, addresses(s.usable())}})
	}
	return routes
}

// exitCandidates returns a route for each exit, in address order. The exits toward an
// AS that exchanges locators with us share one route: that AS's origin locator.
func (t *Table) exitCandidates() (routes []LocatorRoute, borders map[netip.Addr]uint32) {
	c := t.core
	borders = map[netip.Addr]uint32{}
	links := map[uint32][]netip.Addr{}
	for a, e := range t.exits {
		if e.offers == 0 || c.NoLocators {
			continue
		}
		b := e.border()
		if b != 0 {
			borders[a] = b
		}
		switch {
		case e.prefixes == 0 && !c.Standby:
		case b == 0:
			routes = append(routes, LocatorRoute{Locator: t.rng.Exit(a), Exit: a})
		default:
			links[b] = append(links[b], a)
		}
	}
	for asn, exits := range links {
		l, ok := t.rng.Origin(asn)
		if !ok || !slices.Contains(c.exchanged[asn], asn) {
			continue
		}
		slices.SortFunc(exits, netip.Addr.Compare)
		cost := func(a netip.Addr) int {
			return weightIf(t.steering.Down[a] || t.steering.Failed[a], 4) + weightIf(t.steering.Drained[a], 2) + weightIf(t.exits[a].prefixes == 0, 1)
		}
		via := slices.MinFunc(exits, func(a, b netip.Addr) int { return cmp.Compare(cost(a), cost(b)) })
		routes = append(routes, LocatorRoute{Locator: l, Exit: via, StandsFor: exits})
	}
	slices.SortFunc(routes, func(a, b LocatorRoute) int { return a.Exit.Compare(b.Exit) })
	return routes, borders
}

func (t *Table) prefixesOf(r LocatorRoute) (n int) {
	for _, e := range t.exitsServed(r) {
		n += t.exits[e].prefixes
	}
	return n
}
