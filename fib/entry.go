package fib

import (
	"iter"
	"net/netip"
)

// Entry is a prefix and what becomes of packets to it.
type Entry struct {
	Prefix netip.Prefix
	Target
	// Locator is the set's, or the origin's, or else the exit's; unset means plain.
	Locator netip.Addr
	// Local is set for a prefix from SetNative or SetStatic.
	Local bool
	// Offers are the prefix's exits before steering. They must not be changed.
	Offers []Offer
}

// Tied returns the exits that tie for the best path, the best first. It returns
// nothing if the best path has no tie.
func (e Entry) Tied() (exits []netip.Addr) {
	for _, o := range e.Offers {
		if o.Tie != 0 && o.Tie == e.Offers[0].Tie {
			exits = append(exits, o.Exit)
		}
	}
	return exits
}

// entry builds an Entry. It appends the offers to room, so that many entries can share
// one allocation.
func (t *Table) entry(p netip.Prefix, id TargetID, local bool, room []Offer) Entry {
	g := t.group(id)
	e := Entry{Prefix: p, Target: t.target(g), Local: local}
	if g.kind == kindLearnt {
		offers, _ := t.offersOf(g)
		for _, o := range offers {
			room = append(room, Offer{o.origin, t.address(o.exit), o.border, o.tie})
		}
		e.Offers = room[len(room)-len(offers) : len(room) : len(room)]
	}
	e.Locator = e.OriginLocator
	if e.Set != 0 {
		e.Locator = t.openLocator(t.set(e.Set))
	}
	if !e.Locator.IsValid() {
		e.Locator = t.ExitLocator(e.Exit)
	}
	return e
}

// Lookup returns the longest match for an address.
func (t *Table) Lookup(a netip.Addr) (Entry, bool) {
	p, id, local := t.longest(netip.PrefixFrom(a, a.BitLen()))
	if id == 0 {
		return Entry{}, false
	}
	return t.entry(p, id, local, nil), true
}

// Learnt returns the longest learned prefix that is or covers p.
func (t *Table) Learnt(p netip.Prefix) (Entry, bool) {
	match, id := t.learnt.longest(p)
	if id == 0 {
		return Entry{}, false
	}
	return t.entry(match, id, false, nil), true
}

// All yields the learnt prefixes in address order, a prefix before those inside it.
func (t *Table) All() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		var e Entry
		var last TargetID
		var room []Offer
		for batch := range t.learnt.batches() {
			t.warm(batch.ids)
			for i, p := range batch.prefixes {
				id := TargetID(batch.ids[i])
				if id != last {
					if len(room) < 16 {
						room = make([]Offer, 256)
					}
					e, last = t.entry(p, id, false, room[:0]), id
					room = room[min(len(e.Offers), len(room)):]
				}
				e.Prefix = p
				if !yield(e) {
					return
				}
			}
		}
	}
}

// Within yields the learnt prefixes that decide where the addresses of p go: the
// longest that is or covers p, if there is one, and then those inside p in the
// order of All. The table must not be changed meanwhile.
func (t *Table) Within(p netip.Prefix) iter.Seq2[netip.Prefix, Target] {
	return func(yield func(netip.Prefix, Target) bool) {
		if !t.takes(p) {
			return
		}
		cover, coverID := t.learnt.longest(p)
		if coverID != 0 && !yield(cover, t.target(t.group(coverID))) {
			return
		}
		for q, id := range t.learnt.inside(p.Masked()) {
			if !yield(q, t.target(t.group(id))) {
				return
			}
		}
	}
}

// Local yields the prefixes of SetNative and SetStatic that are in force, in the
// order of All.
func (t *Table) Local() iter.Seq2[netip.Prefix, Target] {
	return func(yield func(netip.Prefix, Target) bool) {
		for p, id := range t.local.all() {
			if !yield(p, t.target(t.group(id))) {
				return
			}
		}
	}
}

// warm prefetches some groups and their origins; see compact.Pool.Warm.
func (t *Table) warm(ids []uint32) {
	t.groups.Warm(ids)
	for _, id := range ids {
		t.warmed += t.origins.Get(t.groups.Value(id).origin).asn
	}
}
