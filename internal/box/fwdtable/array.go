package fwdtable

import "sync/atomic"

const pageSize = 256

// growingArray is an array that starts in given memory and goes on in heap pages.
// Its elements never move, so it can grow under its readers.
type growingArray[T any] struct {
	given []T
	pages atomic.Pointer[[]*[pageSize]T]
}

func (c *growingArray[T]) at(i uint32) *T {
	if int(i) < len(c.given) {
		return &c.given[i]
	}
	i -= uint32(len(c.given))
	return &(*c.pages.Load())[i/pageSize][i%pageSize]
}

// growTo makes room for element i.
func (c *growingArray[T]) growTo(i uint32) {
	var pages []*[pageSize]T
	p := c.pages.Load()
	if p != nil {
		pages = *p
	}
	for int(i) >= len(c.given)+len(pages)*pageSize {
		grown := append(pages, new([pageSize]T)) //nolint:gocritic // readers keep the old slice header
		c.pages.Store(&grown)
		pages = grown
	}
}

// indexes hands out array indexes. The one freed longest ago is reused first,
// which gives a reader that still holds it the most time.
type indexes struct {
	next  uint32
	freed []uint32
}

func (x *indexes) take() uint32 {
	if len(x.freed) == 0 {
		x.next++
		return x.next - 1
	}
	i := x.freed[0]
	x.freed = x.freed[1:]
	return i
}

// exhausted reports whether all indexes of an array of this size are taken.
func (x *indexes) exhausted(size int) bool { return len(x.freed) == 0 && int(x.next) >= size }

func (x *indexes) free(i uint32) { x.freed = append(x.freed, i) }

// resume starts over with the indexes from 1 to before end, of which some
// are taken.
func (x *indexes) resume(end uint32, taken func(uint32) bool) {
	for end > 1 && !taken(end-1) {
		end--
	}
	*x = indexes{next: end}
	for i := uint32(1); i < end; i++ {
		if !taken(i) {
			x.free(i)
		}
	}
}
