package fib

import (
	"net/netip"
	"slices"
)

// SetLocator records that a locator is announced or withdrawn, and so decides
// which prefixes use it. A box passes on what it is sent; a table with Core
// options is given its own CoreChanges. It keeps what r points to.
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
	for _, e := range t.served(old) {
		t.setExitLocators(e, slices.DeleteFunc(t.exitLocators[e], func(l netip.Addr) bool { return l == r.Locator }))
	}
	for _, e := range t.served(r) {
		t.setExitLocators(e, append(t.exitLocators[e], r.Locator))
	}
	t.tellSet(r, 1)
	t.tellSet(old, -1)
	if !isOrigin {
		return
	}
	o := t.originOf(asn)
	if t.point(&o.told, t.exitAt(r.Exit)); t.record {
		for g := range t.groupsOf(o) {
			t.noteTarget(g)
		}
	}
	t.tidy(o)
}

// served returns the exits whose exit locator a route is, or stands in for.
func (t *Table) served(r LocatorRoute) []netip.Addr {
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

// ExitLocator returns an exit's locator. An exit has two for a moment while a
// collision moves it, and either works.
func (t *Table) ExitLocator(e netip.Addr) netip.Addr {
	if ls := t.exitLocators[e]; len(ls) > 0 {
		return slices.MaxFunc(ls, netip.Addr.Compare)
	}
	return netip.Addr{}
}

// Announced reports whether SetLocator has announced a locator.
func (t *Table) Announced(locator netip.Addr) bool { return t.ExitOf(locator).IsValid() }

// ExitOf returns where an announced locator leads.
func (t *Table) ExitOf(locator netip.Addr) netip.Addr {
	if asn, ok := t.rng.ASN(locator); ok {
		if o := t.findOrigin(asn); o != nil {
			return t.address(o.told)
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
	case g.kind == kindStatic || g.origin != 0 && t.origin(g.origin).told == g.exit && !g.diverted:
		tg.OriginLocator, _ = t.rng.Origin(g.asn)
	}
	return tg
}
