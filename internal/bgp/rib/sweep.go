package rib

import "net/netip"

// sweepSize is how many entries one call of Work looks at.
const sweepSize = 4096

// sweep goes round the entries, for the changes that touch many at once. Each
// new cause has it go round once more from where it is.
type sweep struct {
	// It ends when the cursor has wrapped and come back to end.
	cursor, end   uint32
	busy, wrapped bool
	// rebar is set while bars are to be asked for again.
	rebar bool
	// sources are those with redo set.
	sources []*Source
}

func (t *Table) startSweep() {
	t.sweep.busy, t.sweep.wrapped, t.sweep.end = true, false, t.sweep.cursor
}

// Busy reports whether Work has something to do.
func (t *Table) Busy() bool { return t.sweep.busy }

// Work does a bounded part of what Kill, Retire, SetHops and SetBar have begun.
func (t *Table) Work() {
	s := &t.sweep
	for n := 0; n < sweepSize && s.busy; n++ {
		if s.cursor++; s.cursor > t.index.Last() {
			s.cursor, s.wrapped = 0, true
		}
		s.busy = !s.wrapped || s.cursor != s.end
		t.visit(s.cursor)
	}
	if s.busy {
		return
	}
	for _, from := range s.sources {
		from.redo = false
	}
	s.sources = nil
	s.rebar = false
	for _, h := range t.hops.byAddr {
		h.redo = false
	}
}

func (t *Table) visit(at uint32) {
	dead := false
	for i := t.entries.Get(at).head; i != 0; i = t.paths.At(i).next &^ barred {
		q := t.paths.At(i)
		p := t.view(q)
		dead = dead || p.From.dead
		changed := p.hop.redo || p.From.redo && p.Is(Reflected)
		if t.sweep.rebar {
			next := q.next&^barred | t.barFor(t.index.Prefix(at), p.r)
			changed, q.next = changed || next != q.next, next
		}
		if changed {
			t.touch(at, p.r)
		}
	}
	if dead {
		t.RemoveIf(at, func(p Path) bool { return p.From.dead })
	}
}

// SetBar has Internet routes ranked out wherever bar, which may be nil, says so
// of their prefix and origin. They stay in the table. Call it again whenever its
// answers change.
func (t *Table) SetBar(bar func(p netip.Prefix, originAS uint32) bool) {
	t.bar, t.sweep.rebar = bar, true
	t.startSweep()
}

func (t *Table) barFor(p netip.Prefix, r *record) uint32 {
	if t.bar != nil && t.foreign(p, r) && t.bar(p, r.originAS) {
		return barred
	}
	return 0
}

// foreign reports whether a route is one that a bar is asked about.
func (t *Table) foreign(p netip.Prefix, r *record) bool {
	return r.class&Own == 0 && r.length > 0 && !t.IsLocator(p)
}

// Bars reports whether bar, if it were set, would rank out a path of an entry.
func (t *Table) Bars(bar func(p netip.Prefix, originAS uint32) bool, at uint32, path Path) bool {
	p := t.index.Prefix(at)
	return t.foreign(p, path.r) && bar(p, path.r.originAS)
}
