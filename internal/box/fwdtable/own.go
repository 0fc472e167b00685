package fwdtable

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/internal/box/check"
	"github.com/asnfwd/asnfwd/translate"
)

// ownExits is what the XDP program needs to answer path checks: the exits that
// are behind this box.
type ownExits struct {
	// downCount is more than check.MaxDown if down has no room for them all.
	downCount atomic.Uint64
	// down has the tags of those that are down, as an answer carries them.
	down [check.MaxDown][4]byte
	// byLocator has an exit's index in one of the ownProbes slots from its locator
	// on. Slots are never cleared, so a reader compares the exit's own locator.
	// An exit that finds no slot is answered for by the daemon.
	byLocator [ownSlots]uint16
}

const (
	ownSlots  = 1 << 14
	ownProbes = 8
)

func (x *exits) isOwn(i uint32) bool { return i != 0 && x.entries[i].place.Load()&isOwn != 0 }

// indexOwn brings ownExits up to date after a change to exit i.
func (x *exits) indexOwn(i uint32) {
	locator := x.entries[i].locator.Load()
	answers := x.isOwn(i) && locator != 0
	if answers {
		x.ownByLocator[locator] = i
		for probe := range uint64(ownProbes) {
			at := (locator + probe) % ownSlots
			other := uint32(x.own.byLocator[at]) % uint32(len(x.entries))
			if other == i || !x.isOwn(other) || (at-x.entries[other].locator.Load())%ownSlots >= ownProbes {
				x.own.byLocator[at] = uint16(i)
				break
			}
		}
	}
	_, wasDown := x.ownDown[i]
	isDownNow := answers && x.entries[i].place.Load()&isDown != 0
	if isDownNow {
		x.ownDown[i] = check.Tag(x.locator(locator))
	} else {
		delete(x.ownDown, i)
	}
	if wasDown || isDownNow {
		x.publishDown()
	}
}

func (x *exits) publishDown() {
	x.downTags = slices.Sorted(maps.Values(x.ownDown))
	for n := range x.own.down {
		var tag [4]byte
		if n < len(x.downTags) {
			binary.BigEndian.PutUint32(tag[:], x.downTags[n])
		}
		x.own.down[n] = tag
	}
	x.own.downCount.Store(uint64(min(len(x.downTags), check.MaxDown+1)))
}

// AnswerCheck returns the answer to a path check, unless its locator is not that
// of an exit behind this box. It is no method because a Table's are public API.
func AnswerCheck(t *Table, c check.Check) (check.Answer, bool) {
	x := &t.exits
	x.mu.Lock()
	defer x.mu.Unlock()
	i := x.ownByLocator[number(c.Locator)]
	if !x.isOwn(i) || x.entries[i].locator.Load() != number(c.Locator) {
		return check.Answer{}, false
	}
	return check.Answer{Nonce: c.Nonce, Up: x.entries[i].place.Load()&isDown == 0, Down: x.downTags, Incomplete: len(x.downTags) > check.MaxDown}, true
}

// Answers records what became of the answers that the daemon gave from one table.
type Answers struct {
	// Sent is set once an answer has left, and Refused once netfilter has dropped one.
	Sent, Refused atomic.Bool
}

// AnswersOf returns a table's Answers.
func AnswersOf(t *Table) *Answers { return &t.exits.answers }

// encodeAlternates packs the indexes of a target's further exits into one word, the
// best at the low end. If there is no room for all, those behind this box are kept.
func (x *exits) encodeAlternates(all []netip.Addr) (word uint64) {
	if len(all) == 0 {
		return 0
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	count, surplus := 0, len(all)-translate.MaxAlternates
	for _, address := range all {
		i := x.index[address]
		if surplus > 0 && !x.isOwn(i) {
			surplus--
		} else if i != 0 && count < translate.MaxAlternates {
			word |= uint64(i) << (16 * count)
			count++
		}
	}
	return word
}

// Alternate is part of translate.Alternates.
func (t *Table) Alternate(target uint32, rank int) (e translate.Exit) {
	if target != 0 {
		t.exits.read(uint32(uint16(t.alternates.at(target).Load()>>(16*rank))), &e)
	}
	return e
}
