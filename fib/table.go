package fib

import (
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/compact"
)

// Options say what a Table is for.
type Options struct {
	Range Range
	// Core, if set, makes the table work out the core's routes.
	Core *CoreOptions
	// Record makes the table collect Changes for a datapath.
	Record bool
	// Index, if set, numbers the learned prefixes instead of an index of the table's
	// own.
	Index Index
}

// Table holds the prefixes of a route server, a box or a plan, in the address
// family of its range; it ignores those of the other. It is not safe for
// concurrent use.
type Table struct {
	rng    Range
	record bool

	learnt prefixes
	// local holds native and static prefixes, which override a learned route for the
	// same prefix.
	local  prefixes
	native map[netip.Prefix]bool
	static map[netip.Prefix]uint32
	// unlessLearnt are the prefixes that are native only while no route is learned for
	// them.
	unlessLearnt map[netip.Prefix]bool

	groups compact.Pool[group] // by TargetID
	key    []byte
	offers []offer
	warmed uint32
	// last caches the offers and the group of the last route, since consecutive prefixes
	// often have the same offers.
	last struct {
		offers []Offer
		id     TargetID
	}

	origins       compact.Column[origin]
	originNumbers compact.Numbers
	byASN         map[uint32]uint32
	originsInUse  int
	exits         map[netip.Addr]*exit
	exitsByID     compact.Registry[exit]
	sets          map[string]*set
	setsByID      compact.Registry[set]

	// special holds the announced locators other than ordinary origin locators: those of
	// exits and sets, and those that stand for exits.
	special      map[netip.Addr]LocatorRoute
	locators     int
	exitLocators map[netip.Addr][]netip.Addr // by exit

	steering Steering
	steered  uint64 // the number of calls of Steer
	core     *core
	pending  pending
}

// New returns an empty table.
func New(o Options) *Table {
	if o.Range == (Range{}) {
		o.Range = DefaultRange()
	}
	t := &Table{
		rng: o.Range, record: o.Record,
		native: map[netip.Prefix]bool{}, static: map[netip.Prefix]uint32{},
		byASN: map[uint32]uint32{}, exits: map[netip.Addr]*exit{}, sets: map[string]*set{},
		special: map[netip.Addr]LocatorRoute{}, exitLocators: map[netip.Addr][]netip.Addr{},
		pending: pending{installed: map[netip.Addr]netip.Addr{}},
	}
	bits := o.Range.prefix.Addr().BitLen()
	t.local.index, t.learnt.index = compact.NewIndex(bits), o.Index
	if o.Index == nil {
		t.learnt.index = compact.NewIndex(bits)
	}
	if o.Core != nil {
		t.core = newCore(t, *o.Core)
	}
	return t
}

// Range returns the range that the table was made with.
func (t *Table) Range() Range { return t.rng }

// Len returns the number of learnt prefixes.
func (t *Table) Len() int { return t.learnt.len }

func (t *Table) takes(p netip.Prefix) bool { return p.IsValid() && t.rng.Serves(p.Addr()) }

// Apply takes a route change. It does not keep r.Offers.
func (t *Table) Apply(r Route) {
	if !t.takes(r.Prefix) {
		return
	}
	p := r.Prefix.Masked()
	var id TargetID
	switch {
	case r.Discard:
		id = t.intern(kindDiscard, nil, netip.Addr{})
	case r.Native:
		id = t.nativeGroup(p)
	case len(r.Offers) > 0:
		id = t.learntGroup(r.Offers, t.steering.PrefixPins[p])
	}
	if t.place(&t.learnt, p, id) && t.record && (t.local.lengths[p.Bits()] == 0 || t.local.get(p) == 0) {
		t.notePrefix(p, id)
	}
	if t.unlessLearnt[p] {
		t.refreshLocal(p)
	}
}

func (t *Table) learntGroup(offers []Offer, pin netip.Addr) TargetID {
	if pin.IsValid() {
		return t.intern(kindLearnt, offers, pin)
	}
	last := &t.last
	if last.id == 0 || !slices.Equal(last.offers, offers) {
		last.offers, last.id = append(last.offers[:0], offers...), t.intern(kindLearnt, offers, pin)
	}
	return t.last.id
}

// SetNative replaces the prefixes that are native whatever BGP says.
func (t *Table) SetNative(native []netip.Prefix) { t.replace(&t.native, native) }

// SetNativeUnlessLearnt replaces the prefixes that are native for as long as
// Apply gives no route for the very same prefix.
func (t *Table) SetNativeUnlessLearnt(native []netip.Prefix) { t.replace(&t.unlessLearnt, native) }

func (t *Table) replace(set *map[netip.Prefix]bool, with []netip.Prefix) {
	old := *set
	*set = make(map[netip.Prefix]bool, len(with))
	for _, p := range with {
		(*set)[p] = true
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
	if !t.takes(p) {
		return
	}
	var id TargetID
	if t.native[p] || t.unlessLearnt[p] && t.learnt.get(p.Masked()) == 0 {
		id = t.nativeGroup(p)
	} else if asn, ok := t.static[p]; ok {
		id = t.intern(kindStatic, []Offer{{Origin: asn}}, netip.Addr{})
	}
	p = p.Masked()
	if !t.place(&t.local, p, id) || !t.record {
		return
	}
	if id == 0 {
		id = t.learnt.get(p)
	}
	t.notePrefix(p, id)
}

// nativeGroup returns the group for a native prefix. A default route and the locator
// range are never native, because packets would then loop between a box and the core.
func (t *Table) nativeGroup(p netip.Prefix) TargetID {
	if p.Bits() == 0 || t.rng.Covers(p) {
		return t.intern(kindPlain, nil, netip.Addr{})
	}
	return t.intern(kindNative, nil, netip.Addr{})
}

// place moves a prefix into a group, or out of the table if id is 0.
func (t *Table) place(in *prefixes, p netip.Prefix, id TargetID) (changed bool) {
	old := in.swap(p, id)
	if old == id {
		return false
	}
	if id != 0 {
		t.resize(t.group(id), 1)
	}
	if old != 0 {
		t.resize(t.group(old), -1)
	}
	return true
}

// longest returns the longest match among local and learnt prefixes.
func (t *Table) longest(p netip.Prefix) (match netip.Prefix, id TargetID, local bool) {
	match, id = t.learnt.longest(p)
	m, i := t.local.longest(p)
	if i != 0 && (id == 0 || m.Bits() >= match.Bits()) {
		return m, i, true
	}
	return match, id, false
}
