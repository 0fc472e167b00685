package fib

import (
	"net/netip"
	"slices"
)

// CoreOptions say which routes the core gets.
type CoreOptions struct {
	// ExitsOnly leaves out origin locators.
	ExitsOnly bool
	// NoLocators leaves out every locator, so that all packets go plain.
	NoLocators bool
	// MaxRoutes limits the number of routes; 0 means no limit.
	MaxRoutes int
	// Standby also gives a locator to exits that are offered but not in use,
	// so that traffic can move there without waiting for the core.
	Standby bool
	// Sets gives each set of tied exits a locator that leads to all its members.
	Sets bool
}

// core computes the core's routes incrementally.
type core struct {
	CoreOptions
	changed []uint32 // origins
	// round counts the calls of CoreChanges that had changes, and is never 0.
	round   uint32
	ranking ranking
	shares  []share
	// exchanged lists, for each origin, the neighboring ASes that announce its locator.
	exchanged map[uint32][]uint32
	// borders are the exits toward such neighbors, with their AS.
	borders map[netip.Addr]uint32

	exitsChanged bool
	// exitRoutes are the routes of exits and sets. leftOut are the sets that did not fit
	// MaxRoutes.
	exitRoutes map[netip.Addr]LocatorRoute
	leftOut    map[*set]bool
	// overLimit is set while some exits or sets do not fit MaxRoutes. Their prefix
	// counts then decide which get a route.
	overLimit bool
	err       error

	// routes counts the exit, set and origin locators.
	routes int
}

// share counts an origin's prefixes that leave by one exit.
type share struct {
	exit     exitID
	prefixes int32
}

func newCore(t *Table, o CoreOptions) *core {
	return &core{CoreOptions: o, round: 1, ranking: newRanking(&t.origins), exchanged: map[uint32][]uint32{}}
}

// markChanged has the next CoreChanges look at an origin.
func (c *core) markChanged(o *origin) {
	if o != nil && !o.changed {
		o.changed = true
		c.changed = append(c.changed, o.id)
	}
}

func (t *Table) markAllChanged() {
	for o := range t.allOrigins() {
		t.core.markChanged(o)
	}
}

// reassign has the next CoreChanges look at the exits and the sets.
func (t *Table) reassign() {
	if t.core != nil {
		t.core.exitsChanged = true
	}
}

// SetCore changes the options of a table that was made with Core options.
func (t *Table) SetCore(o CoreOptions) {
	c := t.core
	if c.CoreOptions != o {
		c.CoreOptions, c.exitsChanged = o, true
		t.markAllChanged()
	}
}

// SetExchanged records which neighboring ASes announce an origin's locator to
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
	c.markChanged(t.findOrigin(asn))
}

// CoreRoutes returns the number of the core's routes as of the last CoreChanges.
func (t *Table) CoreRoutes() int { return t.core.routes }

// CoreChanges returns how the core's routes have changed since the last call:
// exit and set locators, then origin locators, then withdrawals. The error is set
// for as long as the exits in use alone exceed MaxRoutes; the largest are kept.
func (t *Table) CoreChanges() ([]LocatorRoute, error) {
	c := t.core
	old := c.exitRoutes
	var touched []netip.Addr
	if c.exitsChanged {
		touched = t.assignExits()
	}
	for _, id := range c.changed {
		o := t.origin(id)
		c.ranking.remove(o)
		t.chooseExit(o)
		if o.wanted != 0 {
			c.ranking.add(o)
		}
	}
	room := len(t.byASN)
	if c.MaxRoutes > 0 {
		room = c.MaxRoutes - len(c.exitRoutes)
	}
	c.ranking.fit(room, c.markChanged)

	added, removed := slices.Grow([]LocatorRoute(nil), len(touched)+len(c.changed)), []LocatorRoute(nil)
	compare := func(have, want LocatorRoute) {
		c.routes += weightIf(want.Exit.IsValid(), 1) - weightIf(have.Exit.IsValid(), 1)
		switch {
		case want.equal(have):
		case want.Exit.IsValid():
			added = append(added, want)
		default:
			removed = append(removed, want)
		}
	}
	for _, l := range touched {
		if _, isOrigin := t.rng.ASN(l); !isOrigin {
			compare(old[l], routeIn(c.exitRoutes, l, netip.Addr{}))
		}
	}
	for _, id := range c.changed {
		o := t.origin(id)
		if l, ok := t.rng.Origin(o.asn); ok {
			have := routeIn(old, l, t.address(o.route))
			t.pointExit(&o.route, exitID(weightIf(o.side == chosen, int(o.wanted))))
			compare(have, routeIn(c.exitRoutes, l, t.address(o.route)))
		}
		o.changed = false
		t.freeIfUnused(o)
	}
	if c.changed != nil {
		c.changed, c.round = nil, max(c.round+1, 1)
	}
	return append(added, removed...), c.err
}

// routeIn returns a locator's route from exitRoutes, or if it has none there, a route
// to the exit otherwise.
func routeIn(exitRoutes map[netip.Addr]LocatorRoute, l, otherwise netip.Addr) LocatorRoute {
	if r, ok := exitRoutes[l]; ok {
		return r
	}
	return LocatorRoute{Locator: l, Exit: otherwise}
}

// chooseExit points an origin at the exit that most of its prefixes use. An exit
// toward a neighbor that exchanges locators qualifies only if that neighbor announces
// the origin's locator. A tied prefix counts for its best exit, so sets never change
// an origin locator.
func (t *Table) chooseExit(o *origin) {
	c := t.core
	o.prefixes, c.shares = 0, c.shares[:0]
	l, ok := t.rng.Origin(o.asn)
	if _, standsIn := c.exitRoutes[l]; ok && !standsIn && !c.ExitsOnly && !c.NoLocators {
		for g := range t.groupsOf(o) {
			i := slices.IndexFunc(c.shares, func(s share) bool { return s.exit == g.exit })
			if i < 0 {
				i, c.shares = len(c.shares), append(c.shares, share{exit: g.exit})
			}
			c.shares[i].prefixes += g.prefixes
			o.prefixes += g.prefixes
		}
	}
	var most share
	for _, s := range c.shares {
		exit := t.address(s.exit)
		b := c.borders[exit]
		if b != 0 && !slices.Contains(c.exchanged[o.asn], b) {
			continue
		}
		if s.prefixes > most.prefixes || s.prefixes == most.prefixes && exit.Less(t.address(most.exit)) {
			most = s
		}
	}
	t.pointExit(&o.wanted, most.exit)
}
