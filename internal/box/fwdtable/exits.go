package fwdtable

import (
	"maps"
	"math"
	"net/netip"
	"slices"
	"sync"

	"github.com/asnfwd/asnfwd/translate"
)

// exits is the exit table. It has a lock of its own, so that marking an exit
// down never waits for a long run of prefixes.
type exits struct {
	family
	entries []exit

	mu     sync.Mutex
	index  map[netip.Addr]uint32 // 0 for an exit that found no room
	places map[netip.Addr]translate.Place
	ids    indexes
	// unplaced counts the exits that found no room.
	unplaced int
	sets     sets
	// marked has what FailAdopted was told. It is nil unless the table is adopted and not yet synced.
	marked map[netip.Addr]bool

	own *ownExits
	// ownByLocator is own.byLocator without its limit. ownDown has the tag of each own
	// exit that is down, by index, and downTags has the same tags in order.
	ownByLocator map[uint64]uint32
	ownDown      map[uint32]uint32
	downTags     []uint32
	answers      Answers
}

// init starts with no exit and no set, and touches neither memory.
func (x *exits) init(f family, memory []exit, sets []set, own *ownExits) {
	x.own, x.ownByLocator, x.ownDown = own, map[uint64]uint32{}, map[uint32]uint32{}
	x.family, x.entries, x.ids.next = f, memory, 1
	x.index = map[netip.Addr]uint32{}
	x.places = map[netip.Addr]translate.Place{}
	x.sets.init(sets)
}

// adopt takes in whatever exits and sets the memory holds.
func (x *exits) adopt() {
	x.marked = map[netip.Addr]bool{}
	x.ids.resume(uint32(len(x.entries)), func(i uint32) bool { return x.addressOf(i).IsValid() })
	for i := uint32(1); i < x.ids.next; i++ {
		a := x.addressOf(i)
		if a.IsValid() {
			x.index[a] = i
			x.indexOwn(i)
		}
	}
	x.publishDown()
	x.adoptSets()
}

func (x *exits) addressOf(i uint32) netip.Addr {
	return x.address(x.entries[i].high.Load(), x.entries[i].low.Load())
}

func (x *exits) read(i uint32, out *translate.Exit) {
	if i == 0 {
		return
	}
	e := &x.entries[i]
	place := e.place.Load()
	out.Address, out.Locator = x.addressOf(i), x.locator(e.locator.Load())
	out.Port, out.Here, out.Down = int(uint32(place)), place&isHere != 0, place&isDown != 0
	out.MTU = int(place >> mtuShift)
}

func placeWord(p translate.Place) uint64 {
	word := uint64(uint32(p.Port)) | uint64(min(p.MTU, math.MaxUint16))<<mtuShift
	if p.Here {
		word |= isHere
	}
	if p.Down {
		word |= isDown
	}
	return word
}

// set returns the exit's index, and whether it was given that just now.
func (x *exits) set(a, locator netip.Addr) (index uint32, isNew bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	i, known := x.index[a]
	if !known {
		if x.ids.exhausted(len(x.entries)) {
			x.unplaced++
		} else {
			i = x.ids.take()
		}
		x.index[a] = i
	}
	if i != 0 {
		// An adopted entry has the place that the last process knew.
		x.entries[i].place.Store(x.placeOf(a))
		x.entries[i].locator.Store(number(locator))
		high, low := numbers(a)
		x.entries[i].high.Store(high)
		x.entries[i].low.Store(low)
		x.indexOwn(i)
		x.refreshAround(a)
	}
	return i, i != 0 && !known
}

func (x *exits) place(a netip.Addr, p translate.Place) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if p == (translate.Place{}) {
		delete(x.places, a)
	} else {
		x.places[a] = p
	}
	i := x.index[a]
	if i != 0 && x.entries[i].place.Swap(x.placeOf(a)) != x.placeOf(a) {
		x.indexOwn(i)
		x.refreshAround(a)
	}
}

// remove returns the index that the exit had.
func (x *exits) remove(a netip.Addr) uint32 {
	x.mu.Lock()
	defer x.mu.Unlock()
	i, known := x.index[a]
	delete(x.index, a)
	x.refreshAround(a)
	if i != 0 {
		x.entries[i].high.Store(0)
		x.entries[i].low.Store(0)
		delete(x.ownByLocator, x.entries[i].locator.Load())
		x.entries[i].place.Store(0)
		x.indexOwn(i)
		x.ids.free(i)
	} else if known {
		x.unplaced--
	}
	return i
}

func (x *exits) find(a netip.Addr) uint32 {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.index[a]
}

func (x *exits) list() []netip.Addr {
	x.mu.Lock()
	defer x.mu.Unlock()
	return slices.SortedFunc(maps.Keys(x.index), netip.Addr.Compare)
}

func (x *exits) indexes() []uint32 {
	x.mu.Lock()
	defer x.mu.Unlock()
	return slices.Collect(maps.Values(x.index))
}

func (x *exits) withoutRoom() (exits, sets int) {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.unplaced, x.sets.unplaced
}
