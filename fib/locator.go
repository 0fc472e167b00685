package fib

import (
	"net/netip"
	"slices"
)

// SetLocator records that a locator is announced or withdrawn, which decides the
// prefixes that use it. A box calls it with the routes from the route server. A table
// with Core options is given its own CoreChanges. The table keeps r's slices and Set.
func (t *Table) SetLocator(r LocatorRoute) {
	if t.Announced(r.Locator) {
		t.locators--
	}
	if r.Exit.IsValid() {
		t.locators++
	} else {
		r = LocatorRoute{Locator: r.Locator}
	}
	old := t.special[r.Locator]
	asn, isOrigin := t.rng.ASN(r.Locator)
	if r.Exit.IsValid() && (!isOrigin || len(r.StandsFor) > 0 || r.Set != nil) {
		t.special[r.Locator] = r
	} else {
		delete(t.special, r.Locator)
	}
	for _, e := range t.exitsServed(old) {
		t.setExitLocators(e, slices.DeleteFunc(t.exitLocators[e], func(l netip.Addr) bool { return l == r.Locator }))
	}
	for _, e := range t.exitsServed(r) {
		t.setExitLocators(e, append(t.exitLocators[e], r.Locator))
	}
	t.updateSetLocator(r, 1)
	t.updateSetLocator(old, -1)
	if !isOrigin {
		return
	}
	o := t.originOf(asn)
	t.pointExit(&o.announced, t.exitAt(r.Exit))
	if t.record {
		for g := range t.groupsOf(o) {
			t.noteTarget(g)
		}
	}
	t.freeIfUnused(o)
}

// exitsServed returns the exits that use a route's locator as their exit locator.
func (t *Table) exitsServed(r LocatorRoute) []netip.Addr {
	if r.Exit.IsValid() && r.Set == nil && t.rng.IsExit(r.Locator) {
		return []netip.Addr{r.Exit}
	}
	return r.StandsFor
}

func (t *Table) setExitLocators(e netip.Addr, locators []netip.Addr) {
	if len(locators) == 0 {
		delete(t.exitLocators, e)
	} else {
		t.exitLocators[e] = locators
	}
	t.noteExit(e)
}

// ExitLocator returns an exit's locator. While a collision moves an exit to another
// locator it briefly has two, and either works.
func (t *Table) ExitLocator(e netip.Addr) netip.Addr {
	ls := t.exitLocators[e]
	if len(ls) > 0 {
		return slices.MaxFunc(ls, netip.Addr.Compare)
	}
	return netip.Addr{}
}

// Announced reports whether SetLocator has announced a locator.
func (t *Table) Announced(locator netip.Addr) bool { return t.ExitOf(locator).IsValid() }

// ExitOf returns where an announced locator leads.
func (t *Table) ExitOf(locator netip.Addr) netip.Addr {
	if asn, ok := t.rng.ASN(locator); ok {
		o := t.findOrigin(asn)
		if o != nil {
			return t.address(o.announced)
		}
	}
	return t.special[locator].Exit
}

// Locators returns the number of locators that SetLocator has announced.
func (t *Table) Locators() int { return t.locators }

func (t *Table) target(g *group) Target {
	tg := Target{Native: g.kind == kindNative, Discard: g.kind == kindDiscard, Origin: g.asn, Exit: t.address(g.exit), Backup: t.address(g.backup)}
	switch {
	case t.setInUse(g) != nil:
		tg.Set = g.set
	case g.kind == kindStatic || g.origin != 0 && t.origin(g.origin).announced == g.exit && !g.diverted:
		tg.OriginLocator, _ = t.rng.Origin(g.asn)
	}
	return tg
}
