package fwdtable

import (
	"net/netip"
	"slices"
	"sync/atomic"
)

// trie maps addresses to target indexes. A directory takes the first 16 bits of
// an address, and each chunk below it 8 more.
//
// A leaf that only changes its value is written in place. Any other change to a
// chunk makes a new one, and gives the directory's slot above it a new
// generation before the old one is freed. So a reader that finds that slot the
// same afterwards has read nothing stale or torn.
type trie struct {
	arena   arena
	commits slot
	// retired has the chunks to free once the directory's slot is written.
	retired []slot
	scratch [atLeaves + chunkSlots]uint32
	// epoch goes up before a generation number, or the index of a target, a set or an
	// exit, is reused. A reader that was descheduled for that long then starts again.
	epoch atomic.Uint64
	// overflowed counts the chunks that are past the given memory.
	overflowed atomic.Int64
}

// key is an address's bytes, from the first.
type key [16]byte

func keyOf(a netip.Addr) (k key) {
	if a.Is4() {
		*(*[4]byte)(k[:]) = a.As4()
		return k
	}
	return a.As16()
}

func (k *key) top() int { return int(k[0])<<8 | int(k[1]) }

func (t *trie) cell(i int) *uint32 { return &t.arena.rows.given[i/rowWords][i%rowWords] }

// entry returns a slot of the directory.
func (t *trie) entry(i int) slot { return slot(atomic.LoadUint32(t.cell(i))) }

func (t *trie) chunk(s slot) chunk {
	return t.arena.rows.at(s.unit() / rowUnits)[s.unit()%rowUnits*unitWords:]
}

func (t *trie) onHeap(s slot) bool { return int(s.unit()/rowUnits) >= len(t.arena.rows.given) }

// lookup returns the index of the longest match's target. The result is valid unless the
// epoch has changed meanwhile.
func (t *trie) lookup(k *key) uint32 {
	for {
		fallback, top := t.entry(defaultEntry), t.entry(k.top())
		s, consistent := top, true
		for next := directoryBits / 8; s.isChunk() && consistent && next < len(k); next++ {
			s = t.chunk(s).load(k[next])
			consistent = t.entry(k.top()) == top
		}
		switch {
		case s.isChunk() || !consistent:
		case s != 0:
			return s.index()
		case t.entry(defaultEntry) == fallback:
			return fallback.index()
		}
	}
}

// below returns one of the 256 slots that a slot stands for.
func (t *trie) below(s slot, i int) slot {
	if s.isChunk() {
		return t.chunk(s).slot(byte(i))
	}
	return s
}

// store replaces some of the 256 slots below old, from first on, and returns the
// slot that is to replace old.
func (t *trie) store(old slot, first int, slots []slot) slot {
	live := chunk{atLeaves: uint32(old)}
	if old.isChunk() {
		live = t.chunk(old)
	}
	fresh := live.splice(t.scratch[:0], first, slots)
	if old.isChunk() && slices.Equal(live[:atCounts], fresh[:atCounts]) {
		for i := live.leaf(byte(first)); i <= live.leaf(byte(first+len(slots)-1)); i++ {
			if live[i] != fresh[i] {
				atomic.StoreUint32(&live[i], fresh[i])
			}
		}
		return old
	}
	s := slot(fresh[atLeaves])
	if fresh.leaves() > 1 {
		unit, ok := t.arena.take(fresh.units())
		if !ok {
			// That takes 64 MB of chunks, or some 15 million prefixes.
			// The change is left out, so nothing that it replaced may be freed.
			t.retired = t.retired[:0]
			return old
		}
		s = chunkBits | slot(min((len(fresh)-1)/16, 15))<<linesShift | slot(unit)
		t.chunk(s).write(fresh)
		if t.onHeap(s) {
			t.overflowed.Add(1)
		}
	}
	if old.isChunk() {
		t.retired = append(t.retired, old)
	}
	return s
}

// commit writes a slot of the directory, and frees what that leaves unused.
func (t *trie) commit(i int, s slot) {
	old := t.entry(i)
	if s == old && len(t.retired) == 0 {
		return
	}
	if s.isChunk() {
		t.commits++
		if t.commits%(generations/2) == 0 {
			t.epoch.Add(1)
		}
		generation := t.commits
		if old.isChunk() {
			generation = old>>unitBits + 1
		}
		s = s&^((generations-1)<<unitBits) | generation%generations<<unitBits
	}
	// A swap is a full barrier: no store to a freed chunk can overtake it.
	atomic.SwapUint32(t.cell(i), uint32(s))
	for _, gone := range t.retired {
		t.arena.toggle(gone.unit(), t.chunk(gone).units())
		if t.onHeap(gone) {
			t.overflowed.Add(-1)
		}
	}
	t.retired = t.retired[:0]
}

// set writes v for the addresses of p, except those inside a more specific prefix.
// That adds p if v is its own slot, and removes it if v is that of the covering prefix.
// A prefix of 16 bits or more rewrites the chunks on the way to it, and those of
// any longer prefixes inside it.
func (t *trie) set(p netip.Prefix, v slot) {
	if p.Bits() == 0 {
		t.commit(defaultEntry, v)
		return
	}
	if v.bits() == 0 {
		v = 0
	}
	k := keyOf(p.Masked().Addr())
	for i := k.top(); i < k.top()+1<<max(directoryBits-p.Bits(), 0); i++ {
		t.commit(i, t.cover(t.entry(i), directoryBits, &k, p.Bits(), v))
	}
}

// cover does the work of set below one slot, which stands for the first depth bits of
// an address. It returns the slot that is to replace s.
func (t *trie) cover(s slot, depth int, k *key, bits int, v slot) slot {
	first, count := 0, chunkSlots
	switch {
	case bits > depth:
		first, count = int(k[depth/8]), 1<<max(depth+8-bits, 0)
	case s.isChunk():
	case s.bits() <= bits:
		return v
	default:
		return s
	}
	slots, changed := make([]slot, 0, 16), false
	for i := range count {
		before := t.below(s, first+i)
		slots = append(slots, t.cover(before, depth+8, k, bits, v))
		changed = changed || slots[i] != before
	}
	if !changed {
		return s
	}
	return t.store(s, first, slots)
}
