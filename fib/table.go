package fib

import (
	"iter"
	"net/netip"
	"slices"
)

// Options say what a Table is for.
type Options struct {
	Range Range
	// Core, if set, makes the table work out the core's routes.
	Core *CoreOptions
	// Record makes the table collect Changes for a datapath.
	Record bool
}

// Table holds the prefixes of a route server, a box or a plan. It is not safe
// for concurrent use.
type Table struct {
	rng    Range
	record bool

	learnt prefixes
	// local holds native and static prefixes, which win a tie with learnt ones.
	local  prefixes
	native map[netip.Prefix]bool
	static map[netip.Prefix]uint32

	groups  []*group // by TargetID; nil where free
	byKey   map[string]*group
	freeIDs []TargetID
	key     []byte
	// byOrigin lists the groups that an origin's locator may serve.
	byOrigin map[uint32][]*group
	exits    map[netip.Addr]*exit

	locators     map[netip.Addr]LocatorRoute
	exitLocators map[netip.Addr][]netip.Addr // by exit

	steering Steering
	core     *core
	pending  pending
}

// New returns an empty table.
func New(o Options) *Table {
	t := &Table{
		rng: o.Range, record: o.Record,
		native: map[netip.Prefix]bool{}, static: map[netip.Prefix]uint32{},
		groups: make([]*group, 1), byKey: map[string]*group{}, byOrigin: map[uint32][]*group{},
		exits:    map[netip.Addr]*exit{},
		locators: map[netip.Addr]LocatorRoute{}, exitLocators: map[netip.Addr][]netip.Addr{},
	}
	if o.Core != nil {
		t.core = newCore(*o.Core)
	}
	return t
}

// Len returns the number of learnt prefixes.
func (t *Table) Len() int { return t.learnt.len() }

// Apply takes a route change. It does not keep r.Offers.
func (t *Table) Apply(r Route) {
	var g *group
	switch {
	case r.Native:
		g = t.nativeGroup(r.Prefix)
	case len(r.Offers) > 0:
		g = t.intern(kindLearnt, r.Offers, t.steering.PrefixPins[r.Prefix])
	}
	if t.place(&t.learnt, r.Prefix, g) && t.record && t.local.get(r.Prefix) == 0 {
		t.notePrefix(r.Prefix, g.targetID())
	}
}

// SetNative replaces the prefixes that are native whatever BGP says.
func (t *Table) SetNative(native []netip.Prefix) {
	old := t.native
	t.native = make(map[netip.Prefix]bool, len(native))
	for _, p := range native {
		t.native[p] = true
		t.refreshLocal(p)
	}
	for p := range old {
		t.refreshLocal(p)
	}
}

// SetStatic replaces the prefixes whose origin is configured. It keeps the map.
func (t *Table) SetStatic(static map[netip.Prefix]uint32) {
	old := t.static
	t.static = static
	for p := range static {
		t.refreshLocal(p)
	}
	for p := range old {
		t.refreshLocal(p)
	}
}

func (t *Table) refreshLocal(p netip.Prefix) {
	var g *group
	if t.native[p] {
		g = t.nativeGroup(p)
	} else if asn, ok := t.static[p]; ok {
		g = t.intern(kindStatic, []Offer{{Origin: asn}}, netip.Addr{})
	}
	if !t.place(&t.local, p, g) || !t.record {
		return
	}
	if g == nil {
		g = t.groups[t.learnt.get(p)]
	}
	t.notePrefix(p, g.targetID())
}

// nativeGroup keeps a default and the locator range from being native: either
// would let packets go round between a box and the core.
func (t *Table) nativeGroup(p netip.Prefix) *group {
	if p.Bits() == 0 || t.rng.Covers(p) {
		return t.intern(kindPlain, nil, netip.Addr{})
	}
	return t.intern(kindNative, nil, netip.Addr{})
}

// place moves a prefix into a group, or out of the table if g is nil.
func (t *Table) place(in *prefixes, p netip.Prefix, g *group) (changed bool) {
	old := t.groups[in.swap(p, g.targetID())]
	if old == g {
		return false
	}
	if g != nil {
		t.grow(g, 1)
	}
	if old != nil {
		t.grow(old, -1)
	}
	return true
}

// longest returns the longest match among local and learnt prefixes.
func (t *Table) longest(p netip.Prefix) (match netip.Prefix, id TargetID, local bool) {
	match, id = t.learnt.longest(p)
	if m, i := t.local.longest(p); i != 0 && (id == 0 || m.Bits() >= match.Bits()) {
		return m, i, true
	}
	return match, id, false
}

// SetLocator records that a locator is announced or withdrawn, and so decides
// which prefixes use it. A box passes on what it is sent; a table with Core
// options is given its own CoreChanges.
func (t *Table) SetLocator(r LocatorRoute) {
	old := t.locators[r.Locator]
	if r.Exit.IsValid() {
		t.locators[r.Locator] = r
	} else {
		delete(t.locators, r.Locator)
	}
	for _, e := range t.served(old) {
		t.setExitLocators(e, slices.DeleteFunc(t.exitLocators[e], func(l netip.Addr) bool { return l == r.Locator }))
	}
	for _, e := range t.served(r) {
		t.setExitLocators(e, append(t.exitLocators[e], r.Locator))
	}
	if asn, ok := t.rng.ASN(r.Locator); ok {
		for _, g := range t.byOrigin[asn] {
			t.noteTarget(g)
		}
	}
}

// served returns the exits whose exit locator a route is, or stands in for.
func (t *Table) served(r LocatorRoute) []netip.Addr {
	if r.Exit.IsValid() && t.rng.IsExit(r.Locator) {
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
func (t *Table) Announced(locator netip.Addr) bool { return t.locators[locator].Exit.IsValid() }

// ExitOf returns where an announced locator leads.
func (t *Table) ExitOf(locator netip.Addr) netip.Addr { return t.locators[locator].Exit }

// Locators returns the number of locators that SetLocator has announced.
func (t *Table) Locators() int { return len(t.locators) }

func (t *Table) target(g *group) Target {
	tg := Target{Native: g.kind == kindNative, Origin: g.best.Origin, Exit: g.best.Exit, Backup: g.backup}
	if l, ok := t.rng.Origin(tg.Origin); ok && (g.kind == kindStatic || t.locators[l].Exit == tg.Exit) {
		tg.OriginLocator = l
	}
	return tg
}

// Entry is a prefix and what becomes of packets to it.
type Entry struct {
	Prefix netip.Prefix
	Target
	// Locator is the origin's locator or else the exit's; unset means plain.
	Locator netip.Addr
	// Local is set for a prefix from SetNative or SetStatic.
	Local bool
	// Offers are the prefix's exits before steering. They must not be changed.
	Offers []Offer
}

func (t *Table) entry(p netip.Prefix, g *group, local bool) Entry {
	e := Entry{Prefix: p, Target: t.target(g), Local: local}
	if g.kind == kindLearnt {
		e.Offers = g.offers
	}
	if e.Locator = e.OriginLocator; !e.Locator.IsValid() {
		e.Locator = t.ExitLocator(e.Exit)
	}
	return e
}

// Lookup returns the longest match for an address.
func (t *Table) Lookup(a netip.Addr) (Entry, bool) {
	p, id, local := t.longest(netip.PrefixFrom(a, a.BitLen()))
	if id == 0 {
		return Entry{}, false
	}
	return t.entry(p, t.groups[id], local), true
}

// Learnt returns the longest learnt prefix that is or covers p.
func (t *Table) Learnt(p netip.Prefix) (Entry, bool) {
	match, id := t.learnt.longest(p)
	if id == 0 {
		return Entry{}, false
	}
	return t.entry(match, t.groups[id], false), true
}

// All yields the learnt prefixes in address order, a prefix before those inside it.
func (t *Table) All() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for p, id := range t.learnt.all() {
			if !yield(t.entry(p, t.groups[id], false)) {
				return
			}
		}
	}
}
