package fwdtable

import "net/netip"

// An adopted table forwards until a route server has sent a new one, which takes
// as long as none runs. Its targets cannot be steered meanwhile. But an exit can be
// marked as down, and its prefixes then use the backups that they already have.
// The two functions are no methods because a Table's are public API.

// AdoptedLocator returns the locator of an exit that is across the core, until an adopted table is synced.
func AdoptedLocator(t *Table, exit netip.Addr) netip.Addr {
	x := &t.exits
	x.mu.Lock()
	defer x.mu.Unlock()
	e := x.adoptedRemote(exit)
	if e == nil {
		return netip.Addr{}
	}
	return x.locator(e.locator.Load())
}

// FailAdopted marks such an exit as down, or as up again. Synced removes the marks.
func FailAdopted(t *Table, exit netip.Addr, failed bool) {
	x := &t.exits
	x.mu.Lock()
	defer x.mu.Unlock()
	e := x.adoptedRemote(exit)
	if e == nil {
		return
	}
	x.marked[exit] = failed
	if failed {
		e.place.Or(isDown)
	} else {
		e.place.And(^uint64(isDown))
	}
}

func (x *exits) adoptedRemote(a netip.Addr) *exit {
	i := x.index[a]
	if x.marked == nil || i == 0 || x.places[a].Down || x.entries[i].place.Load()&isOwn&^isDown != 0 {
		return nil
	}
	return &x.entries[i]
}

// placeOf returns the word for an exit's place, with any mark.
func (x *exits) placeOf(a netip.Addr) uint64 {
	word := placeWord(x.places[a])
	if x.marked[a] && word&isOwn == 0 {
		word |= isDown
	}
	return word
}

func (x *exits) removeMarks() {
	x.mu.Lock()
	defer x.mu.Unlock()
	marked := x.marked
	x.marked = nil
	for a := range marked {
		i := x.index[a]
		if i != 0 {
			x.entries[i].place.Store(x.placeOf(a))
			x.indexOwn(i)
		}
	}
}
