package rib

import (
	"iter"
	"net/netip"
	"slices"
)

// originExit is the key for the AS paths by which an exit reaches an origin. We put
// such a path on an origin locator that we announce to a neighbor who exchanges
// locators.
type originExit struct {
	origin uint32
	exit   netip.Addr
}

// TrackOrigins turns on or off the index that OriginPaths needs, which costs memory.
func (t *Table) TrackOrigins(needed bool) {
	if needed == (t.origins != nil) {
		return
	}
	t.origins = nil
	if !needed {
		return
	}
	t.origins = map[originExit][]AttrsID{}
	for id := range AttrsID(t.attrs.Last()) {
		if t.record(id+1).refs > 0 {
			t.countOrigin(id+1, 1)
		}
	}
}

func (t *Table) countOrigin(id AttrsID, by int) {
	if t.origins == nil {
		return
	}
	// A locator learned from a neighbor is passed on with its own AS path.
	p := t.view(&path{attrs: id})
	if p.Is(Own|OnlyDiscard) || p.From.Audience != 0 || p.From.Border != 0 || !p.MayGoTo(true) {
		return
	}
	k := originExit{p.OriginAS(), p.NextHop()}
	if by > 0 {
		t.origins[k] = append(t.origins[k], id)
	} else {
		t.origins[k] = slices.DeleteFunc(t.origins[k], func(o AttrsID) bool { return o == id })
	}
	if len(t.origins[k]) == 0 {
		delete(t.origins, k)
	}
	if l, ok := t.rng.Origin(k.origin); ok {
		at := t.index.Find(netip.PrefixFrom(l, l.BitLen()))
		if at != 0 {
			t.note(at, Routes)
		}
	}
}

// OriginPaths yields a path for each way in which an exit reaches an origin.
func (t *Table) OriginPaths(origin uint32, exit netip.Addr) iter.Seq[Path] {
	return func(yield func(Path) bool) {
		for _, id := range t.origins[originExit{origin, exit}] {
			if !yield(t.view(&path{attrs: id})) {
				return
			}
		}
	}
}
