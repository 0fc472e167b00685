package flat

import (
	"fmt"
	"net/netip"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/translate"
)

// Table is a box's table. Apply, Synced and Traffic belong to one goroutine;
// any may call the rest.
type Table struct {
	slots   slots
	exits   exits
	targets column[atomic.Uint64]
	traffic column[traffic]
	lanes   []traffic

	// byID ties each of fib's IDs to an index for good, so that its counters
	// never go backwards. The two differ because an adopted table has the
	// indexes of another process.
	byID    []tie
	indexes indexes
	// shared is set if the XDP program reads the given memory.
	shared bool
	// spilled is set once a target is past the given memory.
	spilled atomic.Bool
	// aside takes the changes while an adopted table keeps forwarding.
	aside *aside
}

type tie struct {
	index uint32
	// packets and bytes were on the index's counters before it was tied.
	packets, bytes uint64
}

// New returns an empty table on the heap.
func New() *Table {
	t := &Table{}
	t.slots.init(make([]block, firstGroup))
	t.exits.init(make([]exit, MaxExits))
	t.indexes.next = 1
	return t
}

// In returns an empty table in memory that is all zero.
func In(m Memory) *Table {
	t := &Table{shared: true, lanes: view[traffic](m.Lanes)}
	t.slots.init(view[block](m.Blocks))
	t.exits.init(view[exit](m.Exits))
	t.targets.given = view[atomic.Uint64](m.Targets)
	t.traffic.given = view[traffic](m.Traffic)
	t.indexes.next = 1
	return t
}

// Lookup returns the target of the longest match.
func (t *Table) Lookup(destination netip.Addr) (found translate.Target) {
	a := number(destination)
	for {
		index := t.slots.lookup(a)
		if index == 0 {
			return translate.Target{}
		}
		cell := t.targets.at(index)
		word := target(cell.Load())
		found = translate.Target{ID: index, Native: word&isNative != 0, OriginLocator: address(uint32(word))}
		t.exits.read(word.exit(), &found.Exit)
		t.exits.read(word.backup(), &found.Backup)
		// A goroutine can sleep for long enough that what it was following is
		// freed and given to another prefix.
		if target(cell.Load()) == word && t.slots.lookup(a) == index {
			return found
		}
	}
}

// Apply writes one step. It keeps none of the slices.
func (t *Table) Apply(c fib.Changes) {
	if t.aside != nil {
		t.aside.apply(c)
		return
	}
	for _, e := range c.Exits {
		t.exits.set(e.Exit, e.Locator)
	}
	for _, change := range c.Targets {
		t.setTarget(change.ID, t.encode(change.Target))
	}
	for _, p := range c.Prefixes {
		t.slots.set(p.Prefix, slotOf(p, t.indexOf(p.ID)))
	}
	for _, id := range c.Freed {
		if index := t.indexOf(id); index != 0 {
			t.targets.at(index).Store(0)
		}
	}
	for _, a := range c.GoneExits {
		t.exits.remove(a)
	}
}

func slotOf(p fib.PrefixChange, index uint32) slot {
	if p.Removed {
		return newSlot(int(p.CoverBits), index)
	}
	return newSlot(p.Prefix.Bits(), index)
}

func (t *Table) encode(from fib.Target) target {
	if from.Native {
		return inUse | isNative
	}
	exit := t.exits.find(from.Exit)
	if exit == 0 && from.Exit.IsValid() {
		// The exit found no room. It may be one of ours, which a locator would
		// only lead back to, so the prefix goes plain.
		return inUse
	}
	return inUse | target(number(from.OriginLocator)) | target(exit)<<exitShift | target(t.exits.find(from.Backup))<<backupShift
}

func (t *Table) indexOf(id fib.TargetID) uint32 {
	if int(id) >= len(t.byID) {
		return 0
	}
	return t.byID[id].index
}

func (t *Table) tie(id fib.TargetID, index uint32) {
	if missing := int(id) + 1 - len(t.byID); missing > 0 {
		t.byID = append(t.byID, make([]tie, missing)...)
	}
	packets, bytes := t.sum(index)
	t.byID[id] = tie{index, packets, bytes}
}

func (t *Table) setTarget(id fib.TargetID, word target) {
	index := t.indexOf(id)
	if index == 0 {
		index = t.indexes.take()
		if index >= 1<<indexBits {
			// No slot can name it, so its prefixes match nothing.
			return
		}
		if int(index) >= len(t.targets.given) {
			t.spilled.Store(true)
		}
		t.targets.reach(index)
		t.traffic.reach(index)
		t.tie(id, index)
	}
	// A swap is a full barrier: the plain stores to slots cannot overtake it.
	t.targets.at(index).Swap(uint64(word))
}

// SetPlace says where an exit is and whether it is down. It may come before
// the exit does, and has to if no packet is to go astray. The zero Place makes
// the table forget it.
func (t *Table) SetPlace(exit netip.Addr, p translate.Place) { t.exits.place(exit, p) }

// Exits returns the exits that packets are forwarded by, in order. Until Synced
// those of an adopted table are the last process's.
func (t *Table) Exits() []netip.Addr { return t.exits.list() }

// Count adds a packet to the traffic of the target that Lookup called id. It
// ignores 0.
func (t *Table) Count(id uint32, bytes int) {
	if id != 0 {
		c := t.traffic.at(id)
		c.packets.Add(1)
		c.bytes.Add(uint64(bytes))
	}
}

// Traffic returns the running totals of an ID, over all targets that have had it.
func (t *Table) Traffic(id fib.TargetID) (packets, bytes uint64) {
	if t.indexOf(id) == 0 {
		return 0, 0
	}
	tied := t.byID[id]
	packets, bytes = t.sum(tied.index)
	return packets - tied.packets, bytes - tied.bytes
}

func (t *Table) sum(index uint32) (packets, bytes uint64) {
	c := t.traffic.at(index)
	packets, bytes = c.packets.Load(), c.bytes.Load()
	for i := int(index); index < LaneTargets && i < len(t.lanes); i += LaneTargets {
		packets += t.lanes[i].packets.Load()
		bytes += t.lanes[i].bytes.Load()
	}
	return packets, bytes
}

// Warnings names the limits that the table is past.
func (t *Table) Warnings() (warnings []string) {
	if n := t.slots.spilled.Load(); t.shared && n > 0 {
		warnings = append(warnings, fmt.Sprintf("more than %d /24s hold longer prefixes, so %d of them take the slow path; filter prefixes longer than /24 from the feeds",
			len(t.slots.blocks.given)-firstGroup, n))
	}
	if t.shared && t.spilled.Load() {
		warnings = append(warnings, fmt.Sprintf("more than %d combinations of origin and exits were in use, so some prefixes take the slow path; limit the feeds with max_prefixes and restart",
			len(t.targets.given)-1))
	}
	if n := t.exits.withoutRoom(); n > 0 {
		warnings = append(warnings, fmt.Sprintf("more than %d exits, so the prefixes of %d of them go plain; use next-hop-self on the feeds",
			len(t.exits.entries)-1, n))
	}
	return warnings
}
