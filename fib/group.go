package fib

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

type groupKind uint8

const (
	kindLearnt groupKind = iota
	kindNative
	kindStatic
	kindPlain
)

// group is the prefixes that have the same offers, and so the same target.
type group struct {
	key    string
	offers []Offer
	pin    netip.Addr // the exit that its prefixes are pinned to one by one
	best   Offer      // after steering
	backup netip.Addr

	prefixes int
	slot     int // its place in Table.byOrigin
	id       TargetID
	kind     groupKind
	noted    bool // it is in pending.targets
}

func (g *group) targetID() TargetID {
	if g == nil {
		return 0
	}
	return g.id
}

// exit is what the table knows of a next hop that some prefix offers.
type exit struct {
	// offers counts the groups that offer it, by Offer.Border.
	offers map[uint32]int
	// prefixes counts those that leave by it.
	prefixes int
}

// border returns the neighbouring AS that exchanges locators there, or 0.
func (e *exit) border() (asn uint32) {
	for b := range e.offers {
		if b != 0 && (asn == 0 || b < asn) {
			asn = b
		}
	}
	return asn
}

func appendAddr(b []byte, a netip.Addr) []byte {
	v := a.As16()
	return append(b, v[:]...)
}

// intern returns the group for a list of offers, making it if it is new.
func (t *Table) intern(kind groupKind, offers []Offer, pin netip.Addr) *group {
	key := appendAddr(append(t.key[:0], byte(kind)), pin)
	for _, o := range offers {
		key = binary.BigEndian.AppendUint64(appendAddr(key, o.Exit), uint64(o.Origin)<<32|uint64(o.Border))
	}
	t.key = key
	if g := t.byKey[string(key)]; g != nil {
		return g
	}

	g := &group{key: string(key), kind: kind, offers: slices.Clone(offers), pin: pin}
	if n := len(t.freeIDs); n > 0 {
		g.id, t.freeIDs = t.freeIDs[n-1], t.freeIDs[:n-1]
		t.groups[g.id] = g
	} else {
		g.id, t.groups = TargetID(len(t.groups)), append(t.groups, g)
	}
	t.byKey[g.key] = g
	switch kind {
	case kindLearnt:
		t.countOffers(g, 1)
		g.best, g.backup = t.steering.choose(g.offers, pin)
		t.enlist(g)
	case kindStatic:
		g.best = offers[0]
	case kindNative, kindPlain:
	}
	t.noteTarget(g)
	return g
}

// grow changes the number of a group's prefixes, and ends it with the last.
func (t *Table) grow(g *group, by int) {
	g.prefixes += by
	if g.kind == kindLearnt {
		t.countPrefixes(g.best, by)
	}
	if g.prefixes > 0 {
		return
	}
	if g.kind == kindLearnt {
		t.delist(g)
		t.countOffers(g, -1)
	}
	delete(t.byKey, g.key)
	if t.record {
		// Its ID stays taken until the datapath has been told.
		t.pending.ended = append(t.pending.ended, g.id)
	} else {
		t.free(g.id)
	}
}

func (t *Table) free(id TargetID) {
	t.groups[id] = nil
	t.freeIDs = append(t.freeIDs, id)
}

func (t *Table) enlist(g *group) {
	list := t.byOrigin[g.best.Origin]
	g.slot, t.byOrigin[g.best.Origin] = len(list), append(list, g)
}

func (t *Table) delist(g *group) {
	list := t.byOrigin[g.best.Origin]
	last := len(list) - 1
	list[g.slot] = list[last]
	list[g.slot].slot = g.slot
	list[last] = nil
	if last == 0 {
		delete(t.byOrigin, g.best.Origin)
	} else {
		t.byOrigin[g.best.Origin] = list[:last]
	}
}

func (t *Table) countOffers(g *group, by int) {
	for _, o := range g.offers {
		e := t.exits[o.Exit]
		if e == nil {
			e = &exit{offers: map[uint32]int{}}
			t.exits[o.Exit] = e
		}
		had := len(e.offers)
		if e.offers[o.Border] += by; e.offers[o.Border] == 0 {
			delete(e.offers, o.Border)
		}
		if len(e.offers) == had {
			continue
		}
		if len(e.offers) == 0 {
			delete(t.exits, o.Exit)
		}
		t.noteExit(o.Exit)
		if t.core != nil {
			t.core.exitsChanged = true
		}
	}
}

func (t *Table) countPrefixes(o Offer, by int) {
	e := t.exits[o.Exit]
	e.prefixes += by
	if t.core != nil {
		t.core.count(o, by, e.prefixes == 0 || e.prefixes == by)
	}
}

// Exit describes a next hop that at least one prefix offers.
type Exit struct {
	Address netip.Addr
	Locator netip.Addr
	// Prefixes and Origins count what leaves by it; a standby exit has none.
	Prefixes, Origins int
}

// Exits returns the exits in address order.
func (t *Table) Exits() []Exit {
	origins, last := map[netip.Addr]int{}, map[netip.Addr]uint32{}
	for asn, groups := range t.byOrigin {
		for _, g := range groups {
			if asn != 0 && last[g.best.Exit] != asn {
				last[g.best.Exit] = asn
				origins[g.best.Exit]++
			}
		}
	}
	out := make([]Exit, 0, len(t.exits))
	for a, e := range t.exits {
		out = append(out, Exit{a, t.ExitLocator(a), e.prefixes, origins[a]})
	}
	slices.SortFunc(out, func(a, b Exit) int { return a.Address.Compare(b.Address) })
	return out
}

// Origins returns how many ASes are the origin of a prefix.
func (t *Table) Origins() int {
	if _, ok := t.byOrigin[0]; ok {
		return len(t.byOrigin) - 1
	}
	return len(t.byOrigin)
}

// Offered reports whether any prefix offers an exit.
func (t *Table) Offered(exit netip.Addr) bool { return t.exits[exit] != nil }

// NeedsBox reports whether an exit is offered and takes only plain packets,
// unlike a neighbour that exchanges locators.
func (t *Table) NeedsBox(exit netip.Addr) bool { return t.Offered(exit) && t.exits[exit].border() == 0 }

// ExitsInUse returns how many exits some prefix leaves by.
func (t *Table) ExitsInUse() (n int) {
	for _, e := range t.exits {
		n += min(e.prefixes, 1)
	}
	return n
}
