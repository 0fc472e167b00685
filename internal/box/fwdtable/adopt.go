package fwdtable

import (
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
)

// staged is the table that a new process builds while the adopted one forwards.
// Its slots hold fib's IDs.
type staged struct {
	trie    trie
	targets map[fib.TargetID]fullTarget
	sets    map[fib.SetID]fib.SetChange
	exits   map[netip.Addr]netip.Addr
}

// Adopt returns the table that another process left in m, at whatever point it
// died. Lookups see that table until Synced; changes are collected meanwhile.
func Adopt(m Memory) *Table {
	t := In(m)
	t.exits.adopt()
	t.resumeCounting()
	t.staged = &staged{targets: map[fib.TargetID]fullTarget{}, sets: map[fib.SetID]fib.SetChange{}, exits: map[netip.Addr]netip.Addr{}}
	t.staged.trie.arena.init(make([]row, directoryRows))

	for i := range defaultEntry + 1 {
		t.claimChunks(t.trie.cell(i))
	}
	t.indexes.resume(uint32(len(t.targets.given)), func(i uint32) bool { return t.targets.given[i].Load() != 0 })
	return t
}

// claimChunks marks the chunks below a slot as in use, and clears the slots that point into the
// dead process's heap.
func (t *Table) claimChunks(cell *uint32) {
	switch s := slot(*cell); {
	case s.isChunk() && !t.trie.onHeap(s):
		c := t.trie.chunk(s)
		t.trie.arena.grow(s.unit() / rowUnits)
		t.trie.arena.toggle(s.unit(), c.units())
		for i := range c.leaves() {
			t.claimChunks(&c[atLeaves+i])
		}
	case s.isChunk() || int(s.index()) >= len(t.targets.given):
		*cell = 0
	}
}

func (a *staged) apply(c fib.Changes) {
	for _, e := range c.Exits {
		a.exits[e.Exit] = e.Locator
	}
	for _, s := range c.Sets {
		s.Members = slices.Clone(s.Members)
		a.sets[s.ID] = s
	}
	for id, target := range targetsOf(c) {
		target.alternates = slices.Clone(target.alternates)
		a.targets[id] = target
	}
	for _, p := range c.Prefixes {
		a.trie.set(p.Prefix, slotOf(p, uint32(p.ID)))
	}
	for _, id := range c.Freed {
		delete(a.targets, id)
	}
	for _, id := range c.GoneSets {
		delete(a.sets, id)
	}
	for _, exit := range c.GoneExits {
		delete(a.exits, exit)
	}
}

// Synced makes an adopted table equal to the changes collected so far, and
// returns how many slots it had to write. At every moment an address has its
// old target or its new one. On any other table it does nothing.
func (t *Table) Synced() (written int) {
	if t.staged == nil {
		return 0
	}
	m := merge{Table: t, from: t.staged, kept: make([]bool, t.indexes.next)}
	t.staged = nil
	Collect(t)
	for exit, locator := range m.from.exits {
		t.setExit(exit, locator)
	}
	t.exits.inheritSets(m.from.sets)
	for _, s := range m.from.sets {
		t.exits.setSet(s)
	}
	// An empty slot means the default route. So the default is changed after the slots
	// that stop relying on it, and before those that start to.
	m.entries(0, defaultEntry, false)
	m.entries(defaultEntry, defaultEntry+1, m.from.trie.entry(defaultEntry) == 0)
	m.entries(0, defaultEntry, true)
	for id, target := range m.from.targets {
		if t.indexOf(id) == 0 {
			t.setTarget(id, target)
		}
	}
	m.freeTheRest()
	t.exits.removeMarks()
	return m.written
}

// merge is the work of Synced.
type merge struct {
	*Table
	from *staged
	// kept marks the old process's targets that now have one of our IDs.
	kept    []bool
	written int
}

// entries writes the slots that become empty, or all the others.
func (m *merge) entries(first, end int, empty bool) {
	for i := first; i < end; i++ {
		m.trie.commit(i, m.slot(m.trie.entry(i), m.from.trie.entry(i), empty))
	}
}

// slot returns the slot that is to replace a live one.
func (m *merge) slot(live, want slot, empty bool) slot {
	if live.isChunk() || want.isChunk() {
		var slots [chunkSlots]slot
		for i := range slots {
			slots[i] = m.slot(m.trie.below(live, i), m.from.trie.below(want, i), empty)
		}
		return m.trie.store(live, 0, slots[:])
	}
	if (want == 0) != empty {
		return live
	}
	s := newSlot(want.bits(), m.indexFor(fib.TargetID(want.index()), live.index()))
	if s != live {
		m.written++
	}
	return s
}

// indexFor returns the index for an ID whose slot now holds the index old. An ID that
// has no index yet takes over the old one, if that target is already the same.
func (m *merge) indexFor(id fib.TargetID, old uint32) uint32 {
	if id != 0 && m.indexOf(id) == 0 {
		to := m.from.targets[id]
		if old != 0 && int(old) < len(m.kept) && !m.kept[old] && target(m.targets.at(old).Load()) == m.encode(to.Target) {
			m.assign(id, old)
		}
		m.setTarget(id, to)
		index := m.indexOf(id)
		if int(index) < len(m.kept) {
			m.kept[index] = true
		}
	}
	return m.indexOf(id)
}

func (m *merge) freeTheRest() {
	m.trie.epoch.Add(1)
	assigned := make([]bool, m.indexes.next)
	for _, index := range m.byID {
		assigned[index] = true
	}
	for i := 1; i < len(m.kept); i++ {
		if !assigned[i] {
			m.targets.given[i].Store(0)
		}
	}
	m.indexes.resume(m.indexes.next, func(i uint32) bool { return assigned[i] })
	m.exits.freeOrphanSets()
	m.removeExits(slices.DeleteFunc(m.exits.list(), func(exit netip.Addr) bool {
		_, wanted := m.from.exits[exit]
		return wanted
	}))
}
