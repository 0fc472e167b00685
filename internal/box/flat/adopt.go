package flat

import (
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
)

// aside is the table that a new process builds while the adopted one forwards.
// Its slots hold fib's IDs.
type aside struct {
	trie    trie
	targets map[fib.TargetID]fib.Target
	sets    map[fib.SetID]fib.SetChange
	exits   map[netip.Addr]netip.Addr
}

// Adopt returns the table that another process left in m, at whatever point it
// died. Lookups see that table until Synced; changes are collected meanwhile.
func Adopt(m Memory) *Table {
	t := In(m)
	t.aside = &aside{targets: map[fib.TargetID]fib.Target{}, sets: map[fib.SetID]fib.SetChange{}, exits: map[netip.Addr]netip.Addr{}}
	t.aside.trie.init(make([]group, firstGroup), nil)

	s := survey{Table: t, groups: make([]bool, len(t.trie.groups.given))}
	s.nodes(0, (defaultNode+1)*nodeSlots)
	// Only now is it known which leaves are free.
	for _, at := range s.lost {
		t.trie.put(at, 0)
	}
	if slot(t.trie.fallback().Load()).index() >= uint32(len(t.targets.given)) {
		t.trie.fallback().Store(0)
	}
	t.trie.free.resume(firstGroup, uint32(len(s.groups)), func(i uint32) bool { return s.groups[i] })
	t.indexes.resume(1, uint32(len(t.targets.given)), func(i uint32) bool { return t.targets.given[i].Load() != 0 })
	return t
}

// survey finds the groups and leaves that an adopted table uses.
type survey struct {
	*Table
	groups []bool
	// lost has the slots that point into the dead process's heap.
	lost []position
}

func (s *survey) nodes(at, end position) {
	for ; at < end; at += nodeSlots {
		switch n := node(s.trie.cell(at).Load()); {
		case n == 0:
			continue
		case s.trie.onHeap(n) || n.uniform() && int(slot(n).index()) >= len(s.targets.given):
			s.trie.cell(at).Store(0)
		case !n.uniform():
			s.trie.leaves.grow(n.firstLeaf() / rowLeaves)
			s.trie.leaves.flip(n.firstLeaf(), n.leaves())
		}
		for i, v := range s.trie.expand(at) {
			switch index := int(v.index()); {
			case !v.isGroup() && index < len(s.targets.given):
			case v.isGroup() && index < len(s.groups):
				s.groups[index] = true
				s.nodes(v.first(), v.first()+256)
			default:
				s.lost = append(s.lost, at+position(i))
			}
		}
	}
}

func (a *aside) apply(c fib.Changes) {
	for _, e := range c.Exits {
		a.exits[e.Exit] = e.Locator
	}
	for _, s := range c.Sets {
		s.Members = slices.Clone(s.Members)
		a.sets[s.ID] = s
	}
	for _, change := range c.Targets {
		a.targets[change.ID] = change.Target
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
	if t.aside == nil {
		return 0
	}
	m := merge{Table: t, from: t.aside, kept: make([]bool, t.indexes.next)}
	t.aside = nil
	Collect(t)
	for exit, locator := range m.from.exits {
		t.setExit(exit, locator)
	}
	t.exits.inheritSets(m.from.sets)
	for _, s := range m.from.sets {
		t.exits.setSet(s)
	}
	// An empty slot means the default route, so that changes between the slots
	// that stop relying on it and those that start to.
	m.top(false)
	fallback := slot(t.trie.fallback().Load())
	m.slot(&fallback, slot(m.from.trie.fallback().Load()))
	t.trie.fallback().Store(uint64(fallback))
	m.top(true)
	for id, target := range m.from.targets {
		if t.indexOf(id) == 0 {
			t.setTarget(id, target)
		}
	}
	m.freeTheRest()
	return m.written
}

// merge is the work of Synced.
type merge struct {
	*Table
	from *aside
	// kept marks the old process's targets that now have one of our IDs.
	kept    []bool
	written int
}

// top writes the slots that become empty, or all the others.
func (m *merge) top(empty bool) {
	for at := position(0); at < defaultNode*nodeSlots; at += nodeSlots {
		if m.trie.cell(at).Load()|m.from.trie.cell(at).Load() != 0 {
			m.node(at, m.from.trie.expand(at), topBits, empty)
		}
	}
}

// node is top for one node, whose slots stand for depth bits.
func (m *merge) node(at position, wanted [nodeSlots]slot, depth int, empty bool) {
	old := m.trie.expand(at)
	live := old
	for i, want := range wanted {
		if !want.isGroup() && !live[i].isGroup() && (want == 0) == empty {
			m.slot(&live[i], want)
		}
	}
	if live != old {
		m.trie.store(at, &live)
	}
	for i, want := range wanted {
		if want.isGroup() || live[i].isGroup() {
			m.group(at+position(i), want, depth, empty)
		}
	}
}

func (m *merge) group(at position, want slot, depth int, empty bool) {
	live := m.trie.split(at)
	if !live.isGroup() {
		return
	}
	for i := position(0); i < 256; i += nodeSlots {
		var wanted [nodeSlots]slot
		if want.isGroup() {
			wanted = m.from.trie.expand(want.first() + i)
		} else {
			for j := range wanted {
				wanted[j] = want
			}
		}
		m.node(live.first()+i, wanted, depth+8, empty)
	}
	if empty {
		m.trie.join(at, live, depth)
	}
}

// slot gives a live slot the target that want names. A target that is met for
// the first time keeps the index found there if that says the same already.
func (m *merge) slot(live *slot, want slot) {
	id := fib.TargetID(want.index())
	if id != 0 && m.indexOf(id) == 0 {
		to, old := m.from.targets[id], live.index()
		if old != 0 && int(old) < len(m.kept) && !m.kept[old] && target(m.targets.at(old).Load()) == m.encode(to) {
			m.tie(id, old)
		}
		m.setTarget(id, to)
		if index := m.indexOf(id); int(index) < len(m.kept) {
			m.kept[index] = true
		}
	}
	if v := newSlot(want.bits(), m.indexOf(id)); v != *live {
		*live = v
		m.written++
	}
}

func (m *merge) freeTheRest() {
	m.trie.epoch.Add(1)
	tied := make([]bool, m.indexes.next)
	for _, index := range m.byID {
		tied[index] = true
	}
	for i := 1; i < len(m.kept); i++ {
		if !tied[i] {
			m.targets.given[i].Store(0)
		}
	}
	m.indexes.resume(1, m.indexes.next, func(i uint32) bool { return tied[i] })
	m.exits.freeOrphanSets()
	m.removeExits(slices.DeleteFunc(m.exits.list(), func(exit netip.Addr) bool {
		_, wanted := m.from.exits[exit]
		return wanted
	}))
}
