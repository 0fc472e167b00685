package plan

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"sort"
)

// hop is where a prefix leads: one of the constants below, or from firstExit upward a
// number for each exit and set of exits.
type hop uint32

const (
	noRoute hop = iota
	ownRoute
	discard
	firstExit
)

// entry is a prefix of a forwarding table. An IPv4 address fills the top of it.
type entry struct {
	address [2]uint64
	bits    uint8
	hop     hop
}

func newEntry(p netip.Prefix, h hop) entry {
	a := p.Addr().As16()
	high, low := binary.BigEndian.Uint64(a[:]), binary.BigEndian.Uint64(a[8:])
	if p.Addr().Is4() {
		high, low = low<<32, 0
	}
	return entry{[2]uint64{high, low}, uint8(p.Bits()), h}
}

func (e entry) before(other entry) bool {
	return cmp.Or(cmp.Compare(e.address[0], other.address[0]), cmp.Compare(e.address[1], other.address[1]), cmp.Compare(e.bits, other.bits)) < 0
}

// aggregatedSize returns the size of the smallest table that forwards every
// address as the given one does, which must be sorted by address and then by
// length. Addresses without a route keep having none, and the discard routes
// that this takes are counted.
//
// This is ORTC (Draves, King, Venkatachary and Zill, 1999). Since only the size is
// needed, one walk up an implicit trie replaces its three passes.
func aggregatedSize(table []entry) int {
	var a aggregation
	size := a.walk(table, 0, noRoute)
	if !slices.Contains(a.stack, noRoute) {
		size++
	}
	return size
}

type aggregation struct {
	stack  []hop // one sorted set for each subtree not yet merged
	merged []hop
}

// walk handles the entries of one subtree. It pushes the set of hops that the subtree
// would best inherit, and returns how many routes it needs if it inherits one of them.
// With any other hop it needs one more route.
func (a *aggregation) walk(table []entry, depth uint8, inherited hop) int {
	if len(table) > 0 && table[0].bits == depth {
		inherited, table = table[0].hop, table[1:]
	}
	if len(table) == 0 {
		a.stack = append(a.stack, inherited)
		return 0
	}
	split := sort.Search(len(table), func(i int) bool { return table[i].address[depth/64]<<(depth%64)>>63 == 1 })
	left := len(a.stack)
	size := a.walk(table[:split], depth+1, inherited)
	right := len(a.stack)
	size += a.walk(table[split:], depth+1, inherited)

	a.merged = a.merged[:0]
	for _, h := range a.stack[left:right] {
		if _, both := slices.BinarySearch(a.stack[right:], h); both {
			a.merged = append(a.merged, h)
		}
	}
	if len(a.merged) == 0 {
		slices.Sort(a.stack[left:])
		return size + 1
	}
	a.stack = append(a.stack[:left], a.merged...)
	return size
}
