package flat

import "math/bits"

// arena hands out the memory of chunks. It fills the row with the least room
// that will do, and what is freed merges with its neighbors, so the table stays
// small enough for the processor's caches however it churns.
type arena struct {
	rows  column[row]
	rooms []room
	// first begins a list of rows for each longest free run. Lists hold a row's
	// index plus one, so that 0 ends them.
	first [mostUnits + 1]uint32
}

type room struct {
	// used has a bit for each unit of a row.
	used           uint64
	previous, next uint32
}

// longestFree stops counting at the longest run that a chunk can need.
func (r room) longestFree() (n int) {
	for free := ^r.used; free != 0 && n < mostUnits; free &= free >> 1 {
		n++
	}
	return n
}

// init sets the directory's rows aside.
func (a *arena) init(memory []row) {
	a.rows.given = memory
	a.grow(directoryRows - 1)
	for i := range uint32(directoryRows) {
		a.flip(i*rowUnits, rowUnits)
	}
}

// take returns the first of n units, or false if no slot could name them.
func (a *arena) take(n int) (first uint32, ok bool) {
	size := n
	for size < mostUnits && a.first[size] == 0 {
		size++
	}
	if a.first[size] == 0 {
		if len(a.rooms) == 1<<unitBits/rowUnits {
			return 0, false
		}
		a.grow(uint32(len(a.rooms)))
	}
	i := a.first[size] - 1
	starts := ^a.rooms[i].used
	for range n - 1 {
		starts &= starts >> 1
	}
	first = i*rowUnits + uint32(bits.TrailingZeros64(starts))
	a.flip(first, n)
	return first, true
}

// grow adds empty rows up to row i.
func (a *arena) grow(i uint32) {
	a.rows.reach(i)
	for int(i) >= len(a.rooms) {
		a.rooms = append(a.rooms, room{})
		a.enlist(uint32(len(a.rooms) - 1))
	}
}

// flip frees a run that is in use, or claims one that is free.
func (a *arena) flip(first uint32, n int) {
	i := first / rowUnits
	r := &a.rooms[i]
	if r.previous == 0 {
		a.first[r.longestFree()] = r.next
	} else {
		a.rooms[r.previous-1].next = r.next
	}
	if r.next != 0 {
		a.rooms[r.next-1].previous = r.previous
	}
	r.used ^= (1<<n - 1) << (first % rowUnits)
	a.enlist(i)
}

func (a *arena) enlist(i uint32) {
	r := &a.rooms[i]
	first := &a.first[r.longestFree()]
	r.previous, r.next = 0, *first
	if r.next != 0 {
		a.rooms[r.next-1].previous = i + 1
	}
	*first = i + 1
}
