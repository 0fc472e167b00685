// Package compact holds large tables in a form that costs the garbage collector
// nothing: items are numbered, and live in pages without pointers. Numbers start at 1
// and are reused, and 0 means none. Nothing here is safe for concurrent use, not even
// for reading.
package compact

const pageSize = 1024

// Column is an array that grows by pages, so that growing copies nothing and
// leaves no garbage. An element never moves.
type Column[T any] struct {
	pages []*[pageSize]T
}

// At returns an element that already exists; see Reach.
func (c *Column[T]) At(i uint32) *T { return &c.pages[i/pageSize][i%pageSize] }

// Reach returns an element, and grows the column to hold it if necessary.
func (c *Column[T]) Reach(i uint32) *T {
	for int(i/pageSize) >= len(c.pages) {
		c.pages = append(c.pages, new([pageSize]T))
	}
	return c.At(i)
}

// Get returns an element's value, or zero if the column does not reach that far.
func (c *Column[T]) Get(i uint32) (v T) {
	if int(i/pageSize) < len(c.pages) {
		v = *c.At(i)
	}
	return v
}

// Numbers hands out small numbers, and takes them back.
type Numbers struct {
	last uint32
	free []uint32
}

// Take returns a number that is not in use.
func (n *Numbers) Take() (id uint32) {
	i := len(n.free) - 1
	if i >= 0 {
		id, n.free = n.free[i], n.free[:i]
		return id
	}
	n.last++
	return n.last
}

// Return takes a number back.
func (n *Numbers) Return(id uint32) { n.free = append(n.free, id) }

// Last returns the highest number that was ever in use.
func (n *Numbers) Last() uint32 { return n.last }

// Len returns how many are in use.
func (n *Numbers) Len() int { return int(n.last) - len(n.free) }

// Registry numbers a few items that do contain pointers, so that the large tables can
// refer to them by number.
type Registry[T any] struct {
	numbers Numbers
	items   []*T
}

// Add stores an item and returns its number.
func (r *Registry[T]) Add(item *T) uint32 {
	id := r.numbers.Take()
	for int(id) >= len(r.items) {
		r.items = append(r.items, nil)
	}
	r.items[id] = item
	return id
}

// At returns the item with a number that is in use.
func (r *Registry[T]) At(id uint32) *T { return r.items[id] }

// Remove frees a number.
func (r *Registry[T]) Remove(id uint32) {
	r.items[id] = nil
	r.numbers.Return(id)
}
