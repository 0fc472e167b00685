package compact

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
)

// Pool interns byte strings: equal keys share one number and one value. The zero Pool
// is empty.
type Pool[V any] struct {
	// slots is a hash table with linear probing.
	slots   []slot
	items   Column[item[V]]
	numbers Numbers
	arena   arena
	warmed  byte // keeps the compiler from dropping the reads of Warm
}

// slot holds the hash, so that a miss or a resize reads no item. It also holds the
// key's position, so that the key and the item can be fetched at the same time.
type slot struct{ hash, id, at uint32 }

type item[V any] struct {
	at, size uint32
	value    V
}

// The seed is unknown to neighbors, so none can choose attributes that collide.
var seed = maphash.MakeSeed()

func hashOf(key []byte) uint32 { return uint32(maphash.Bytes(seed, key)) }

func (p *Pool[V]) home(hash uint32) int { return int(uint64(hash) * uint64(len(p.slots)) >> 32) }
func (p *Pool[V]) after(i int) int      { return (i + 1) & (len(p.slots) - 1) }

// Intern returns the number of a key, which it copies. A new key's value is zero.
func (p *Pool[V]) Intern(key []byte) (id uint32, isNew bool) {
	if 3*p.Len() >= 2*len(p.slots) {
		p.double()
	}
	hash := hashOf(key)
	i := p.home(hash)
	for ; p.slots[i].id != 0; i = p.after(i) {
		s := p.slots[i]
		if s.hash == hash && int(p.items.At(s.id).size) == len(key) && bytes.HasPrefix(p.arena.bytes(s.at), key) {
			return s.id, false
		}
	}
	s := slot{hash, p.numbers.Take(), p.arena.alloc(len(key))}
	p.slots[i], *p.items.Reach(s.id) = s, item[V]{at: s.at, size: uint32(len(key))}
	copy(p.arena.bytes(s.at), key)
	return s.id, true
}

func (p *Pool[V]) double() {
	old := p.slots
	p.slots = make([]slot, max(2*len(old), 64))
	for _, s := range old {
		if s.id == 0 {
			continue
		}
		i := p.home(s.hash)
		for p.slots[i].id != 0 {
			i = p.after(i)
		}
		p.slots[i] = s
	}
}

// Remove frees a number and its key, and zeroes its value.
func (p *Pool[V]) Remove(id uint32) {
	hole := p.home(hashOf(p.Key(id)))
	for p.slots[hole].id != id {
		hole = p.after(hole)
	}
	// Entries that probing placed after the hole move back, so no tombstone is needed.
	mask := len(p.slots) - 1
	for i := p.after(hole); p.slots[i].id != 0; i = p.after(i) {
		if (i-p.home(p.slots[i].hash))&mask >= (i-hole)&mask {
			p.slots[hole], hole = p.slots[i], i
		}
	}
	p.slots[hole] = slot{}
	it := p.items.At(id)
	p.arena.release(it.at, int(it.size))
	*it = item[V]{}
	p.numbers.Return(id)
}

// Clear removes everything, and keeps the memory for reuse.
func (p *Pool[V]) Clear() {
	clear(p.slots)
	for _, page := range p.items.pages {
		clear(page[:])
	}
	p.numbers, p.arena = Numbers{}, arena{spare: append(p.arena.spare, p.arena.pages...)}
}

// Key returns a number's key, which must not be changed and is valid until Remove.
func (p *Pool[V]) Key(id uint32) []byte {
	it := p.items.At(id)
	return p.arena.bytes(it.at)[:it.size:it.size]
}

// Warm prefetches the values and keys of some numbers, so that their cache misses
// overlap. A pass over a large table otherwise spends most of its time on them.
func (p *Pool[V]) Warm(ids []uint32) {
	var places [WarmSize]uint32
	for i, id := range ids {
		places[i] = p.items.At(id).at
	}
	for _, at := range places[:len(ids)] {
		p.warmed += p.arena.bytes(at)[0]
	}
}

// WarmSize is the most that Warm takes.
const WarmSize = 64

// Value returns the value of a number up to Last. A free number's value is zero.
func (p *Pool[V]) Value(id uint32) *V { return &p.items.At(id).value }

// Len returns the number of keys.
func (p *Pool[V]) Len() int { return p.numbers.Len() }

// Last returns the highest number that was ever in use.
func (p *Pool[V]) Last() uint32 { return p.numbers.Last() }

const (
	unit         = 8
	unitsPerPage = 1 << 13
)

// arena allocates memory in multiples of unit. There is a free list for each size,
// linked through the first bytes of the freed blocks.
type arena struct {
	pages [][]byte
	used  int // units of the last page
	free  map[int]uint32
	spare [][]byte
}

func unitsFor(size int) int { return max((size+unit-1)/unit, 1) }

func (a *arena) bytes(at uint32) []byte { return a.pages[at/unitsPerPage][at%unitsPerPage*unit:] }

func (a *arena) alloc(size int) uint32 {
	units := unitsFor(size)
	link := a.free[units]
	if link != 0 {
		a.free[units] = binary.NativeEndian.Uint32(a.bytes(link - 1))
		return link - 1
	}
	if len(a.pages) == 0 || a.used+units > unitsPerPage {
		var page []byte
		last := len(a.spare) - 1
		if last >= 0 {
			page, a.spare = a.spare[last], a.spare[:last]
		}
		if len(page) < unit*units {
			page = make([]byte, unit*max(units, unitsPerPage))
		}
		a.pages, a.used = append(a.pages, page), 0
	}
	a.used += units
	return uint32((len(a.pages)-1)*unitsPerPage + a.used - units)
}

func (a *arena) release(at uint32, size int) {
	if a.free == nil {
		a.free = map[int]uint32{}
	}
	units := unitsFor(size)
	binary.NativeEndian.PutUint32(a.bytes(at), a.free[units])
	a.free[units] = at + 1
}
