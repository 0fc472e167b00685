package flat

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/fib"
)

// aside is the table that a new process builds while the adopted one forwards.
// Its slots hold fib's IDs.
type aside struct {
	slots   slots
	targets map[fib.TargetID]fib.Target
	exits   map[netip.Addr]netip.Addr
}

// Adopt returns the table that another process left in m, at whatever point it
// died. Lookups see that table until Synced; changes are collected meanwhile.
func Adopt(m Memory) *Table {
	t := In(m)
	t.aside = &aside{targets: map[fib.TargetID]fib.Target{}, exits: map[netip.Addr]netip.Addr{}}
	t.aside.slots.init(make([]block, firstGroup))

	blocks := t.slots.blocks.given
	groups := make([]bool, len(blocks))
	for i := range usedBlock {
		t.survey(&blocks[i], groups)
	}
	t.slots.groups.resume(firstGroup, uint32(len(blocks)), func(i uint32) bool { return groups[i] })
	t.indexes.resume(1, uint32(len(t.targets.given)), func(i uint32) bool { return t.targets.given[i].Load() != 0 })
	return t
}

// survey notes the groups that b uses, and clears the slots that point into
// the dead process's heap.
//
//go:norace
func (t *Table) survey(b *block, groups []bool) {
	for i, v := range b {
		switch index := int(v.index()); {
		case v&isGroup == 0 && index < len(t.targets.given):
		case v&isGroup != 0 && index < len(groups):
			groups[index] = true
			t.survey(&t.slots.blocks.given[index], groups)
		default:
			b[i] = 0
		}
	}
}

func (a *aside) apply(c fib.Changes) {
	for _, e := range c.Exits {
		a.exits[e.Exit] = e.Locator
	}
	for _, change := range c.Targets {
		a.targets[change.ID] = change.Target
	}
	for _, p := range c.Prefixes {
		a.slots.set(p.Prefix, slotOf(p, uint32(p.ID)))
	}
	for _, id := range c.Freed {
		delete(a.targets, id)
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
	for exit, locator := range m.from.exits {
		t.exits.set(exit, locator)
	}
	// An empty slot means the default route, so that changes between the slots
	// that stop relying on it and those that start to.
	m.blocks(false)
	m.slot(t.slots.fallback(), *m.from.slots.fallback())
	m.blocks(true)
	for id, target := range m.from.targets {
		if t.indexOf(id) == 0 {
			t.setTarget(id, t.encode(target))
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

// blocks writes the slots that become empty, or all the others.
//
//go:norace
func (m *merge) blocks(empty bool) {
	for i := range defaultBlock {
		live, wanted := &m.slots.blocks.given[i], &m.from.slots.blocks.given[i]
		for j, want := range wanted {
			if want|live[j] == 0 {
				continue
			}
			m.slots.markUsed(uint32(i) << 16)
			if (want|live[j])&isGroup != 0 {
				m.group(&live[j], want, empty)
			} else if (want == 0) == empty {
				m.slot(&live[j], want)
			}
		}
	}
}

func (m *merge) group(top *slot, want slot, empty bool) {
	live := m.slots.split(top)
	for i := range live {
		v := want
		if want&isGroup != 0 {
			v = m.from.slots.blocks.at(want.index())[i]
		}
		if (v == 0) == empty {
			m.slot(&live[i], v)
		}
	}
	if empty && want&isGroup == 0 {
		m.slots.join(top, live[0])
	}
}

// slot gives a live slot the target that want names. A target that is met for
// the first time keeps the index found there if that says the same already.
//
//go:norace
func (m *merge) slot(live *slot, want slot) {
	id := fib.TargetID(want.index())
	if id != 0 && m.indexOf(id) == 0 {
		word, old := m.encode(m.from.targets[id]), live.index()
		if old != 0 && int(old) < len(m.kept) && !m.kept[old] && target(m.targets.at(old).Load()) == word {
			m.tie(id, old)
		} else {
			m.setTarget(id, word)
		}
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
	tied := make([]bool, m.indexes.next)
	for _, t := range m.byID {
		tied[t.index] = true
	}
	for i := 1; i < len(m.kept); i++ {
		if !tied[i] {
			m.targets.given[i].Store(0)
		}
	}
	m.indexes.resume(1, m.indexes.next, func(i uint32) bool { return tied[i] })
	for _, exit := range m.exits.list() {
		if _, wanted := m.from.exits[exit]; !wanted {
			m.exits.remove(exit)
		}
	}
}
