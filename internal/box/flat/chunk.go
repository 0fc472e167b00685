package flat

import (
	"math/bits"
	"sync/atomic"
)

// A chunk has the 256 slots for the values of an address's next byte. Each run
// of equal slots is stored once, as a leaf, as in Poptrie (Asai and Ohara,
// 2015). In 32-bit words it is:
//
//	8  a bit for each slot that differs from the one before
//	2  a byte for each of those words: the number of bits in the earlier ones
//	n  the leaves
//
// Keeping them together matters more than their size: a lookup then needs one
// page's address translated, and in a virtual machine that costs more than the
// read itself.
const (
	chunkSlots = 256
	atCounts   = chunkSlots / 32
	atLeaves   = atCounts + atCounts/4
	mostUnits  = (atLeaves + chunkSlots + unitWords - 1) / unitWords
)

// chunk is the words of a row from a chunk's start on.
type chunk []uint32

func (c chunk) leaves() int {
	return int(c[atLeaves-1]>>24) + bits.OnesCount32(c[atCounts-1]) + 1
}

func (c chunk) units() int { return (atLeaves + c.leaves() + unitWords - 1) / unitWords }

// slot is safe to call while the chunk's memory is being used again.
func (c chunk) slot(i byte) slot {
	earlier := byte(atomic.LoadUint32(&c[atCounts+i/128]) >> (i / 32 % 4 * 8))
	at := atLeaves + int(earlier) + bits.OnesCount32(atomic.LoadUint32(&c[i/32])<<(31-i%32))
	return slot(atomic.LoadUint32(&c[min(at, len(c)-1)]))
}

//go:norace
func (c chunk) expand(slots *[chunkSlots]slot) {
	at := atLeaves
	for i, starts := range c[:atCounts] {
		for j := range slots[i*32:][:32] {
			at += int(starts & 1)
			slots[i*32+j], starts = slot(c[at]), starts>>1
		}
	}
}

// compress returns the chunk for some slots, in room.
//
//go:norace
func compress(slots *[chunkSlots]slot, room *[atLeaves + chunkSlots]uint32) chunk {
	room[atCounts], room[atCounts+1] = 0, 0
	last, previous := 0, slots[0]
	for i := range atCounts {
		room[atCounts+i/4] |= uint32(last) << (i % 4 * 8)
		var starts uint32
		for j, s := range slots[i*32:][:32] {
			// No branch: one here would be mispredicted at every run.
			differs := uint32((uint64(s^previous) + 1<<32 - 1) >> 32)
			last += int(differs)
			room[atLeaves+last], starts, previous = uint32(s), starts|differs<<j, s
		}
		room[i] = starts
	}
	return room[:atLeaves+last+1]
}

// write copies a chunk with plain stores, hidden from the race detector. A
// reader that meets them came by a slot that has changed, and will start again.
//
//go:norace
func (c chunk) write(from chunk) {
	for i, word := range from {
		c[i] = word
	}
}
