package fwdtable

import "math/bits"

// arena hands out the memory of chunks. It fills the row with the least room
// that will do, and what is freed merges with its neighbors, so the table stays
// small enough for the processor's caches however it churns.
type arena struct {
	rows   growingArray[row]
	rowUse []rowUse
	// first[n] begins the list of the rows whose longest free run is n units. Lists
	// hold a row's index plus one, so that 0 ends them.
	first [mostUnits + 1]uint32
}

// rowUse says which parts of a row are taken, and links the row into its list.
type rowUse struct {
	// used has a bit for each unit of a row.
	used           uint64
	previous, next uint32
}

// longestFree stops counting at the longest run that a chunk can need.
func (r rowUse) longestFree() (n int) {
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
		a.toggle(i*rowUnits, rowUnits)
	}
}

// take returns the first of n units, or false if a slot has too few bits to address more.
func (a *arena) take(n int) (first uint32, ok bool) {
	size := n
	for size < mostUnits && a.first[size] == 0 {
		size++
	}
	if a.first[size] == 0 {
		if len(a.rowUse) == 1<<unitBits/rowUnits {
			return 0, false
		}
		a.grow(uint32(len(a.rowUse)))
	}
	i := a.first[size] - 1
	starts := ^a.rowUse[i].used
	for range n - 1 {
		starts &= starts >> 1
	}
	first = i*rowUnits + uint32(bits.TrailingZeros64(starts))
	a.toggle(first, n)
	return first, true
}

// grow adds empty rows up to row i.
func (a *arena) grow(i uint32) {
	a.rows.growTo(i)
	for int(i) >= len(a.rowUse) {
		a.rowUse = append(a.rowUse, rowUse{})
		a.addToList(uint32(len(a.rowUse) - 1))
	}
}

// toggle frees a run that is in use, or claims one that is free.
func (a *arena) toggle(first uint32, n int) {
	i := first / rowUnits
	r := &a.rowUse[i]
	if r.previous == 0 {
		a.first[r.longestFree()] = r.next
	} else {
		a.rowUse[r.previous-1].next = r.next
	}
	if r.next != 0 {
		a.rowUse[r.next-1].previous = r.previous
	}
	r.used ^= (1<<n - 1) << (first % rowUnits)
	a.addToList(i)
}

func (a *arena) addToList(i uint32) {
	r := &a.rowUse[i]
	first := &a.first[r.longestFree()]
	r.previous, r.next = 0, *first
	if r.next != 0 {
		a.rowUse[r.next-1].previous = i + 1
	}
	*first = i + 1
}
