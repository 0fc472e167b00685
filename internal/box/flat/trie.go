package flat

import (
	"net/netip"
	"sync/atomic"
)

// trie maps addresses to target indexes. Its top level takes 24 bits of an
// address, and each group below 8 more. A prefix of 19 bits or more rewrites
// one node, and the groups of any longer prefixes inside it.
type trie struct {
	// The top level's nodes are the groups before firstGroup.
	groups     column[group]
	free       indexes
	leaves     leaves
	generation uint32
	// epoch goes up before anything that a reader may be following gets a new
	// meaning: a group, a generation, a target, a set or an exit. A goroutine can
	// sleep for long enough to see that, and then has to start again.
	epoch atomic.Uint64
	// spilled counts the groups and the nodes' leaves that are past the given memory.
	spilled atomic.Int64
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

// position numbers a slot. Those of the top level come first, then each group's.
type position uint32

const topBits = 24

func (k *key) top() position { return position(k[0])<<16 | position(k[1])<<8 | position(k[2]) }

// first returns the position of the first slot of a slot's group.
func (s slot) first() position { return position(s.index()) << 8 }

func (t *trie) init(groups []group, rows []row) {
	t.groups.given, t.leaves.rows.given = groups, rows
	t.free.next = firstGroup
}

func (t *trie) cell(at position) *atomic.Uint64 {
	return &t.groups.at(uint32(at >> 8))[at/nodeSlots%groupNodes]
}

func (t *trie) fallback() *atomic.Uint64 { return t.cell(defaultNode * nodeSlots) }

// read returns a slot, which is sound unless the epoch has changed meanwhile.
func (t *trie) read(at position) slot {
	for cell := t.cell(at); ; {
		n := node(cell.Load())
		if n.uniform() {
			return slot(n)
		}
		s := atomic.LoadUint32((*uint32)(t.leaves.at(n.leaf(uint32(at % nodeSlots)))))
		if node(cell.Load()) == n {
			return slot(s)
		}
	}
}

// lookup returns the index of the longest match's target. Its callers check the
// epoch; the default route is checked here, since it may change with the slot.
func (t *trie) lookup(k *key) uint32 {
	for {
		fallback, s := t.fallback().Load(), t.read(k.top())
		for next := topBits / 8; s.isGroup() && next < len(k); next++ {
			s = t.read(s.first() + position(k[next]))
		}
		switch {
		case s.isGroup():
		case s != 0:
			return s.index()
		case t.fallback().Load() == fallback:
			return slot(fallback).index()
		}
	}
}

// expand returns the slots of the node that has a position.
//
//go:norace
func (t *trie) expand(at position) (slots [nodeSlots]slot) {
	n := node(t.cell(at).Load())
	run := []slot{slot(n)}
	if !n.uniform() {
		run = t.leaves.rows.at(n.firstLeaf() / rowLeaves)[n.firstLeaf()%rowLeaves:]
	}
	var leaf node
	for i := range slots {
		leaf += n >> (32 + i) & 1
		slots[i] = run[leaf]
	}
	return slots
}

// store replaces the node that has a position. Its leaves are written with
// plain stores, hidden from the race detector: a reader that meets them half
// written came by a node that no longer holds.
//
//go:norace
func (t *trie) store(at position, slots *[nodeSlots]slot) bool {
	var n node
	run := [nodeSlots]slot{slots[0]}
	for i, last := 1, 0; i < nodeSlots; i++ {
		if slots[i] != run[last] {
			last++
			n, run[last] = n|1<<(32+i), slots[i]
		}
	}
	if n == 0 {
		t.replace(at, node(slots[0]))
		return true
	}
	first, ok := t.leaves.take(n.leaves())
	if !ok {
		return false
	}
	into := t.leaves.rows.at(first / rowLeaves)[first%rowLeaves:]
	for i, s := range run[:n.leaves()] {
		into[i] = s
	}
	if t.generation++; t.generation%(1<<(31-leafBits)) == 0 {
		t.epoch.Add(1)
	}
	t.replace(at, n|node(t.generation<<leafBits|first))
	return true
}

func (t *trie) replace(at position, n node) {
	// A swap is a full barrier: no store to the old leaves can overtake it.
	old := node(t.cell(at).Swap(uint64(n)))
	if !old.uniform() {
		t.leaves.flip(old.firstLeaf(), old.leaves())
	}
	if t.onHeap(n) {
		t.spilled.Add(1)
	}
	if t.onHeap(old) {
		t.spilled.Add(-1)
	}
}

func (t *trie) onHeap(n node) bool {
	return !n.uniform() && int(n.firstLeaf()/rowLeaves) >= len(t.leaves.rows.given)
}

func (t *trie) put(at position, s slot) bool {
	slots := t.expand(at)
	slots[at%nodeSlots] = s
	return t.store(at, &slots)
}

// set writes v over the addresses of p that no longer prefix claims. That adds
// p if v is its own slot, and removes it if v is that of the prefix around it.
func (t *trie) set(p netip.Prefix, v slot) {
	if p.Bits() == 0 {
		t.fallback().Store(uint64(v))
		return
	}
	if v.bits() == 0 {
		v = 0
	}
	k := keyOf(p.Masked().Addr())
	t.descend(&k, k.top(), topBits, p.Bits(), v)
}

// descend is set from a slot on, which stands for depth bits of k.
func (t *trie) descend(k *key, at position, depth, bits int, v slot) {
	if bits <= depth {
		t.fill(at, at+1<<(depth-bits), bits, v)
	} else if s := t.split(at); s.isGroup() {
		t.descend(k, s.first()+position(k[depth/8]), depth+8, bits, v)
		t.join(at, s, depth)
	}
}

func (t *trie) fill(at, end position, bits int, v slot) {
	for at < end {
		first, slots, changed := at, t.expand(at), false
		for stop := min(end, at|(nodeSlots-1)+1); at < stop; at++ {
			if s := &slots[at%nodeSlots]; s.isGroup() {
				t.fill(s.first(), s.first()+256, bits, v)
			} else if s.bits() <= bits && *s != v {
				*s, changed = v, true
			}
		}
		if changed {
			t.store(first, &slots)
		}
	}
}

// split gives a slot a group if it has none, and returns the slot.
func (t *trie) split(at position) slot {
	old := t.read(at)
	if old.isGroup() {
		return old
	}
	i := t.free.take()
	if int(i) >= len(t.groups.given) {
		t.groups.reach(i)
		t.spilled.Add(1)
	}
	for j := range groupNodes {
		t.groups.at(i)[j].Store(uint64(old))
	}
	if !t.put(at, isGroup|slot(i)) {
		t.release(i)
		return old
	}
	return isGroup | slot(i)
}

// join takes away a slot's group if it holds no prefix of more than depth bits.
func (t *trie) join(at position, s slot, depth int) {
	nodes := t.groups.at(s.index())
	first := node(nodes[0].Load())
	if !first.uniform() || slot(first).bits() > depth {
		return
	}
	for i := range nodes {
		if node(nodes[i].Load()) != first {
			return
		}
	}
	if t.put(at, slot(first)) {
		t.release(s.index())
	}
}

func (t *trie) release(i uint32) {
	t.epoch.Add(1)
	t.free.free(i)
	if int(i) >= len(t.groups.given) {
		t.spilled.Add(-1)
	}
}
