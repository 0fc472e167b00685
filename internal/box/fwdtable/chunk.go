package fwdtable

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

// leafOf returns the word that has slot i, given the words that have its bit and
// its count.
func leafOf(i byte, starts, counts uint32) int {
	return atLeaves + int(byte(counts>>(i/32%4*8))) + bits.OnesCount32(starts<<(31-i%32))
}

// leaf and slot are for the writer. Readers use load, which stays within bounds even
// if the chunk has been freed and its memory reused.
func (c chunk) leaf(i byte) int  { return leafOf(i, c[i/32], c[atCounts+i/128]) }
func (c chunk) slot(i byte) slot { return slot(c[c.leaf(i)]) }

func (c chunk) load(i byte) slot {
	at := leafOf(i, atomic.LoadUint32(&c[i/32]), atomic.LoadUint32(&c[atCounts+i/128]))
	return slot(atomic.LoadUint32(&c[min(at, len(c)-1)]))
}

// splice appends to out a copy of c in which the slots from first on are replaced.
func (c chunk) splice(out chunk, first int, slots []slot) chunk {
	if first == 0 {
		out = append(append(out, c[:atLeaves]...), uint32(slots[0]))
	} else {
		out = append(out, c[:c.leaf(byte(first-1))+1]...)
	}
	put := func(i int, s slot) {
		out[i/32] &^= 1 << (i % 32)
		if uint32(s) != out[len(out)-1] {
			out[i/32] |= 1 << (i % 32)
			out = append(out, uint32(s))
		}
	}
	for i, s := range slots {
		put(first+i, s)
	}
	end := first + len(slots)
	if end < chunkSlots {
		put(end, c.slot(byte(end)))
		out = append(out, c[c.leaf(byte(end))+1:atLeaves+c.leaves()]...)
	}
	out[atCounts], out[atCounts+1] = 0, 0
	earlier := 0
	for i, starts := range out[:atCounts] {
		out[atCounts+i/4] |= uint32(earlier) << (i % 4 * 8)
		earlier += bits.OnesCount32(starts)
	}
	return out
}

// write copies a chunk with plain stores, hidden from the race detector. A
// reader that sees these stores came by a slot that has since changed, so it will
// discard what it read and start again.
//
//go:norace
func (c chunk) write(from chunk) {
	// The runtime reports what copy writes, whatever its caller's directive.
	for i, word := range from { //nolint:staticcheck // see above
		c[i] = word
	}
}
