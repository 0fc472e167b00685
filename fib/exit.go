package fib

import (
	"net/netip"
	"slices"
)

// exitID refers to an exit from the tables that hold no pointers. 0 means none.
type exitID uint32

// exit is a next hop that a group, a set or a locator refers to.
type exit struct {
	address netip.Addr
	id      exitID
	// refs counts those references.
	refs int
	// offers counts the groups that offer this exit. borders counts them by
	// Offer.Border, where that is set.
	offers  int
	borders map[uint32]int
	// prefixes counts the prefixes whose best exit this is.
	prefixes int
	exitState
}

// border returns the neighboring AS that exchanges locators there, or 0.
func (e *exit) border() (asn uint32) {
	for b := range e.borders {
		if asn == 0 || b < asn {
			asn = b
		}
	}
	return asn
}

func (t *Table) exit(id exitID) *exit { return t.exitsByID.At(uint32(id)) }

func (t *Table) address(id exitID) netip.Addr {
	if id == 0 {
		return netip.Addr{}
	}
	return t.exit(id).address
}

// exitAt returns the ID of an exit, which it creates if necessary. The exit is removed
// when its last reference is dropped.
func (t *Table) exitAt(a netip.Addr) exitID {
	if !a.IsValid() {
		return 0
	}
	e := t.exits[a]
	if e == nil {
		e = &exit{address: a, exitState: t.steering.stateOf(a)}
		e.id, t.exits[a] = exitID(t.exitsByID.Add(e)), e
	}
	return e.id
}

// refExit adds references to an exit, or drops them if by is negative.
func (t *Table) refExit(id exitID, by int) {
	if id == 0 {
		return
	}
	e := t.exit(id)
	e.refs += by
	if e.refs == 0 {
		delete(t.exits, e.address)
		t.exitsByID.Remove(uint32(id))
	}
}

// pointExit stores an exit in a field, and moves the field's reference to it.
func (t *Table) pointExit(field *exitID, to exitID) {
	t.refExit(to, 1)
	t.refExit(*field, -1)
	*field = to
}

func (t *Table) countOffer(o offer, by int) {
	e := t.exit(o.exit)
	e.offers += by
	changed := e.offers == 0 || e.offers == by
	if o.border != 0 {
		if e.borders == nil {
			e.borders = map[uint32]int{}
		}
		had := len(e.borders)
		e.borders[o.border] += by
		if e.borders[o.border] == 0 {
			delete(e.borders, o.border)
		}
		changed = changed || len(e.borders) != had
	}
	if changed {
		t.noteExit(e.address)
		t.reassign()
	}
}

// Exit describes a next hop that at least one prefix offers.
type Exit struct {
	Address netip.Addr
	Locator netip.Addr
	// Prefixes and Origins count those that leave by this exit; a standby exit has none.
	// A prefix that uses a set counts for each member of the set.
	Prefixes, Origins int
}

// Exits returns the exits in address order.
func (t *Table) Exits() []Exit {
	origins, last := map[exitID]int{}, map[exitID]uint32{}
	count := func(e exitID, asn uint32) {
		if asn != 0 && last[e] != asn {
			last[e] = asn
			origins[e]++
		}
	}
	for o := range t.allOrigins() {
		for g := range t.groupsOf(o) {
			count(g.exit, o.asn)
			if t.setInUse(g) != nil {
				for _, e := range t.set(g.set).usable() {
					count(e.id, o.asn)
				}
			}
		}
	}
	out := []Exit{}
	for e, prefixes := range t.prefixesByExit() {
		out = append(out, Exit{e.address, t.ExitLocator(e.address), prefixes, origins[e.id]})
	}
	slices.SortFunc(out, func(a, b Exit) int { return a.Address.Compare(b.Address) })
	return out
}

// prefixesByExit counts the prefixes that may leave by each offered exit.
func (t *Table) prefixesByExit() map[*exit]int {
	counts := map[*exit]int{}
	for _, e := range t.exits {
		if e.offers > 0 {
			counts[e] = e.prefixes
		}
	}
	for _, s := range t.sets {
		for _, e := range s.usable() {
			if s.locator.IsValid() && s.prefixes > 0 {
				counts[e] += s.prefixes - s.byBest[e.id]
			}
		}
	}
	return counts
}

// Offered reports whether any prefix offers an exit.
func (t *Table) Offered(exit netip.Addr) bool {
	return t.exits[exit] != nil && t.exits[exit].offers > 0
}

// NeedsBox reports whether an exit is offered and takes only plain packets,
// unlike a neighbor that exchanges locators.
func (t *Table) NeedsBox(exit netip.Addr) bool { return t.Offered(exit) && t.exits[exit].border() == 0 }

// ExitsInUse returns how many exits some prefix leaves by.
func (t *Table) ExitsInUse() (n int) {
	for _, prefixes := range t.prefixesByExit() {
		n += min(prefixes, 1)
	}
	return n
}

// ExitsWithPrefixes returns the exits that some prefix leaves by, in address order. It is cheaper than Exits.
func (t *Table) ExitsWithPrefixes() (exits []netip.Addr) {
	for e, prefixes := range t.prefixesByExit() {
		if prefixes > 0 {
			exits = append(exits, e.address)
		}
	}
	slices.SortFunc(exits, netip.Addr.Compare)
	return exits
}
