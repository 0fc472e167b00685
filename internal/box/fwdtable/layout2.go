package fwdtable

// Layout2 is the memory of a table in map layout 2, which has been released and
// so never changes. It has IPv4 alone, in plain arrays.
type Layout2 struct {
	// Blocks has 256 slots for each /16, a block that starts with the default
	// route, one that does not matter here, and then groups. A slot is as ours,
	// or has its top bit set above the index of a group.
	Blocks []byte
	// Targets are as ours, but bit 62 marks a native one and bit 63 all in use.
	Targets []byte
	Exits   []byte
}

type exit2 struct {
	address, locator uint32
	place            uint64
}

// Upgrade copies a table that nobody writes any more into memory that is all
// zero, for Adopt.
func Upgrade(old Layout2, m Memory) {
	const groupBit, nativeBit = 1 << 31, 1 << 62
	t := In(m)
	exits, targets, blocks := view[exit2](old.Exits), view[target](old.Targets), view[[chunkSlots]slot](old.Blocks)
	for i, e := range exits[:min(len(exits), len(t.exits.entries))] {
		entry := &t.exits.entries[i]
		entry.low.Store(uint64(e.address))
		entry.locator.Store(uint64(e.locator))
		entry.place.Store(e.place)
	}
	for i, word := range targets[:min(len(targets), len(t.targets.given))] {
		if word&nativeBit != 0 {
			t.targets.given[i].Store(uint64(native))
		} else if word != 0 {
			t.targets.given[i].Store(uint64(word&^kindMask | toExit))
		}
	}

	var convert func(slots [chunkSlots]slot) slot
	convert = func(slots [chunkSlots]slot) slot {
		for i, s := range slots {
			switch {
			case s&groupBit == 0:
			case int(s.index()) < len(blocks):
				slots[i] = convert(blocks[s.index()])
			default:
				// The group was on the last process's heap.
				slots[i] = 0
			}
		}
		return t.trie.store(0, 0, slots[:])
	}
	for i := range defaultEntry {
		if blocks[i] != [chunkSlots]slot{} {
			t.trie.commit(i, convert(blocks[i]))
		}
	}
	t.trie.commit(defaultEntry, blocks[defaultEntry][0])
}
