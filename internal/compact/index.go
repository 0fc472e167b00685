package compact

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"
)

// Index numbers the prefixes of one address family, and keeps them in order. A prefix
// keeps its number for as long as anything holds a reference to it, so the RIB, the
// output queues and the locator table can all index their columns by the same numbers.
// An IPv4 prefix takes about 20 bytes and an IPv6 prefix 32.
type Index struct {
	width   uint32 // of an address, in words
	words   Column[uint32]
	states  Column[state]
	numbers Numbers

	// The order is kept in a B-tree of two levels: the leaves, and the first key of
	// each.
	firsts      []sortKey
	order       []uint32 // the leaves' numbers
	leaves      Registry[leaf]
	lastLeaf    int
	recent      uint32 // the prefix last asked for, which tends to be asked for again
	recentValue netip.Prefix
}

// state has the prefix's length in its low byte, and its reference count above that.
type state uint32

const oneHold state = 1 << 8

// sortKey has a prefix's number in its low bits, and above that a summary that sorts
// as the prefix does. The summary is a whole IPv4 prefix, or the first bits of an IPv6
// prefix.
type sortKey uint64

const (
	numberBits = 26
	leafSize   = 127
)

// MaxPrefixes is the most that an Index holds.
const MaxPrefixes = 1<<numberBits - 1

func (m sortKey) number() uint32 { return uint32(m) & MaxPrefixes }

type leaf struct {
	len  int
	keys [leafSize]sortKey
}

// NewIndex returns an empty index for addresses of 32 or 128 bits.
func NewIndex(addressBits int) *Index { return &Index{width: uint32(addressBits / 32)} }

// probe is a prefix that is being looked for.
type probe struct {
	summary sortKey
	prefix  netip.Prefix
}

func (x *Index) probe(p netip.Prefix) probe {
	b := p.Addr().As16()
	if x.width == 1 {
		return probe{sortKey(binary.BigEndian.Uint32(b[12:]))<<32 | sortKey(p.Bits())<<numberBits, p}
	}
	return probe{sortKey(binary.BigEndian.Uint64(b[:])) &^ MaxPrefixes, p}
}

// search returns how many of the sorted keys are at or before a prefix, and whether
// the last of those is the prefix itself.
func (x *Index) search(keys []sortKey, p *probe) (n int, found bool) {
	for end := len(keys); n < end; {
		middle := int(uint(n+end) >> 1)
		switch order := x.compare(keys[middle], p); {
		case order == 0:
			return middle + 1, true
		case order < 0:
			n = middle + 1
		default:
			end = middle
		}
	}
	return n, false
}

func (x *Index) compare(m sortKey, p *probe) int {
	summary := m &^ MaxPrefixes
	if summary != p.summary {
		return int(summary>>numberBits) - int(p.summary>>numberBits)
	}
	return x.compareWhole(m, p)
}

func (x *Index) compareWhole(m sortKey, p *probe) int {
	if x.width == 1 {
		return 0
	}
	return x.prefix(m.number()).Compare(p.prefix)
}

// place returns the leaf that a prefix belongs in, and the result of search there.
func (x *Index) place(p *probe) (l *leaf, n int, found bool) {
	// Tables come in runs of neighboring prefixes.
	i := x.lastLeaf
	if i >= len(x.firsts) || x.compare(x.firsts[i], p) > 0 || i+1 < len(x.firsts) && x.compare(x.firsts[i+1], p) <= 0 {
		i, _ = x.search(x.firsts, p)
		x.lastLeaf = max(i-1, 0)
	}
	l = x.leaves.At(x.order[x.lastLeaf])
	n, found = x.search(l.keys[:l.len], p)
	return l, n, found
}

// Find returns a prefix's number, or 0 if it has none.
func (x *Index) Find(p netip.Prefix) uint32 {
	if x.recent != 0 && p == x.recentValue {
		return x.recent
	}
	if len(x.order) == 0 || p.Addr().BitLen() != int(32*x.width) {
		return 0
	}
	wanted := x.probe(p)
	if l, n, found := x.place(&wanted); found {
		return l.keys[n-1].number()
	}
	return 0
}

// Hold adds a reference to a prefix and returns its number, which is stable until the
// matching Release. The prefix must be of the index's family and have no host bits.
// The result is 0 if the index is full.
func (x *Index) Hold(p netip.Prefix) uint32 {
	if x.recent == 0 || p != x.recentValue {
		x.recent, x.recentValue = x.insert(p), p
		if x.recent == 0 {
			return 0
		}
	}
	x.HoldAgain(x.recent)
	return x.recent
}

// HoldAgain is Hold for a prefix that is held already.
func (x *Index) HoldAgain(id uint32) { *x.states.At(id) += oneHold }

func (x *Index) insert(p netip.Prefix) uint32 {
	if len(x.order) == 0 {
		x.order, x.firsts = append(x.order, x.leaves.Add(&leaf{})), append(x.firsts, 0)
	}
	wanted := x.probe(p)
	l, n, found := x.leaves.At(x.order[0]), 0, false
	x.lastLeaf = min(x.lastLeaf, len(x.order)-1)
	if l.len > 0 {
		l, n, found = x.place(&wanted)
	}
	if found {
		return l.keys[n-1].number()
	}
	if x.Len() == MaxPrefixes {
		return 0
	}
	id, address := x.numbers.Take(), p.Addr().As16()
	for i, rest := id*x.width, address[16-4*x.width:]; len(rest) > 0; i, rest = i+1, rest[4:] {
		*x.words.Reach(i) = binary.BigEndian.Uint32(rest)
	}
	*x.states.Reach(id) = state(p.Bits())
	if l.len == leafSize {
		l, n = x.split(l, n)
	}
	copy(l.keys[n+1:l.len+1], l.keys[n:])
	l.keys[n] = wanted.summary | sortKey(id)
	l.len++
	x.firsts[x.lastLeaf] = l.keys[0]
	return id
}

// split splits the current leaf, which is full, and returns the leaf and position that
// its position n has become.
func (x *Index) split(l *leaf, n int) (*leaf, int) {
	keep := leafSize / 2
	if n == leafSize && x.lastLeaf == len(x.order)-1 {
		keep = leafSize - 1 // A table that comes in order leaves full leaves behind.
	}
	next := &leaf{}
	next.len, l.len = copy(next.keys[:], l.keys[keep:]), keep
	x.order = slices.Insert(x.order, x.lastLeaf+1, x.leaves.Add(next))
	x.firsts = slices.Insert(x.firsts, x.lastLeaf+1, next.keys[0])
	if n <= keep {
		return l, n
	}
	x.lastLeaf++
	return next, n - keep
}

// Release drops one reference, and removes the prefix with the last one.
func (x *Index) Release(id uint32) {
	s := x.states.At(id)
	*s -= oneHold
	if *s >= oneHold {
		return
	}
	wanted := x.probe(x.prefix(id))
	l, n, _ := x.place(&wanted)
	copy(l.keys[n-1:], l.keys[n:l.len])
	l.len--
	x.numbers.Return(id)
	x.recent = 0

	i := x.lastLeaf
	x.firsts[i] = l.keys[0]
	if l.len > 0 {
		// Merging sparse leaves keeps memory bounded after any amount of churn.
		if i == 0 || x.leaves.At(x.order[i-1]).len+l.len > leafSize/2 {
			return
		}
		before := x.leaves.At(x.order[i-1])
		before.len += copy(before.keys[before.len:], l.keys[:l.len])
	}
	x.leaves.Remove(x.order[i])
	x.order, x.firsts = slices.Delete(x.order, i, i+1), slices.Delete(x.firsts, i, i+1)
}

// Prefix returns the prefix that has a number, or that last had it.
func (x *Index) Prefix(id uint32) netip.Prefix {
	p := x.prefix(id)
	if *x.states.At(id) >= oneHold {
		x.recent, x.recentValue = id, p
	}
	return p
}

func (x *Index) prefix(id uint32) netip.Prefix {
	var b [16]byte
	for i := range x.width {
		binary.BigEndian.PutUint32(b[4*i:], *x.words.At(id*x.width + i))
	}
	bits := int(uint8(*x.states.At(id)))
	if x.width == 1 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte(b[:])), bits)
	}
	return netip.PrefixFrom(netip.AddrFrom16(b), bits)
}

// All yields the numbers and prefixes in address order, a prefix before those inside
// it. No prefix may be added or removed meanwhile.
func (x *Index) All() iter.Seq2[uint32, netip.Prefix] {
	return func(yield func(uint32, netip.Prefix) bool) {
		for _, number := range x.order {
			l := x.leaves.At(number)
			for _, m := range l.keys[:l.len] {
				if !yield(m.number(), x.Prefix(m.number())) {
					return
				}
			}
		}
	}
}

// Inside is All for the prefixes that are longer than p and lie inside it.
func (x *Index) Inside(p netip.Prefix) iter.Seq2[uint32, netip.Prefix] {
	return func(yield func(uint32, netip.Prefix) bool) {
		if x.Len() == 0 || p.Addr().BitLen() != int(32*x.width) {
			return
		}
		wanted := x.probe(p)
		_, skip, _ := x.place(&wanted)
		for _, number := range x.order[x.lastLeaf:] {
			l := x.leaves.At(number)
			for _, m := range l.keys[skip:l.len] {
				q := x.prefix(m.number())
				if !p.Contains(q.Addr()) || !yield(m.number(), q) {
					return
				}
			}
			skip = 0
		}
	}
}

// Len returns the number of prefixes.
func (x *Index) Len() int { return x.numbers.Len() }

// Last returns the highest number that was ever in use.
func (x *Index) Last() uint32 { return x.numbers.Last() }
