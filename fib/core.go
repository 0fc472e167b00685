package fib

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
)

// CoreOptions say which routes the core gets.
type CoreOptions struct {
	// ExitsOnly leaves out origin locators.
	ExitsOnly bool
	// MaxRoutes limits the number of routes; 0 means no limit.
	MaxRoutes int
	// Standby also gives a locator to exits that are offered but not in use,
	// so that traffic can move there without waiting for the core.
	Standby bool
}

// core works out the core's routes, looking only at what has changed.
type core struct {
	CoreOptions
	origins map[uint32]*origin
	changed []*origin
	ranking ranking
	// exchanged lists, for each origin, the neighbouring ASes that announce its locator.
	exchanged map[uint32][]uint32
	// borders are the exits toward such neighbours, with their AS.
	borders map[netip.Addr]uint32

	exitsChanged bool
	exitRoutes   map[netip.Addr]LocatorRoute
	// crowded is set while some exits do not fit, so that their sizes matter.
	crowded bool
	err     error

	routes map[netip.Addr]LocatorRoute
}

// origin is an AS that can have a locator.
type origin struct {
	shares   []share
	exit     netip.Addr // where its locator would point; unset if nowhere
	prefixes int        // as of the last CoreChanges
	slot     int        // its place in its heap
	in       *originHeap
	asn      uint32
	changed  bool
}

// share counts an origin's prefixes that leave by one exit.
type share struct {
	exit     netip.Addr
	prefixes int
}

func newCore(o CoreOptions) *core {
	return &core{
		CoreOptions: o, origins: map[uint32]*origin{}, ranking: newRanking(),
		exchanged: map[uint32][]uint32{}, routes: map[netip.Addr]LocatorRoute{},
	}
}

func (c *core) count(of Offer, by int, exitUseChanged bool) {
	c.exitsChanged = c.exitsChanged || exitUseChanged || c.crowded
	o := c.origins[of.Origin]
	if o == nil {
		o = &origin{asn: of.Origin}
		c.origins[of.Origin] = o
	}
	i := slices.IndexFunc(o.shares, func(s share) bool { return s.exit == of.Exit })
	if i < 0 {
		o.shares = append(o.shares, share{of.Exit, by})
	} else if o.shares[i].prefixes += by; o.shares[i].prefixes == 0 {
		o.shares = slices.Delete(o.shares, i, i+1)
	}
	c.touch(o)
}

func (c *core) touch(o *origin) {
	if o != nil && !o.changed {
		o.changed = true
		c.changed = append(c.changed, o)
	}
}

func (c *core) touchAll() {
	for _, o := range c.origins {
		c.touch(o)
	}
}

// SetCore changes the options of a table that was made with Core options.
func (t *Table) SetCore(o CoreOptions) {
	if c := t.core; c.CoreOptions != o {
		c.CoreOptions, c.exitsChanged = o, true
		c.touchAll()
	}
}

// SetExchanged records which neighbouring ASes announce an origin's locator to
// a table that was made with Core options. It keeps the slice.
func (t *Table) SetExchanged(asn uint32, borders []uint32) {
	c := t.core
	if slices.Contains(borders, asn) != slices.Contains(c.exchanged[asn], asn) {
		c.exitsChanged = true
	}
	if len(borders) == 0 {
		delete(c.exchanged, asn)
	} else {
		c.exchanged[asn] = borders
	}
	c.touch(c.origins[asn])
}

// CoreRoutes returns the number of the core's routes as of the last CoreChanges.
func (t *Table) CoreRoutes() int { return len(t.core.routes) }

// CoreChanges returns how the core's routes have changed since the last call:
// exit locators, then origin locators, then withdrawals. The error is set for
// as long as the exits in use alone exceed MaxRoutes; the largest are kept.
func (t *Table) CoreChanges() ([]LocatorRoute, error) {
	c := t.core
	var touched []netip.Addr
	if c.exitsChanged {
		touched = t.assignExits()
	}
	touched = slices.Grow(touched, 2*len(c.changed))
	touch := func(o *origin) {
		if l, ok := t.rng.Origin(o.asn); ok {
			touched = append(touched, l)
		}
	}
	for _, o := range c.changed {
		c.ranking.remove(o)
		t.chooseExit(o)
		if o.exit.IsValid() {
			c.ranking.add(o)
		}
		if o.changed = false; len(o.shares) == 0 {
			delete(c.origins, o.asn)
		}
		touch(o)
	}
	c.changed = nil
	room := len(c.origins)
	if c.MaxRoutes > 0 {
		room = c.MaxRoutes - len(c.exitRoutes)
	}
	c.ranking.fit(room, touch)

	var added, removed []LocatorRoute
	if len(c.routes) == 0 && len(touched) > 0 {
		// The first table comes all at once.
		size := c.ranking.chosen.Len() + len(c.exitRoutes)
		c.routes, added = make(map[netip.Addr]LocatorRoute, size), make([]LocatorRoute, 0, size)
	}
	for _, l := range touched {
		want, have := t.wanted(l), c.routes[l]
		switch {
		case want.Exit == have.Exit && slices.Equal(want.StandsFor, have.StandsFor):
		case want.Exit.IsValid():
			c.routes[l], added = want, append(added, want)
		default:
			delete(c.routes, l)
			removed = append(removed, want)
		}
	}
	return append(added, removed...), c.err
}

func (t *Table) wanted(l netip.Addr) LocatorRoute {
	if r, ok := t.core.exitRoutes[l]; ok {
		return r
	}
	if asn, ok := t.rng.ASN(l); ok {
		if o := t.core.origins[asn]; o != nil && o.in == t.core.ranking.chosen {
			return LocatorRoute{Locator: l, Exit: o.exit}
		}
	}
	return LocatorRoute{Locator: l}
}

// chooseExit points an origin at the exit that most of its prefixes use. Toward
// a neighbour that exchanges locators, only those it announced may be used.
func (t *Table) chooseExit(o *origin) {
	c := t.core
	o.exit, o.prefixes = netip.Addr{}, 0
	l, ok := t.rng.Origin(o.asn)
	if _, standsIn := c.exitRoutes[l]; !ok || standsIn || c.ExitsOnly {
		return
	}
	most := 0
	for _, s := range o.shares {
		o.prefixes += s.prefixes
		if b := c.borders[s.exit]; b != 0 && !slices.Contains(c.exchanged[o.asn], b) {
			continue
		}
		if s.prefixes > most || s.prefixes == most && s.exit.Less(o.exit) {
			o.exit, most = s.exit, s.prefixes
		}
	}
}

// assignExits gives the exits their locators, and returns the locators that
// had or have one.
func (t *Table) assignExits() []netip.Addr {
	c := t.core
	candidates, borders := t.exitCandidates()
	c.exitsChanged, c.err = false, nil
	if c.crowded = c.MaxRoutes > 0 && len(candidates) > c.MaxRoutes; c.crowded {
		slices.SortStableFunc(candidates, func(a, b LocatorRoute) int { return t.prefixesOf(b) - t.prefixesOf(a) })
		if inUse := len(slices.DeleteFunc(slices.Clone(candidates), func(r LocatorRoute) bool { return t.prefixesOf(r) == 0 })); inUse > c.MaxRoutes {
			c.err = fmt.Errorf("the %d exits in use exceed max_routes (%d), so prefixes of the %d smallest have no locator; raise max_routes",
				inUse, c.MaxRoutes, inUse-c.MaxRoutes)
		}
		candidates = candidates[:c.MaxRoutes]
		slices.SortFunc(candidates, func(a, b LocatorRoute) int { return a.Exit.Compare(b.Exit) })
	}

	old := c.exitRoutes
	c.exitRoutes = make(map[netip.Addr]LocatorRoute, len(candidates))
	// Every exit that can have its natural locator gets it before any takes
	// the next free one, so that one collision moves one exit.
	var collided []LocatorRoute
	for _, r := range candidates {
		if _, taken := c.exitRoutes[r.Locator]; taken {
			collided = append(collided, r)
		} else {
			c.exitRoutes[r.Locator] = r
		}
	}
	for _, r := range collided[:min(len(collided), int(t.rng.half())-len(c.exitRoutes))] {
		for taken := true; taken; _, taken = c.exitRoutes[r.Locator] {
			r.Locator = t.rng.nextExit(r.Locator)
		}
		c.exitRoutes[r.Locator] = r
	}

	if !maps.Equal(borders, c.borders) {
		c.borders = borders
		c.touchAll()
	}
	touched := slices.AppendSeq(slices.Collect(maps.Keys(c.exitRoutes)), maps.Keys(old))
	for _, l := range touched {
		if asn, ok := t.rng.ASN(l); ok {
			c.touch(c.origins[asn])
		}
	}
	slices.SortFunc(touched, func(a, b netip.Addr) int { return b.Compare(a) })
	return slices.Compact(touched)
}

// exitCandidates returns, in the order of their exits, a route for each exit
// and one for all the exits toward each AS that exchanges locators.
func (t *Table) exitCandidates() (routes []LocatorRoute, borders map[netip.Addr]uint32) {
	c := t.core
	borders = map[netip.Addr]uint32{}
	links := map[uint32][]netip.Addr{}
	for a, e := range t.exits {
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
			return weigh(t.steering.Down[a], 4) + weigh(t.steering.Drained[a], 2) + weigh(t.exits[a].prefixes == 0, 1)
		}
		via := slices.MinFunc(exits, func(a, b netip.Addr) int { return cmp.Compare(cost(a), cost(b)) })
		routes = append(routes, LocatorRoute{Locator: l, Exit: via, StandsFor: exits})
	}
	slices.SortFunc(routes, func(a, b LocatorRoute) int { return a.Exit.Compare(b.Exit) })
	return routes, borders
}

func (t *Table) prefixesOf(r LocatorRoute) (n int) {
	for _, e := range t.served(r) {
		n += t.exits[e].prefixes
	}
	return n
}
