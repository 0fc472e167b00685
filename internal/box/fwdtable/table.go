package fwdtable

import (
	"fmt"
	"iter"
	"net/netip"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/translate"
)

// Table is a box's table. Apply, Synced, Traffic and TakeUsage belong to one
// goroutine; any may call the rest.
type Table struct {
	trie    trie
	exits   exits
	targets growingArray[atomic.Uint64]
	// alternates has the further exits of each target.
	alternates growingArray[atomic.Uint64]
	traffic    traffic

	// byID gives each of fib's IDs an index in targets. An ID keeps its index for good,
	// so that its counters never go backwards. IDs are not used as indexes, because an
	// adopted table has the indexes of another process.
	byID    []uint32
	indexes indexes
	// shared is set if the XDP program reads the given memory.
	shared bool
	// overflowed is set once a target is past the given memory.
	overflowed atomic.Bool
	// staged collects the changes while an adopted table keeps forwarding.
	staged *staged
}

// New returns an empty IPv4 table on the heap.
func New() *Table { return New6(netip.Prefix{}) }

// New6 returns an empty IPv6 table on the heap, for a locator range.
func New6(locators netip.Prefix) *Table {
	t := &Table{}
	t.trie.arena.init(make([]row, directoryRows))
	t.exits.init(familyOf(locators), make([]exit, MaxExits), make([]set, maxSets), new(ownExits))
	t.startCounting(nil)
	t.indexes.next = 1
	return t
}

// In returns an empty table in memory that is all zero.
func In(m Memory) *Table {
	t := &Table{shared: true}
	t.trie.arena.init(view[row](m.Trie))
	t.exits.init(familyOf(m.Range6), view[exit](m.Exits), view[set](m.Sets), &view[ownExits](m.OwnExits)[0])
	t.targets.given, t.alternates.given = view[atomic.Uint64](m.Targets), view[atomic.Uint64](m.Alternates)
	t.startCounting(view[cpuTraffic](m.PerCPU))
	t.indexes.next = 1
	return t
}

// Lookup returns the target of the longest match. An address of the other
// family matches nothing.
func (t *Table) Lookup(destination netip.Addr) (found translate.Target) {
	if destination.Is6() != t.exits.ipv6 {
		return found
	}
	for k := keyOf(destination); ; {
		epoch := t.trie.epoch.Load()
		index := t.trie.lookup(&k)
		if index == 0 {
			if t.trie.epoch.Load() == epoch {
				return translate.Target{}
			}
			continue
		}
		t.read(index, &found)
		if t.trie.epoch.Load() == epoch {
			return found
		}
	}
}

func (t *Table) read(index uint32, found *translate.Target) {
	word := target(t.targets.at(index).Load())
	*found = translate.Target{ID: index, Native: word == native, Discard: word == discard}
	switch word & kindMask {
	case toExit:
		found.OriginLocator = t.exits.locator(uint64(uint32(word)))
	case toSet:
		found.Set = t.exits.sets.decoded.at(uint32(word)).Load()
	}
	t.exits.read(word.exit(), &found.Exit)
	t.exits.read(word.backup(), &found.Backup)
}

// Apply writes one batch of changes. It keeps none of the slices.
func (t *Table) Apply(c fib.Changes) {
	if t.staged != nil {
		t.staged.apply(c)
		return
	}
	// Samples name targets and exits by indexes, whose meaning is about to change.
	Collect(t)
	for _, e := range c.Exits {
		t.setExit(e.Exit, e.Locator)
	}
	for _, s := range c.Sets {
		t.exits.setSet(s)
	}
	for id, target := range targetsOf(c) {
		t.setTarget(id, target)
	}
	for _, p := range c.Prefixes {
		t.trie.set(p.Prefix, slotOf(p, t.indexOf(p.ID)))
	}
	if len(c.Freed)+len(c.GoneSets)+len(c.GoneExits) > 0 {
		t.trie.epoch.Add(1)
	}
	for _, id := range c.Freed {
		index := t.indexOf(id)
		if index != 0 {
			t.targets.at(index).Store(0)
		}
	}
	for _, id := range c.GoneSets {
		t.exits.removeSet(id)
	}
	t.removeExits(c.GoneExits)
}

// fullTarget is a target with its further exits.
type fullTarget struct {
	fib.Target
	alternates []netip.Addr
}

func targetsOf(c fib.Changes) iter.Seq2[fib.TargetID, fullTarget] {
	return func(yield func(fib.TargetID, fullTarget) bool) {
		alternates := c.Alternates
		for _, change := range c.Targets {
			target := fullTarget{Target: change.Target}
			if len(alternates) > 0 && alternates[0].ID == change.ID {
				target.alternates, alternates = alternates[0].Exits, alternates[1:]
			}
			if !yield(change.ID, target) {
				return
			}
		}
	}
}

func (t *Table) setExit(a, locator netip.Addr) {
	if index, isNew := t.exits.set(a, locator); isNew {
		t.traffic.bookExit(index, netip.Addr{})
	}
}

func (t *Table) removeExits(gone []netip.Addr) {
	for _, a := range gone {
		Collect(t)
		index := t.exits.remove(a)
		if index != 0 {
			t.traffic.bookExit(index, a)
		}
	}
}

func slotOf(p fib.PrefixChange, index uint32) slot {
	if p.Removed {
		return newSlot(int(p.CoverBits), index)
	}
	return newSlot(p.Prefix.Bits(), index)
}

func (t *Table) encode(from fib.Target) target {
	switch {
	case from.Discard:
		return discard
	case from.Native:
		return native
	}
	exit := t.exits.find(from.Exit)
	if exit == 0 && from.Exit.IsValid() {
		// The exit table was full. The exit may be behind this box, and a locator
		// would then lead the packet back here, so the prefix goes plain.
		return toExit
	}
	word := target(exit)<<exitShift | target(t.exits.find(from.Backup))<<backupShift
	set := t.exits.findSet(from.Set)
	if set != 0 {
		return word | toSet | target(set)
	}
	return word | toExit | target(uint32(number(from.OriginLocator)))
}

func (t *Table) indexOf(id fib.TargetID) uint32 {
	if int(id) >= len(t.byID) {
		return 0
	}
	return t.byID[id]
}

func (t *Table) assign(id fib.TargetID, index uint32) {
	missing := int(id) + 1 - len(t.byID)
	if missing > 0 {
		t.byID = append(t.byID, make([]uint32, missing)...)
	}
	t.byID[id] = index
}

func (t *Table) setTarget(id fib.TargetID, to fullTarget) {
	index := t.indexOf(id)
	if index == 0 {
		index = t.indexes.take()
		if index >= 1<<indexBits {
			// The index fits no slot, so its prefixes match nothing.
			return
		}
		if int(index) >= len(t.targets.given) {
			t.overflowed.Store(true)
		}
		t.targets.growTo(index)
		t.alternates.growTo(index)
		t.assign(id, index)
	}
	t.traffic.setOrigin(index, to.Origin)
	t.alternates.at(index).Store(t.exits.encodeAlternates(to.alternates))
	t.targets.at(index).Store(uint64(t.encode(to.Target)))
}

// SetPlace says where an exit is and whether it is down. Call it before Apply adds
// the exit, or the first packets are sent as if the exit were across the core. The
// zero Place makes the table forget what it was told.
func (t *Table) SetPlace(exit netip.Addr, p translate.Place) { t.exits.place(exit, p) }

// Exits returns the exits that packets are forwarded by, in order. Until Synced
// those of an adopted table are the last process's.
func (t *Table) Exits() []netip.Addr { return t.exits.list() }

// Warnings names the limits that the table is past.
func (t *Table) Warnings() (warnings []string) {
	if t.shared && t.trie.overflowed.Load() > 0 {
		longest := "/24"
		if t.exits.ipv6 {
			longest = "/48"
		}
		warnings = append(warnings, fmt.Sprintf("the XDP table has no room for all prefixes, so some take the slow path; filter prefixes longer than %s from the feeds", longest))
	}
	if t.shared && t.overflowed.Load() {
		warnings = append(warnings, fmt.Sprintf("more than %d combinations of origin and exits were in use, so some prefixes take the slow path; limit the feeds with max_prefixes and restart",
			len(t.targets.given)-1))
	}
	exits, sets := t.exits.withoutRoom()
	if exits > 0 {
		warnings = append(warnings, fmt.Sprintf("more than %d exits, so the prefixes of %d of them go plain; use next-hop-self on the feeds",
			len(t.exits.entries)-1, exits))
	}
	if sets > 0 {
		warnings = append(warnings, fmt.Sprintf("more than %d sets of tied exits, so the prefixes of %d of them use their best exit; use next-hop-self on the feeds",
			len(t.exits.sets.entries)-1, sets))
	}
	return warnings
}
