package fib

import (
	"encoding/binary"
	"iter"
	"net/netip"
)

type groupKind uint8

const (
	kindLearnt groupKind = iota
	kindNative
	kindStatic
	kindPlain
	kindDiscard
)

// group is the prefixes that have the same offers, and so the same target. The
// offers themselves are its key in Table.groups.
type group struct {
	id       TargetID
	prefixes int32
	// The origin and the exits are those chosen by steering.
	asn, origin  uint32
	exit, backup exitID
	set          SetID
	// tied is the set of exits that tie for the best path, before steering.
	tied SetID

	previous, next TargetID // among its origin's groups
	// touched is the last core.round in which this group marked its origin as changed.
	touched      uint32
	kind         groupKind
	noted, ended bool // it is in pending.targets, pending.ended
	// diverted is that of its choice. Its prefixes then use the exit's locator, because
	// the box at the exit would take the origin's for a mistake and send them on.
	diverted bool
}

// offer is an Offer as a key holds it.
type offer struct {
	exit           exitID
	origin, border uint32
	tie            uint8
}

// A group's key is its kind, the exit that its prefixes are pinned to, and its offers.
const keyHead, offerSize = 5, 13

var order = binary.LittleEndian

func (t *Table) group(id TargetID) *group { return t.groups.Value(uint32(id)) }

func (g *group) steerable() bool { return g.kind == kindLearnt && g.prefixes > 0 }

// steerable yields the groups of learnt prefixes.
func (t *Table) steerable() iter.Seq[*group] {
	return func(yield func(*group) bool) {
		for id := range TargetID(t.groups.Last()) {
			g := t.group(id + 1)
			if g.steerable() && !yield(g) {
				return
			}
		}
	}
}

// offersOf returns a group's offers, which are valid until the next call, and the exit
// of the prefix pins that apply to it, if any.
func (t *Table) offersOf(g *group) (offers []offer, pin exitID) {
	key := t.groups.Key(uint32(g.id))
	t.offers = t.offers[:0]
	for b := key[keyHead:]; len(b) > 0; b = b[offerSize:] {
		t.offers = append(t.offers, offer{exitID(order.Uint32(b)), order.Uint32(b[4:]), order.Uint32(b[8:]), b[12]})
	}
	return t.offers, exitID(order.Uint32(key[1:]))
}

// intern returns the group for a list of offers, which it creates if necessary. The
// caller must then add a prefix to the group.
func (t *Table) intern(kind groupKind, offers []Offer, pin netip.Addr) TargetID {
	key := order.AppendUint32(append(t.key[:0], byte(kind)), uint32(t.exitAt(pin)))
	for _, o := range offers {
		key = order.AppendUint32(key, uint32(t.exitAt(o.Exit)))
		key = append(order.AppendUint32(order.AppendUint32(key, o.Origin), o.Border), o.Tie)
	}
	t.key = key
	id, isNew := t.groups.Intern(key)
	if isNew {
		g := t.groups.Value(id)
		g.id, g.kind = TargetID(id), kind
		t.refExits(g, 1)
	}
	return TargetID(id)
}

func (t *Table) refExits(g *group, by int) {
	offers, pin := t.offersOf(g)
	for _, o := range offers {
		t.refExit(o.exit, by)
	}
	t.refExit(pin, by)
}

// resize changes the number of a group's prefixes.
func (t *Table) resize(g *group, by int) {
	if g.prefixes == 0 {
		t.activate(g)
	}
	g.prefixes += int32(by)
	if g.kind == kindLearnt {
		t.count(g, by)
	}
	if g.prefixes == 0 {
		t.deactivate(g)
	}
}

// activate is called when a group gets its first prefix. A deactivated group can
// become active again until Changes has reported it as freed.
func (t *Table) activate(g *group) {
	switch offers, pin := t.offersOf(g); g.kind {
	case kindLearnt:
		for _, o := range offers {
			t.countOffer(o, 1)
		}
		t.pointSet(&g.tied, t.tieOf(offers, offers[0]))
		t.applyChoice(g, t.choose(&t.steering, offers, t.address(pin)))
	case kindStatic:
		g.asn = offers[0].origin
	case kindNative, kindPlain, kindDiscard:
	}
	t.noteTarget(g)
}

// deactivate is called when a group loses its last prefix.
func (t *Table) deactivate(g *group) {
	if g.kind == kindLearnt {
		t.unlinkFromOrigin(g)
		t.pointSet(&g.set, 0)
		t.pointSet(&g.tied, 0)
		offers, _ := t.offersOf(g)
		for _, o := range offers {
			t.countOffer(o, -1)
		}
	}
	if !t.record {
		t.free(g)
	} else if !g.ended {
		// Its ID stays taken until the datapath has been told.
		g.ended, t.pending.ended = true, append(t.pending.ended, g.id)
	}
}

func (t *Table) free(g *group) {
	if t.last.id == g.id {
		t.last.id = 0
	}
	t.refExits(g, -1)
	t.groups.Remove(uint32(g.id))
}

// applyChoice gives a group the exits that steering chose. The group's prefixes must
// not be counted at the time; see count.
func (t *Table) applyChoice(g *group, c choice) {
	if g.origin != 0 && g.asn != c.best.origin {
		t.unlinkFromOrigin(g)
	}
	if g.origin == 0 {
		t.linkToOrigin(g, c.best.origin)
	}
	g.exit, g.backup, g.diverted = c.best.exit, c.backup, c.diverted
	t.pointSet(&g.set, t.tieOf(c.among, c.best))
}

// count adds to the prefix counts of a group's exit and sets, and marks its origin as
// changed.
func (t *Table) count(g *group, by int) {
	e := t.exit(g.exit)
	e.prefixes += by
	if g.tied != 0 {
		t.set(g.tied).tied += by
	}
	if g.set != 0 {
		t.countInSet(t.set(g.set), g.exit, by)
	}
	c := t.core
	if c != nil {
		c.exitsChanged = c.exitsChanged || c.overLimit || e.prefixes == 0 || e.prefixes == by
		// Reading the origin is a cache miss, so a group marks it only once a round.
		if g.touched != c.round {
			g.touched = c.round
			c.markChanged(t.origin(g.origin))
		}
	}
}
