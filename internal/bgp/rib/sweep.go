package rib

import "net/netip"

// sweepSize is how many entries one call of Work looks at.
const sweepSize = 4096

// sweep scans all entries in the background, for changes that affect many at once.
// Each new change extends it to a full round from where it is.
type sweep struct {
	// It ends when the cursor has wrapped and come back to end.
	cursor, end   uint32
	busy, wrapped bool
	// refilter is set while the filter must be applied again.
	refilter bool
	// sources are those with recheck set.
	sources []*Source
}

func (t *Table) startSweep() {
	t.sweep.busy, t.sweep.wrapped, t.sweep.end = true, false, t.sweep.cursor
}

// Busy reports whether Work has something to do.
func (t *Table) Busy() bool { return t.sweep.busy }

// Work does a bounded part of the scan that Kill, Retire, SetHops or SetFilter
// started.
func (t *Table) Work() {
	s := &t.sweep
	for n := 0; n < sweepSize && s.busy; n++ {
		s.cursor++
		if s.cursor > t.index.Last() {
			s.cursor, s.wrapped = 0, true
		}
		s.busy = !s.wrapped || s.cursor != s.end
		t.visit(s.cursor)
	}
	if s.busy {
		return
	}
	for _, from := range s.sources {
		from.recheck = false
	}
	s.sources = nil
	s.refilter = false
	for _, h := range t.hops.byAddr {
		h.recheck = false
	}
}

func (t *Table) visit(at uint32) {
	dead := false
	for i := t.entries.Get(at).head; i != 0; i = t.paths.At(i).next &^ filtered {
		q := t.paths.At(i)
		p := t.view(q)
		dead = dead || p.From.dead
		changed := p.hop.recheck || p.From.recheck && p.Is(Reflected)
		if t.sweep.refilter {
			next := q.next&^filtered | t.filterFlag(t.index.Prefix(at), p.r)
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

// SetFilter makes Internet routes unusable if the filter, which may be nil, rejects
// their prefix and origin. They stay in the table. Call it again whenever the filter's
// answers change.
func (t *Table) SetFilter(filter func(p netip.Prefix, originAS uint32) bool) {
	t.filter, t.sweep.refilter = filter, true
	t.startSweep()
}

func (t *Table) filterFlag(p netip.Prefix, r *record) uint32 {
	if t.filter != nil && t.filterApplies(p, r) && t.filter(p, r.originAS) {
		return filtered
	}
	return 0
}

// filterApplies reports whether a route is subject to the filter.
func (t *Table) filterApplies(p netip.Prefix, r *record) bool {
	return r.class&Own == 0 && r.length > 0 && !t.IsLocator(p)
}

// Rejects reports whether a filter, if it were set, would reject a path of an entry.
func (t *Table) Rejects(filter func(p netip.Prefix, originAS uint32) bool, at uint32, path Path) bool {
	p := t.index.Prefix(at)
	return t.filterApplies(p, path.r) && filter(p, path.r.originAS)
}
