package flat

import "math/bits"

// leaves hands out runs of leaves. It fills the row with the least room that
// will do, and what is freed merges with its neighbors, so the table stays
// small enough for the processor's caches however it churns.
type leaves struct {
	rows  column[row]
	rooms []room
	// first begins a list of rows for each longest free run. Lists hold a row's
	// index plus one, so that 0 ends them.
	first [nodeSlots + 1]uint32
}

type room struct {
	// used has a bit for each leaf of a row.
	used           uint64
	previous, next uint32
}

func runOf(first uint32, n int) uint64 { return (1<<n - 1) << (first % rowLeaves) }

// longestFree stops counting at the longest run that a node can need.
func (r room) longestFree() (n int) {
	for free := ^r.used; free != 0 && n < nodeSlots; free &= free >> 1 {
		n++
	}
	return n
}

func (l *leaves) at(i uint32) *slot { return &l.rows.at(i / rowLeaves)[i%rowLeaves] }

// take returns the first of n leaves, or false if no node could name them.
func (l *leaves) take(n int) (first uint32, ok bool) {
	size := n
	for size < nodeSlots && l.first[size] == 0 {
		size++
	}
	if l.first[size] == 0 {
		if len(l.rooms) == 1<<leafBits/rowLeaves {
			return 0, false
		}
		l.grow(uint32(len(l.rooms)))
	}
	i := l.first[size] - 1
	starts := ^l.rooms[i].used
	for range n - 1 {
		starts &= starts >> 1
	}
	first = i*rowLeaves + uint32(bits.TrailingZeros64(starts))
	l.flip(first, n)
	return first, true
}

// grow adds empty rows up to row i.
func (l *leaves) grow(i uint32) {
	l.rows.reach(i)
	for int(i) >= len(l.rooms) {
		l.rooms = append(l.rooms, room{})
		l.enlist(uint32(len(l.rooms) - 1))
	}
}

// flip frees a run that is in use, or claims one that is free.
func (l *leaves) flip(first uint32, n int) {
	i := first / rowLeaves
	r := &l.rooms[i]
	if r.previous == 0 {
		l.first[r.longestFree()] = r.next
	} else {
		l.rooms[r.previous-1].next = r.next
	}
	if r.next != 0 {
		l.rooms[r.next-1].previous = r.previous
	}
	r.used ^= runOf(first, n)
	l.enlist(i)
}

func (l *leaves) enlist(i uint32) {
	r := &l.rooms[i]
	first := &l.first[r.longestFree()]
	r.previous, r.next = 0, *first
	if r.next != 0 {
		l.rooms[r.next-1].previous = i + 1
	}
	*first = i + 1
}
