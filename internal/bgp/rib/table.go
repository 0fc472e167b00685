// Package rib holds every path of every prefix of one address family, and ranks them.
// It does no I/O and has no callbacks: its owner applies changes, and asks afterwards
// which prefixes changed.
package rib

import (
	"iter"
	"net/netip"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/compact"
)

// Table is a RIB. A prefix's entry is its number in the Index. It is not safe
// for concurrent use.
type Table struct {
	family wire.Family
	// rng is unset in a table that only stores routes, and reports no changes.
	rng   fib.Range
	index *compact.Index

	entries     compact.Column[entry]
	paths       compact.Column[path]
	pathNumbers compact.Numbers
	attrs       compact.Pool[record]
	sources     compact.Registry[Source]
	hops        hops
	origins     map[originExit][]AttrsID

	// changed queues the entries for Changed, which has yielded the first `taken` of
	// them.
	changed []uint32
	taken   int
	sweep   sweep
	filter  func(netip.Prefix, uint32) bool

	key             []byte
	ranking, byExit []Path
	offers          []fib.Offer
}

type entry struct {
	head    uint32
	touched Touch
}

// path is a node in the list of a prefix's paths.
type path struct {
	attrs AttrsID
	id    uint32
	// next also carries the flag filtered.
	next uint32
}

const filtered = 1 << 31

// Touch says what has changed about an entry.
type Touch uint8

const (
	// Routes is set for every change.
	Routes Touch = 1 << iota
	// Passed is set for a change to a path that is passed on to routers.
	Passed
)

// New returns the empty table of a route server or a box.
func New(r fib.Range) *Table {
	t := NewStore(wire.FamilyOf(r.Prefix().Addr()))
	t.rng = r
	return t
}

// NewStore returns an empty table that knows no locators and notes no changes.
func NewStore(f wire.Family) *Table {
	return &Table{family: f, index: compact.NewIndex(8 * f.Size()), hops: newHops()}
}

// Family returns the table's address family.
func (t *Table) Family() wire.Family { return t.family }

// Range returns the range that New was given.
func (t *Table) Range() fib.Range { return t.rng }

// Index returns the table's prefixes. Others may hold some there too.
func (t *Table) Index() *compact.Index { return t.index }

// IsLocator reports whether a prefix is a locator.
func (t *Table) IsLocator(p netip.Prefix) bool { return t.rng.IsLocator(p) }

// IsInterior reports whether a prefix is the default route or lies in the locator
// range. The core's routers share those routes, which mean nothing elsewhere.
func (t *Table) IsInterior(p netip.Prefix) bool {
	return t.rng != fib.Range{} && (p.Bits() == 0 || t.rng.Covers(p))
}

// Apply sets the source's path with the path identifier id, or removes it if attrs is
// 0. It returns the prefix's entry, or 0 if nothing visible has changed.
func (t *Table) Apply(from *Source, p netip.Prefix, id uint32, attrs AttrsID) (at uint32) {
	if attrs == 0 {
		at = t.index.Find(p)
		if !t.RemoveIf(at, func(q Path) bool { return q.ID == id && q.From.replaces(from) }) {
			return 0
		}
		return at
	}
	at = t.index.Hold(p)
	if at == 0 {
		return 0
	}
	e, r := t.entries.Reach(at), t.record(attrs)
	r.refs++
	from.countPath(r, 1)
	if e.head != 0 {
		t.index.Release(at) // The entry already holds a reference.
	}
	next := t.filterFlag(p, r)
	for i := e.head; i != 0; i = t.paths.At(i).next &^ filtered {
		q := t.paths.At(i)
		if q.id == id && t.sources.At(t.record(q.attrs).source).replaces(from) {
			old, same := q.attrs, t.isDuplicate(q.attrs, attrs) && q.next&filtered == next
			q.attrs, q.next = attrs, q.next&^filtered|next
			if !same {
				t.touch(at, r)
				t.touch(at, t.record(old))
			}
			t.unlinked(old)
			if same {
				return 0
			}
			return at
		}
	}
	i := t.pathNumbers.Take()
	*t.paths.Reach(i), e.head = path{attrs, id, e.head | next}, i
	t.touch(at, r)
	return at
}

// RemoveIf removes an entry's matching paths, and reports whether there were any.
func (t *Table) RemoveIf(at uint32, match func(Path) bool) (removed bool) {
	if t.entries.Get(at).head == 0 {
		return false
	}
	e := t.entries.At(at)
	for link := &e.head; *link&^filtered != 0; {
		i := *link &^ filtered
		q := t.paths.At(i)
		if !match(t.view(q)) {
			link = &q.next
			continue
		}
		*link, removed = *link&filtered|q.next&^filtered, true
		t.pathNumbers.Return(i)
		t.touch(at, t.record(q.attrs))
		t.unlinked(q.attrs)
	}
	if e.head == 0 {
		t.index.Release(at)
	}
	return removed
}

func (t *Table) unlinked(attrs AttrsID) {
	r := t.record(attrs)
	t.sources.At(r.source).countPath(r, -1)
	t.Drop(attrs)
}

// touch records that a path was added or removed. Our own announcements to the core
// and the boxes do not count as changes.
func (t *Table) touch(at uint32, r *record) {
	switch audience := t.sources.At(r.source).Audience; {
	case audience == ToFeeds || r.class&Reflected != 0:
		t.note(at, Routes|Passed)
	case audience == 0:
		t.note(at, Routes)
	}
}

func (t *Table) note(at uint32, what Touch) {
	if t.rng == (fib.Range{}) {
		return
	}
	e := t.entries.Reach(at)
	if e.touched == 0 {
		t.index.HoldAgain(at)
		t.changed = append(t.changed, at)
	}
	e.touched |= what
}

// Changed yields each entry that has changed since the last call, once. The
// table must not be changed meanwhile.
func (t *Table) Changed() iter.Seq2[uint32, Touch] {
	return func(yield func(uint32, Touch) bool) {
		for more := true; more && t.taken < len(t.changed); t.taken++ {
			at := t.changed[t.taken]
			e := t.entries.At(at)
			more, e.touched = yield(at, e.touched), 0
			t.index.Release(at)
		}
		if t.taken == len(t.changed) {
			t.changed, t.taken = t.changed[:0], 0
		}
	}
}

// Paths yields an entry's paths, our own too, in no order and without a Fate.
func (t *Table) Paths(at uint32) iter.Seq[Path] {
	return func(yield func(Path) bool) {
		for i := t.entries.Get(at).head; i != 0 && yield(t.view(t.paths.At(i))); {
			i = t.paths.At(i).next &^ filtered
		}
	}
}

// Empty reports whether an entry has no paths.
func (t *Table) Empty(at uint32) bool { return t.entries.Get(at).head == 0 }

// Own returns our own announcement of an entry to an audience.
func (t *Table) Own(at uint32, to Audience) (Path, bool) {
	for p := range t.Paths(at) {
		if p.From.Audience == to {
			return p, true
		}
	}
	return Path{}, false
}

// Passes reports whether an entry has a path that routers may be sent.
func (t *Table) Passes(at uint32) bool {
	for p := range t.Paths(at) {
		if p.From.Audience != 0 || p.Is(Reflected) {
			return true
		}
	}
	return false
}
